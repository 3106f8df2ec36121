"""A two-stage program as the user wrote it: Pyomo models and their distributions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.suffix import Suffix

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.labels import Caption, Element
from pyscpb.core.stage.requirements import ConstraintType
from pyscpb.readers.pyomo import layout
from pyscpb.readers.pyomo.captions import captions_of
from pyscpb.readers.pyomo.compiler import Compiled, Compiler
from pyscpb.readers.pyomo.components import described, elements, members
from pyscpb.readers.pyomo.indicators import indicators_of, objective_parts
from pyscpb.readers.pyomo.randomness import Declaration, check_unchanged, replacing, require_once
from pyscpb.readers.pyomo.required_rows import RequiredRowBook, RequiredRows
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.empirical import Empirical, history_of
from pyscpb.uncertainty.history import History


class Definition:
    """The source of a two-stage program: the user's Pyomo models and what was declared of them.

    It holds the models themselves, so each `compile` sees them as they are then.
    """

    def __init__(self, first: Any, second: Any, link: Any = None) -> None:
        self._start(partial(layout.linked, first, second, layout.as_pairs(link)))

    @classmethod
    def split(cls, model: Any, first_stage: Any) -> Definition:
        """Define a program by one model. `first_stage` lists variables, elements or blocks."""
        definition = cls.__new__(cls)
        definition._start(partial(layout.split, model, layout.as_list(first_stage)))
        return definition

    def _start(self, arrange: Callable[[], layout.Layout]) -> None:
        arrange()  # for its errors, which then point at the line that passes the models
        self._arrange = arrange
        self._declarations: list[Declaration] = []
        self._required: list[RequiredRows] = []
        self._compiled: Compiled | None = None
        self._values: dict[int, float] = {}  # of the random parameters at the last compile, by id

    def add_random(self, target: Any, distribution: Any, replace: bool = False) -> None:
        declaration, earlier = (
            self._declared(layout.as_list(target), distribution),
            self._declarations,
        )
        declarations = replacing(earlier, declaration) if replace else [*earlier, declaration]
        require_once(each for declared in declarations for each in declared.parameters)
        self._declarations = declarations
        for each in declaration.parameters:  # a new value goes well with a new distribution
            self._values.pop(id(each), None)

    def add_requirement(self, rows: Any, constraint_type: ConstraintType) -> None:
        required = [*self._required, RequiredRows(layout.as_list(rows), constraint_type)]
        RequiredRowBook(required)  # for its errors
        self._required = required

    def compile(self) -> Problem:
        """Compile the models as they are now. The other methods refer to the latest result."""
        self._declarations = [declaration.refreshed() for declaration in self._declarations]
        # Otherwise Python walks all of the user's model again and again, looking for garbage.
        with PauseGC():
            self._compiled = self._run(
                Compiler(self._arrange(), self._declarations, self._required)
            )
        parameters = [each for declared in self._declarations for each in declared.parameters]
        before = self._values
        values = self._compiled.problem.param_values
        self._values = dict(zip(map(id, parameters), values, strict=True))
        check_unchanged(before, parameters)
        return self._compiled.problem

    def on_rows(self, rows: Empirical) -> tuple[Problem, History]:
        """Return the problem whose scenarios are these rows, and the rows as a history.

        The models are compiled anew, since the rows may lie outside the distributions' support.
        `compile` has been called, and its numbering holds for this problem too.
        """
        parameters = [each for declared in self._declarations for each in declared.parameters]
        order, named = self._last().problem.sampler.positional, self.random_elements()
        history = history_of(rows, [named[place] for place in order])
        history = replace(history, values=history.values[:, np.argsort(order)])
        listed = Declaration(parameters, rows, [[each] for each in parameters], [history.source])
        with PauseGC():
            compiler = Compiler(self._arrange(), [listed], self._required)
            return compiler.run(must_be_tied=False).problem, history

    def random_elements(self) -> list[Element]:
        """Return the name and index of each random value, in the sampler's order."""
        parameters = [each for declared in self._declarations for each in declared.parameters]
        found = zip(self._last().problem.sampler.names, elements(parameters), strict=True)
        return [Element(name, each.component, each.index, each.sets) for name, each in found]

    def indicators(self, targets: list[Any], with_duals: bool) -> Indicators:
        return indicators_of(self._last(), targets, with_duals)

    def objective_parts(self) -> Indicators:
        return objective_parts(self._last())

    def captions(self, targets: list[Any]) -> dict[str, Caption]:
        return captions_of(self._last(), targets)

    def load_duals(self, duals: Mapping[str, float], reduced_costs: Mapping[str, float]) -> None:
        """Fill the suffixes `dual` and `rc` that a model imports, as Pyomo's solvers do."""
        compiled = self._last()
        labels = compiled.problem.first_labels
        rows = zip(compiled.rows[0], labels.rows, strict=True)
        variables = (
            (group[0], each.name)
            for group, each in zip(compiled.decisions, labels.own, strict=True)
        )
        model = next(iter(compiled.layout.models.values()))
        for name, named, values in (("dual", rows, duals), ("rc", variables, reduced_costs)):
            suffix = model.component(name)
            suffix = model.model().component(name) if suffix is None else suffix
            if isinstance(suffix, Suffix) and suffix.import_enabled():
                suffix.clear_all_values()
                for component, key in named:
                    if key in values and hasattr(component, "parent_block"):
                        suffix[component] = suffix.get(component, 0.0) + values[key]

    def load(self, values: Array) -> None:
        """Put a decision into the first-stage variables and their copies, unless fixed."""
        compiled = self._last()
        first = compiled.problem.first
        values = compiled.problem.first_labels.completed(np.array(values, dtype=float))
        values[first.integers] = values[first.integers].round()
        values = values.clip(first.lower.base, first.upper.base) + 0.0  # no negative zero
        for variables, value in zip(compiled.decisions, values.tolist(), strict=False):
            for variable in variables:
                if not variable.fixed:
                    variable.set_value(value, skip_validation=True)

    def names_of(self, component: Any) -> list[str]:
        """Return the problem's names for a variable or a random parameter, or for its elements."""
        names = self._last().names
        parts = members(component) if hasattr(component, "is_indexed") else []
        found = [names[id(part)][1] for part in parts if id(part) in names]
        if not found:
            kind = getattr(getattr(component, "ctype", None), "__name__", "Var")
            if kind not in ("Var", "Param"):
                raise ModelError(
                    f"Only variables and random parameters can be given values, and not "
                    f"{described(component)}."
                )
            raise ModelError(
                f"The program does not know {described(component)}. It knows its first-stage "
                "variables, its random parameters, and the second-stage variables that an active "
                "row or objective uses. Take it from the models that the program was built from."
            )
        return found

    def _declared(self, targets: list[Any], distribution: Any) -> Declaration:
        return Declaration.of(targets, distribution)

    def _run(self, compiler: Compiler) -> Compiled:
        return compiler.run()

    def _last(self) -> Compiled:
        if self._compiled is None:
            self.compile()
        assert self._compiled is not None
        return self._compiled

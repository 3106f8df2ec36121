"""A program that has no Pyomo model behind it, so that its rows and variables go by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, distinct, listed
from pyscpb.core.stage.indicators import IndicatorList, Indicators
from pyscpb.core.stage.labels import Caption, Element
from pyscpb.core.stage.requirements import ConstraintType, Requirement
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.empirical import Empirical, history_of
from pyscpb.uncertainty.history import History


def with_requirement(problem: Problem, rows: Any, constraint_type: ConstraintType) -> Problem:
    """Return the problem in which these second-stage rows are a service level of this type.

    `rows` holds names of rows or of indexed ones, or components of those names.
    """
    given = rows if isinstance(rows, list | tuple) else [rows]
    keys = [key if isinstance(key, str) else getattr(key, "name", repr(key)) for key in given]
    names, stage, chosen = problem.second_labels.rows, problem.second, []
    for key in keys or ["an empty list"]:
        found = [i for i, name in enumerate(names) if name == key or name.startswith(f"{key}[")]
        if not found:
            raise ModelError(
                f"{constraint_type.call} was given {key}, which is not a row of the second stage. "
                f"Among those are: {listed(list(names))}."
            )
        chosen += found
    taken = [row for each in problem.requirements for row in each.rows]
    if twice := [names[row] for row in chosen if row in taken or chosen.count(row) > 1]:
        raise ModelError(f"{twice[0]} is given to an expectation, CVaR or chance constraint twice.")
    added = []
    for row in chosen if not constraint_type.joint else ():
        lower, upper = stage.row_lower[np.array([row])], stage.row_upper[np.array([row])]
        ends = float(lower.base[0]), float(upper.base[0])
        if np.isfinite(ends).all() and constraint_type.kind == "cvar":
            raise constraint_type.two_sided(names[row])
        if (
            np.isfinite(ends).all()
            and constraint_type.kind == "mean"
            and lower.plus(upper.times(-1.0)).random.any()
        ):
            raise ModelError(f"The sides of {names[row]} vary apart. Write a row for each side.")
        if row in problem.second_labels.negated:
            ends = -ends[1], -ends[0]
        limits = () if constraint_type.kind == "chance" else ends
        added.append(
            Requirement(names[row], constraint_type.kind, (row,), constraint_type.level, *limits)
        )
    if constraint_type.joint:
        added = [
            Requirement(listed(keys), constraint_type.kind, tuple(chosen), constraint_type.level)
        ]
    both = [*problem.requirements, *added]
    renamed = zip(both, distinct(each.name for each in both), strict=True)
    return replace(problem, requirements=tuple(replace(each, name=name) for each, name in renamed))


def dual_place(problem: Problem, row: int) -> int:
    """Return the place of a second-stage row's dual among the terms of `Indicators`."""
    return problem.second.columns + problem.sampler.size + row


def named_indicators(problem: Problem, targets: list[Any], with_duals: bool) -> Indicators:
    """Return the variables of these names as indicators, and `with_duals` the rows' duals.

    A component of some model stands for its name.
    """
    found = IndicatorList()
    for target in targets:
        kind = getattr(getattr(target, "ctype", None), "__name__", "Var")
        if kind not in ("Var", "Constraint"):
            raise ModelError(
                f"This program keeps no Pyomo model, so it cannot evaluate the {kind} "
                f"{target.name}. "
                "Ask for the variables in it."
            )
        add_named(found, problem, str(getattr(target, "name", target)), with_duals)
    return found.finished()


def all_variables(problem: Problem) -> Indicators:
    """Return an indicator for each of the user's second-stage variables."""
    found = IndicatorList()
    for place, variable in enumerate(problem.second_labels.own, problem.first.variables):
        found.add(variable.name, {place: 1.0})
    return found.finished()


def add_named(found: IndicatorList, problem: Problem, key: str, with_duals: bool) -> None:
    """Add the element of this name, or all elements of the indexed component."""
    late = [variable.name for variable in problem.second_labels.own]
    groups: list[tuple[Sequence[str], int]] = [
        (late, problem.first.variables),
        ([variable.name for variable in problem.first_labels.own], 0),
        (problem.second_labels.rows if with_duals else (), dual_place(problem, 0)),
    ]
    for names, start in groups:
        places = [k for k, name in enumerate(names) if name == key]
        if places := places or [k for k, name in enumerate(names) if name.startswith(f"{key}[")]:
            for k in places:
                found.add(names[k], {start + k: 1.0}, None if names[k] == key else names[k])
            return
    if len(owners := [name for name in late if name.endswith(f".{key}")]) > 1:
        raise ModelError(f"The name {key} is ambiguous. Write one of {listed(owners)}.")
    near = get_close_matches(key, late[:1000], n=3) or late
    raise ModelError(
        f"{key} is not a second-stage variable, nor anything else that has a value in a scenario. "
        f"Among those are: {listed(near) or 'none'}."
    )


class CompiledDefinition:
    """The source of a program that is compiled already, and so knows its parts by name only."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def add_requirement(self, rows: Any, constraint_type: ConstraintType) -> None:
        self._problem = with_requirement(self._problem, rows, constraint_type)

    def compile(self) -> Problem:
        return self._problem

    def random_elements(self) -> list[Element]:
        return [Element(name, name) for name in self._problem.sampler.names]

    def on_rows(self, rows: Empirical) -> tuple[Problem, History]:
        """Return the problem whose scenarios are these rows, and the rows as a history."""
        sampler, history = self._problem.sampler, history_of(rows, self.random_elements())
        listed = replace(sampler, sources=(history.source,), input_notes=())
        return replace(self._problem, sampler=listed, scenario_names=()), history

    def indicators(self, targets: list[Any], with_duals: bool) -> Indicators:
        return named_indicators(self._problem, targets, with_duals)

    def objective_parts(self) -> Indicators:
        return IndicatorList().finished()

    def captions(self, targets: list[Any]) -> dict[str, Caption]:
        return {}

    def load(self, values: Array) -> None:
        """Do nothing, since there are no variables to load them into."""

    def load_decision(self, decision: Mapping[str, float]) -> None:
        """Do nothing, since there are no variables to load it into."""

    def load_duals(self, duals: Mapping[str, float], reduced_costs: Mapping[str, float]) -> None:
        """Do nothing, since there are no suffixes to load them into."""

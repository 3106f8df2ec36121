"""Compiling Pyomo models, once their stages and random parameters are known, to a `Problem`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import RangedExpression

from pyscpb.core.errors import InfeasibleError, ModelError, distinct, listed
from pyscpb.core.stage.labels import Element, Labels, SpecialSet
from pyscpb.core.stage.stage import Stage
from pyscpb.readers.pyomo.assembly import Assembly, Convex, Variables, exceeds
from pyscpb.readers.pyomo.components import elements
from pyscpb.readers.pyomo.convexity.terms import Convexity
from pyscpb.readers.pyomo.copies.parameters import Copies
from pyscpb.readers.pyomo.copies.search import ties_of
from pyscpb.readers.pyomo.expressions import algebra
from pyscpb.readers.pyomo.expressions.coefficients import (
    Coefficient,
    Random,
    Space,
    fixed_part,
    is_finite,
)
from pyscpb.readers.pyomo.expressions.forms import Form, Refusal, Sum
from pyscpb.readers.pyomo.layout import Layout
from pyscpb.readers.pyomo.lost_digits import check_digits
from pyscpb.readers.pyomo.randomness import (
    Declaration,
    check_entry,
    qualified_names,
    sampler_of,
    values_of,
)
from pyscpb.readers.pyomo.required_rows import RequiredRowBook, RequiredRows
from pyscpb.reformulation.big_m import shrunk_by_rows
from pyscpb.reformulation.extremes import INFINITE
from pyscpb.reformulation.problem import Problem

FIRST, SECOND = 0, 1

_NO_LOWER, _NO_UPPER = Form(-math.inf), Form(math.inf)


@dataclass(frozen=True)
class Compiled:
    """A compiled problem, with the Pyomo components behind its variables and rows."""

    problem: Problem
    decisions: list[list[Any]]  # each first-stage variable, followed by its linked copies
    names: dict[int, tuple[Any, str]]  # by id; holding the component keeps its id from reuse
    terms: dict[int, int]  # by id, each variable's and random parameter's place among the terms
    rows: tuple[list[Any], list[Any]]  # the Pyomo row behind each row of the two stages
    layout: Layout
    variables: list[Any]  # of the second stage
    copies: Copies


class Compiler:
    """Reads every row and objective of a layout, checks its convexity, and builds the problem.

    `declarations` give the random parameters, and `required` the rows that are service levels.
    """

    def __init__(
        self, layout: Layout, declarations: list[Declaration], required: Sequence[RequiredRows] = ()
    ) -> None:
        self._layout, self._declarations = layout, declarations
        self._book = RequiredRowBook(list(required))
        self._space = Space(sampler_of(declarations, layout.models))
        self._parameters = [each for declared in declarations for each in declared.parameters]
        random = dict(zip(map(id, self._parameters), self._space.values, strict=True))
        self._copies, self._rewritten = ties_of(layout, self._parameters)
        self._variables = Variables(layout, self._space, random, self._copies.expressions)
        self._algebra, self._reader = self._variables.algebra, self._variables.reader
        self._convexity = Convexity(self._variables)
        self._stages = Assembly(self._algebra), Assembly(self._algebra)
        self._row_names: tuple[list[str], list[str]] = [], []
        self._rows: tuple[list[Any], list[Any]] = [], []
        self._unproved: list[str] = []

    def run(self, must_be_tied: bool = True) -> Compiled:
        """Compile the models.

        With `must_be_tied`, it is an error if nothing ties the stages together, or if a random
        parameter enters nowhere. Given scenarios need neither.
        """
        for stage, contents in enumerate((self._layout.first, self._layout.second)):
            named = [
                (e.name, row) for row, e in zip(contents.rows, elements(contents.rows), strict=True)
            ]
            for name, row in named + [
                row for each in self._layout.sets[stage] for row in each.rows
            ]:
                with _reading(f"the constraint {name}"):
                    if self._book.constraint_type_of(row) is not None:
                        self._add_required_row(row, name)
                    else:
                        for suffix, lower, body, upper in self._sides(row):
                            self._add_row(stage, name + suffix, lower, body, upper)
                for rows, names in zip(self._rows, self._row_names, strict=True):
                    rows += [row] * (len(names) - len(rows))
            for objective in contents.objectives:
                with _reading(f"the objective {objective.name}"):
                    self._add_objective(stage, objective)
        return self._finish(must_be_tied)

    def entering(self) -> set[int]:
        """Return the positions of the random values that the compiled problem reads."""
        return self._space.used.union(self._space.features().graph.leaves("random"))

    def _sides(self, row: Any) -> Iterator[tuple[str, Coefficient, Form, Coefficient]]:
        """The row as `lower <= body <= upper`. A range with a variable side is two rows."""
        for suffix, lower, body, upper in self._forms_of(row):
            for side in (lower, upper):
                check_digits(body, side, lambda number: self._variables.domain(number).integer)
            yield suffix, lower.constant, body, upper.constant

    def _forms_of(self, row: Any) -> Iterator[tuple[str, Form, Form, Form]]:
        if id(row) in self._rewritten:
            for number, inequality in enumerate(self._rewritten[id(row)]):
                left, right = map(self._reader.form, inequality.args)
                body = Sum().add(left).add(right, -1.0).form()
                yield f" ({number + 1})" * bool(number), _NO_LOWER, body, Form()
            return
        ranged = isinstance(row.expr, RangedExpression)
        lower, expression, upper = row.expr.args if ranged else row.to_bounded_expression()
        body = self._reader.form(expression)
        low = _NO_LOWER if lower is None else self._reader.form(lower)
        high = _NO_UPPER if upper is None else self._reader.form(upper)
        if low.is_constant and high.is_constant:
            yield "", low, body, high
            return
        both = lower is not None and upper is not None
        yield " (lower)" * both, Form(), Sum().add(body).add(low, -1.0).form(), _NO_UPPER
        yield " (upper)" * both, _NO_LOWER, Sum().add(body).add(high, -1.0).form(), Form()

    def _add_required_row(self, row: Any, name: str) -> None:
        """Add a service level's row to the second stage, whatever variables it holds.

        The constant of a named Expression stays in the body, so that the limit on a fill rate of
        `1 - short / demand` is that of the fill rate.
        """
        sides = list(self._sides(row))
        if len(sides) == 1 and _random_part(sides[0][1]) != _random_part(sides[0][3]):
            _, lower, body, upper = sides[0]
            if lower != -math.inf and upper != math.inf:
                sides = [(" (lower)", lower, body, math.inf), (" (upper)", -math.inf, body, upper)]
        is_named = not isinstance(row.expr, RangedExpression) or not any(
            suffix for suffix, *_ in sides
        )
        is_named = is_named and getattr(row.body, "is_named_expression_type", bool)()
        for suffix, lower, body, upper in sides:
            lower, upper = (
                way * math.inf if abs(fixed_part(side)) >= INFINITE else side
                for way, side in ((-1, lower), (1, upper))
            )
            number, moved = (
                len(self._row_names[SECOND]),
                0.0 if is_named else fixed_part(body.constant),
            )
            self._add_row(SECOND, name + suffix, lower, body, upper, is_required=True)
            if len(self._row_names[SECOND]) > number:
                limits = (fixed_part(side) - moved for side in (lower, upper))
                self._book.note(row, name + suffix, number, next(limits), next(limits), moved)

    def _add_row(
        self,
        stage: int,
        name: str,
        lower: Coefficient,
        body: Form,
        upper: Coefficient,
        is_required: bool = False,
    ) -> None:
        if body.is_constant and not any(
            isinstance(c, Random) for c in (lower, body.constant, upper)
        ):
            _check_constant_row(name, lower, body.constant, upper)
            return
        lower, upper = _moved(lower, body.constant, -1.0), _moved(upper, body.constant, 1.0)
        if lower == -math.inf and upper == math.inf:
            return
        if not is_required and (stage == FIRST or self._layout.mixed):
            terms = replace(body, constant=0.0)
            stage = self._stage_of(stage, terms, Form(lower), Form(upper))
        if body.is_affine:
            convex, negated = Convex(body), False
        elif lower != -math.inf and upper != math.inf:
            raise Refusal(
                "is nonlinear and an equality or a range, so it is not convex. Keep the one "
                "inequality that matters, such as cost >= y**2 where cost is minimised."
                + self._advice(body)
            )
        else:
            negated = upper == math.inf
            terms = replace(body, constant=0.0)
            convex = self._convex(terms, -1.0 if negated else 1.0, f"the constraint {name}", name)
            lower, upper = -math.inf, (-lower if negated else upper) + -convex.affine.constant
        self._stages[stage].add_row(convex, lower, upper, negated)
        self._row_names[stage].append(name)

    def _add_objective(self, stage: int, objective: Any) -> None:
        if objective.expr is None:
            raise Refusal("has no expression. Give it one.")
        form = self._reader.form(objective.expr)
        if not is_finite(form.constant):
            raise Refusal("has a constant that is NaN or infinite. Check its data.")
        if stage == FIRST:
            self._stage_of(stage, form)
        name = objective.name
        convex = self._convex(form, self._layout.sign, f"the objective {name}", name)
        if self._layout.mixed:
            self._stages[FIRST].set_objective(self._share(convex, FIRST))
            convex = self._share(convex, SECOND)
        self._stages[stage].set_objective(convex)

    def _convex(self, form: Form, sign: float, place: str, name: str) -> Convex:
        try:
            convex = self._convexity.convex(form, sign, place)
        except Refusal as refusal:
            raise Refusal(f"{refusal}{self._advice(form)}") from None
        if not convex.proved:
            self._unproved.append(name)
        return convex

    def _advice(self, form: Form) -> str:
        equalities = []
        for row in self._layout.first.rows + self._layout.second.rows:
            with suppress(Refusal):  # the first fault is the one to report
                if row.equality and (body := self._reader.form(row.body)).is_affine:
                    equalities.append((row.name, body))
        return algebra.advice(form, equalities, self._algebra, self._variables.name)

    def _stage_of(self, declared: int, *forms: Form) -> int:
        """The earliest stage that knows all that is in the forms."""
        for form in forms:
            variables, random = self._algebra.contents(form)
            last = max(variables, default=0)
            if declared == FIRST and random:
                raise Refusal(
                    f"is in the first stage, but uses the random parameter "
                    f"{listed(self._space.names(random))}, which is not known yet. Move it to the "
                    "second stage, or use a separate Param that is not random. Initialise that "
                    "from pyo.value(), since a Param follows its initialiser."
                )
            if declared == FIRST and last >= self._variables.inputs:
                raise Refusal(
                    f"is in the first stage, but uses the second-stage variable "
                    f"{self._variables.name(last)}. Move it to the second stage."
                )
            if random or last >= self._variables.inputs:
                return SECOND
        return FIRST

    def _share(self, objective: Convex, stage: int) -> Convex:
        """The terms of a whole model's objective that belong to a stage."""
        inputs = self._variables.inputs

        def of_node(node: int) -> int:
            graph = self._algebra.graph([node])
            return int(bool(graph.leaves("feature")) or graph.leaves("variable")[-1] >= inputs)

        constant, linear = objective.affine.constant, objective.affine.linear
        affine = Form(
            constant if isinstance(constant, Random) == stage else 0.0,
            {i: c for i, c in linear.items() if (i >= inputs or isinstance(c, Random)) == stage},
        )
        squares = [(self._stage_of(SECOND, form), form) for form in objective.squares]
        smooth = [(of_node(node), node) for node in objective.smooth]
        # Terms that are convex only together stay together.
        latest = max((owner for owner, _ in (*squares, *smooth)), default=FIRST)
        earliest = FIRST if objective.proved else latest
        return Convex(
            affine,
            tuple(form for owner, form in squares if max(owner, earliest) == stage),
            tuple(node for owner, node in smooth if max(owner, earliest) == stage),
        )

    def _finish(self, must_be_tied: bool) -> Compiled:
        items, inputs, layout = self._variables.items, self._variables.inputs, self._layout
        late = self._stages[SECOND].variables()
        used = late | self._stages[FIRST].variables()
        dormant = layout.first.dormant | layout.second.dormant
        kept = [
            n
            for n, variable in enumerate(items)
            if n in used or ((n < inputs or variable.fixed) and id(variable) not in dormant)
        ]
        numbers = [n for n in kept if n < inputs], [n for n in kept if n >= inputs]
        self._check_tie(numbers[FIRST], late, must_be_tied)
        columns = np.full(len(items), -1)
        columns[kept] = np.arange(len(kept))
        domains = [[self._variables.domain(n) for n in group] for group in numbers]
        first = self._stages[FIRST].stage(columns, 0, domains[FIRST])
        second = self._stages[SECOND].stage(columns, first.variables, domains[SECOND])
        sampler, features = self._space.sampler, self._space.features()
        if must_be_tied:
            check_entry(self._declarations, self.entering())
        labels = [self._labels(stage, [items[n] for n in numbers[stage]]) for stage in (0, 1)]
        _refuse_curved_integers(second, labels[SECOND])
        problem = Problem(
            first, second, sampler, labels[0], labels[1], layout.sign, features, (*self._unproved,)
        )
        requirements = self._book.requirements(list(layout.models.values()))
        problem = replace(
            problem, param_values=values_of(self._parameters), requirements=requirements
        )
        problem = shrunk_by_rows(problem, *map(bool, layout.sets))
        groups = [[items[n], *self._variables.copies.get(n, ())] for n in kept]
        named = zip(groups, labels[FIRST].variables + labels[SECOND].variables, strict=True)
        names = {id(each): (each, element.name) for group, element in named for each in group}
        names |= {id(p): (p, n) for p, n in zip(self._parameters, sampler.names, strict=True)}
        terms = {id(each): place for place, group in enumerate(groups) for each in group}
        terms |= {id(each): place for place, each in enumerate(self._parameters, len(groups))}
        decisions, later = groups[: len(labels[FIRST].own)], [items[n] for n in numbers[SECOND]]
        return Compiled(problem, decisions, names, terms, self._rows, layout, later, self._copies)

    def _check_tie(self, first: list[int], in_second: set[int], must_be_tied: bool) -> None:
        if not first and self._variables.inputs:
            raise ModelError("All first-stage variables are unused and in deactivated blocks.")
        fixed = any(self._variables.items[n].fixed for n in first)
        if must_be_tied and self._layout.mixed and not fixed and in_second.isdisjoint(first):
            raise ModelError(
                "Nothing ties the second stage to the first: no row or term has a first-stage "
                "variable together with a second-stage variable or a random parameter. Check "
                "first_stage, and call random() for what is uncertain."
            )

    def _labels(self, stage: int, variables: list[Any]) -> Labels:
        sets = self._layout.sets[stage]
        added = [
            f"{each.declared.name} switch {k + 1}"
            for each in sets
            for k in range(len(each.switches))
        ]
        found = elements(variables[: len(variables) - len(added)]) + [Element(n, n) for n in added]
        names = [element.name for element in found]
        if not self._variables.inputs:  # the stage is a whole horizon, of any number of models
            own = variables[: len(variables) - len(added)]
            names = qualified_names(own, self._layout.models) + added
        names = distinct(names)
        places = {id(variable): place for place, variable in enumerate(variables)} if sets else {}
        special = [
            SpecialSet(
                tuple(places.get(id(m), -1) for m in each.declared.members), each.declared.level
            )
            for each in sets
            if stage == FIRST
        ]
        return Labels(
            tuple(Element(n, e.component, e.index) for n, e in zip(names, found, strict=True)),
            tuple(distinct(self._row_names[stage])),
            frozenset(self._stages[stage].negated),
            len(added),
            tuple(special),
        )


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise ModelError(f"{place[0].upper()}{place[1:]} {refusal}") from None


def _random_part(value: Coefficient) -> dict[int, float]:
    return value.weights if isinstance(value, Random) else {}


def _moved(side: Coefficient, constant: Coefficient, direction: float) -> Coefficient:
    """A side of a row, less the body's constant. It may be infinite in `direction` only."""
    if constant and side != direction * math.inf:
        side = side + -constant
    if not is_finite(side) and side != direction * math.inf:
        raise Refusal("has a side that is NaN, or infinite so that it cannot hold. Check its data.")
    return side


def _check_constant_row(name: str, lower: Any, body: Any, upper: Any) -> None:
    if math.isnan(lower) or math.isnan(body) or math.isnan(upper):
        raise Refusal("has a side that is NaN. Check its data.")
    if (lower > body and exceeds(lower, body)) or (body > upper and exceeds(body, upper)):
        raise InfeasibleError(
            f"The constraint {name} has no free variable and does not hold: it reads "
            f"{lower:g} <= {body:g} <= {upper:g}. Check its data and its fixed variables."
        )


def _refuse_curved_integers(second: Stage, labels: Labels) -> None:
    if len(second.integers) and second.kind != "linear":
        names = listed([labels.variables[j].name for j in second.integers])
        rows = [labels.rows[row] for row in second.nonlinear_rows] or ["the objective"]
        raise ModelError(
            f"The second stage has both the integer variables {names} and nonlinear terms, in "
            f"{listed(rows)}. Only a linear second stage may have integers. Replace the terms by "
            "linear pieces, or make the variables continuous."
        )

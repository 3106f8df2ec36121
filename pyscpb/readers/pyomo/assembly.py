"""The variables, convex rows and objective of a stage, gathered into its arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import InfeasibleError, ModelError, listed
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.graph import ExpressionNode, Graph
from pyscpb.core.stage.stage import OBJECTIVE, Smooth, Squares, Stage
from pyscpb.readers.pyomo.expressions.algebra import Algebra
from pyscpb.readers.pyomo.expressions.coefficients import Coefficient, Random, Space, is_finite
from pyscpb.readers.pyomo.expressions.forms import Form, Refusal
from pyscpb.readers.pyomo.expressions.reader import Reader
from pyscpb.readers.pyomo.layout import Layout

# Data that misses a bound by this much, relative to its size, does so by rounding.
ROUNDING = 1e-9


@dataclass(frozen=True, slots=True)
class Domain:
    """A variable's bounds, which may be random, and whether it is an integer."""

    lower: Coefficient
    upper: Coefficient
    integer: bool = False


class Variables:
    """The numbered variables of both stages, with their domains and a `reader` of expressions.

    The first stage's come first, and `inputs` counts them.

    A linked copy is its first-stage variable, even if it is fixed: people fix a copy to try the
    second stage alone, and a constant there would cut the tie that `link` asks for.
    """

    def __init__(
        self, layout: Layout, space: Space, random: Mapping[int, Random], derived: Mapping[int, Any]
    ) -> None:
        self.items = layout.first.variables + layout.second.variables
        self.inputs = len(layout.first.variables)
        self.copies: dict[int, list[Any]] = {}
        numbers = {id(variable): number for number, variable in enumerate(self.items)}
        free = {id(variable): n for n, variable in enumerate(self.items) if not variable.fixed}
        for variable, copy in layout.copies:
            self.copies.setdefault(numbers[id(variable)], []).append(copy)
            if not variable.fixed:
                free[id(copy)] = numbers[id(variable)]
        stand_ins = {
            id(parameter): numbers[id(variable)] for parameter, variable in layout.stand_ins
        }
        originals = {id(copy): variable for variable, copy in layout.copies}
        self.algebra = Algebra(space, self.name)
        self.reader = Reader(
            self.algebra, free | stand_ins, originals, random, derived, bool(stand_ins)
        )
        self._space = space
        self._steps: dict[int, bool] = {}

    def name(self, number: int) -> str:
        return self.items[number].name

    def domain(self, number: int) -> Domain:
        """Return a variable's domain, cut down to what its linked copies allow."""
        variable = self.items[number]
        try:
            if variable.fixed:
                return self._fixed(variable)
            domain = self._own(variable)
            for copy in self.copies.get(number, ()):
                domain = self._common(domain, self._own(copy))
            if number < self.inputs:
                self._require_certain(domain)
        except Refusal as refusal:
            raise ModelError(f"The variable {variable.name} {refusal}") from None
        return _tightened(domain, lambda: variable.name)

    def _fixed(self, variable: Any) -> Domain:
        if variable.value is None or not math.isfinite(variable.value):
            raise Refusal(f"is fixed at {variable.value}. Fix it at a number, or unfix it.")
        return Domain(float(variable.value), float(variable.value))

    def _own(self, variable: Any) -> Domain:
        integer = self._is_integer(variable.domain)
        lower, upper = variable.lower, variable.upper
        return Domain(
            -math.inf if lower is None else self.reader.constant(lower),
            math.inf if upper is None else self.reader.constant(upper),
            integer,
        )

    def _common(self, one: Domain, other: Domain) -> Domain:
        return Domain(
            self._space.apply("max", one.lower, other.lower),
            self._space.apply("min", one.upper, other.upper),
            one.integer or other.integer,
        )

    def _require_certain(self, domain: Domain) -> None:
        for bound in (domain.lower, domain.upper):
            if isinstance(bound, Random):
                raise Refusal(
                    "is decided in the first stage, before the draw, but its bound depends on the "
                    f"random parameter {listed(self._space.names(bound.weights))}. Write the bound "
                    "as a second-stage constraint, or use a separate Param that is not random. "
                    "Initialise that from pyo.value(), since a Param follows its initialiser."
                )

    def _is_integer(self, domain: Any) -> bool:
        if id(domain) not in self._steps:
            low, high, step = domain.get_interval()
            integer = step == 1 and all(end is None or end % 1 == 0 for end in (low, high))
            if step != 0 and not integer:
                raise Refusal(
                    f"has the domain {domain.name}, which is not an interval of real or whole "
                    "numbers. Choose among its values with binary variables."
                )
            self._steps[id(domain)] = integer
        return self._steps[id(domain)]


def exceeds(lower: float, upper: float) -> bool:
    """Tell whether no number lies between the two, even allowing for rounding."""
    if lower == math.inf or upper == -math.inf:
        return True
    return lower - upper > ROUNDING * max(1.0, min(abs(lower), abs(upper)))


def _tightened(domain: Domain, name: Callable[[], str]) -> Domain:
    lower, upper = domain.lower, domain.upper
    if any(b != b or (isinstance(b, Random) and not is_finite(b)) for b in (lower, upper)):
        raise ModelError(f"The variable {name()} has a bound that is NaN. Check its data.")
    if isinstance(lower, Random) or isinstance(upper, Random):
        return domain
    if domain.integer:
        lower = float(math.ceil(lower - ROUNDING)) if math.isfinite(lower) else lower
        upper = float(math.floor(upper + ROUNDING)) if math.isfinite(upper) else upper
    if exceeds(lower, upper):
        raise InfeasibleError(
            f"No {'whole ' * domain.integer}number lies between the bounds {domain.lower:g} and "
            f"{domain.upper:g} of {name()}. Check its bounds and domain, and those of any copy "
            "linked to it."
        )
    return Domain(lower, max(lower, upper), domain.integer)


@dataclass(frozen=True, slots=True)
class Convex:
    """An affine form, plus the squares of affine forms, plus nodes of the algebra's graph.

    If `proved`, each of these terms is convex. Otherwise their sum seems to be.
    """

    affine: Form
    squares: tuple[Form, ...] = ()
    smooth: tuple[int, ...] = ()
    proved: bool = True


class Assembly:
    """Collects the rows and the objective of one stage, and builds its `Stage`.

    `negated` holds the rows that were multiplied by -1 to make them convex.
    """

    def __init__(self, algebra: Algebra) -> None:
        self.negated: set[int] = set()
        self._algebra = algebra
        self._objective = Form()
        self._rows: list[Form] = []
        self._lower: list[Coefficient] = []
        self._upper: list[Coefficient] = []
        self._squares: list[tuple[int, Form]] = []
        self._smooth: list[tuple[int, int]] = []

    def set_objective(self, objective: Convex) -> None:
        self._objective = objective.affine
        self._add_curved(OBJECTIVE, objective)

    def add_row(self, body: Convex, lower: Coefficient, upper: Coefficient, negated: bool) -> None:
        """Add `lower <= body <= upper`. The caller has moved the body's constant into the sides."""
        if negated:
            self.negated.add(len(self._rows))
        self._add_curved(len(self._rows), body)
        self._rows.append(body.affine)
        self._lower.append(lower)
        self._upper.append(upper)

    def variables(self) -> set[int]:
        """Return the numbers of the variables that the rows or the objective use."""
        forms = chain([self._objective], self._rows, (form for _, form in self._squares))
        return set(self._graph().leaves("variable")).union(*(form.linear for form in forms))

    def stage(self, columns: Array, inputs: int, domains: Sequence[Domain]) -> Stage:
        """Return the stage in which variable number `n` has the column `columns[n]`."""
        affine = self._algebra.space.affine
        cost: list[Coefficient] = [0.0] * (inputs + len(domains))
        for variable, value in self._objective.linear.items():
            cost[columns[variable]] = value
        bases = [form for _, form in self._squares]
        return Stage(
            inputs=inputs,
            cost=affine(cost),
            constant=affine([self._objective.constant]),
            lower=affine([domain.lower for domain in domains]),
            upper=affine([domain.upper for domain in domains]),
            matrix=self._entries(self._rows, columns),
            row_lower=affine(self._lower),
            row_upper=affine(self._upper),
            squares=Squares(
                self._entries(bases, columns),
                affine([form.constant for form in bases]),
                indices([owner for owner, _ in self._squares]),
            ),
            smooth=(self._smooth_part(columns),) if self._smooth else (),
            integers=np.flatnonzero([domain.integer for domain in domains]),
        )

    def _add_curved(self, owner: int, body: Convex) -> None:
        self._squares += [(owner, form) for form in body.squares]
        if body.smooth:
            self._smooth.append((owner, self._algebra.nodes.total(list(body.smooth))))

    def _entries(self, forms: list[Form], columns: Array) -> Entries:
        rows = np.repeat(np.arange(len(forms)), indices([len(form.linear) for form in forms]))
        variables = indices([variable for form in forms for variable in form.linear])
        values = [value for form in forms for value in form.linear.values()]
        return Entries(rows, columns[variables], self._algebra.space.affine(values))

    def _graph(self) -> Graph:
        return self._algebra.graph(node for _, node in self._smooth)

    def _smooth_part(self, columns: Array) -> Smooth:
        graph = self._graph()
        variables = graph.leaves("variable")
        places = {variable: j for j, variable in enumerate(variables)}

        def renumbered(node: ExpressionNode) -> ExpressionNode:
            if node[0] == "feature":
                return "feature", self._algebra.space.feature(node[1])
            return ("variable", places[node[1]]) if node[0] == "variable" else node

        return Smooth(
            Graph(tuple(map(renumbered, graph.nodes)), graph.outputs),
            column=columns[variables],
            unit=np.ones(len(variables)),
            owner=indices([owner for owner, _ in self._smooth]),
            weight=np.ones(len(self._smooth)),
        )

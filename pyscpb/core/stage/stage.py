"""One convex minimisation problem as plain data.

The first stage, the second stage, an extensive form, a master problem and a projection are all
a `Stage`, so one set of oracles solves them all.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.graph import Graph

OBJECTIVE = -1  # the owner of a term that belongs to no row
Kind = Literal["linear", "quadratic", "conic", "nonlinear"]


@dataclass(frozen=True)
class Squares:
    """Convex quadratic terms: `(forms @ z + offset)[k] ** 2` is added to the row `owner[k]`."""

    forms: Entries = field(default_factory=Entries.fixed)
    offset: Affine = field(default_factory=Affine.fixed)
    owner: Array = field(default_factory=indices)

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, keep: Array) -> Squares:
        """The terms that the Boolean array `keep` marks."""
        forms = self.forms[keep[self.forms.row]]
        forms = replace(forms, row=(np.cumsum(keep) - 1)[forms.row])
        return Squares(forms, self.offset[keep], self.owner[keep])

    @staticmethod
    def join(parts: Sequence[Squares]) -> Squares:
        starts = np.cumsum([0, *(len(part) for part in parts)])
        return Squares(
            Entries.join([p.forms.shifted(rows=s) for p, s in zip(parts, starts, strict=False)]),
            Affine.join(*(part.offset for part in parts)),
            np.concatenate([part.owner for part in parts]),
        )


@dataclass(frozen=True)
class Smooth:
    """Smooth convex terms: `weight[k]` times output `k` of `graph` is added to `owner[k]`.

    The graph's variable `j` is `unit[j] * z[column[j]]`. It reads the features of the scenario
    at hand, unless `features` pins it to one.
    """

    graph: Graph
    column: Array
    unit: Array
    owner: Array
    weight: Array
    features: Array | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """A convex or mixed-integer minimisation problem whose coefficients may be random.

    Minimise `constant + cost @ z` over the variables, subject to their bounds and the rows.

    The columns z are the `inputs`, which are given, followed by the variables. The rows are
    `row_lower <= matrix @ z <= row_upper`. `squares` and `smooth` add convex terms to the objective
    and to rows; such a row has no lower side.
    """

    inputs: int
    cost: Affine  # for each column
    constant: Affine  # of length 1
    lower: Affine  # for each variable
    upper: Affine
    matrix: Entries
    row_lower: Affine
    row_upper: Affine
    squares: Squares = field(default_factory=Squares)
    smooth: tuple[Smooth, ...] = ()
    integers: Array = field(default_factory=indices)  # the integer variables

    @cached_property
    def variables(self) -> int:
        return len(self.lower)

    @cached_property
    def columns(self) -> int:
        return len(self.cost)

    @cached_property
    def rows(self) -> int:
        return len(self.row_lower)

    @cached_property
    def size(self) -> int:
        """A measure of the work of one solve."""
        nodes = sum(len(part.graph.nodes) for part in self.smooth)
        return self.variables + self.rows + len(self.matrix) + len(self.squares.forms) + nodes

    @cached_property
    def kind(self) -> Kind:
        """The class of the continuous relaxation. It is conic if a row has quadratic terms."""
        if self.smooth:
            return "nonlinear"
        if len(self.nonlinear_rows):
            return "conic"
        return "quadratic" if len(self.squares) else "linear"

    @property
    def nonlinear_rows(self) -> Array:
        owners = np.concatenate([self.squares.owner, *(part.owner for part in self.smooth)])
        return np.unique(owners[owners != OBJECTIVE])

    @property
    def own_matrix(self) -> Entries:
        """The entries of the variables, whose columns are numbered from 0."""
        return self.matrix[self.matrix.column >= self.inputs].shifted(columns=-self.inputs)

    @property
    def links(self) -> Entries:
        """The entries of the inputs, which make up the technology matrix."""
        return self.matrix[self.matrix.column < self.inputs]

    def is_integral(self, point: Array) -> bool:
        """Tell whether every integer variable is exactly an integer at this point."""
        values = point[self.integers]
        return np.array_equal(values, values.round())

    def with_variables(self, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Stage:
        """The stage with more variables, which enter no row yet."""
        cost, lower, upper = np.broadcast_arrays(cost, lower, upper)
        return replace(
            self,
            cost=Affine.join(self.cost, cost),
            lower=Affine.join(self.lower, lower),
            upper=Affine.join(self.upper, upper),
        )

    def with_rows(
        self, entries: Entries, lower: Affine | ArrayLike, upper: Affine | ArrayLike
    ) -> Stage:
        """The stage with more rows, which `entries` numbers from 0."""
        return replace(
            self,
            matrix=Entries.join([self.matrix, entries.shifted(rows=self.rows)]),
            row_lower=Affine.join(self.row_lower, lower),
            row_upper=Affine.join(self.row_upper, upper),
        )

    def with_numbers(self, change: Callable[[Affine], Affine]) -> Stage:
        """The stage with `change` applied to all of its numbers, except those of smooth terms."""
        squares = self.squares
        forms = replace(squares.forms, value=change(squares.forms.value))
        return replace(
            self,
            cost=change(self.cost),
            constant=change(self.constant),
            lower=change(self.lower),
            upper=change(self.upper),
            matrix=replace(self.matrix, value=change(self.matrix.value)),
            row_lower=change(self.row_lower),
            row_upper=change(self.row_upper),
            squares=replace(squares, forms=forms, offset=change(squares.offset)),
        )

    def with_more_inputs(self, count: int) -> Stage:
        """The stage with more inputs after its own, which enter nothing yet."""
        inputs, columns = self.inputs, np.arange(self.columns)
        cost = Affine.join(self.cost[:inputs], np.zeros(count), self.cost[inputs:])
        moved = self.with_columns_moved(columns + count * (columns >= inputs))
        return replace(moved, inputs=inputs + count, cost=cost)

    def with_inputs_freed(self, lower: Affine | ArrayLike, upper: Affine | ArrayLike) -> Stage:
        """The stage whose inputs are its first variables, within these bounds."""
        return replace(
            self,
            inputs=0,
            lower=Affine.join(lower, self.lower),
            upper=Affine.join(upper, self.upper),
            integers=self.inputs + self.integers,
        )

    def without_objective(self) -> Stage:
        """Return the feasibility problem: the same rows and bounds, at no cost."""
        smooth = []
        for part in self.smooth:
            keep = part.owner != OBJECTIVE
            if keep.any():
                graph = Graph.extract(part.graph.nodes, indices(part.graph.outputs)[keep].tolist())
                smooth.append(
                    replace(part, graph=graph, owner=part.owner[keep], weight=part.weight[keep])
                )
        return replace(
            self,
            cost=Affine.fixed(np.zeros(self.columns)),
            constant=Affine.fixed(0.0),
            squares=self.squares[self.squares.owner != OBJECTIVE],
            smooth=tuple(smooth),
        )

    def with_columns_moved(self, place: Array) -> Stage:
        """The stage with every mention of column `j` in a term turned into `place[j]`."""
        forms = replace(self.squares.forms, column=place[self.squares.forms.column])
        return replace(
            self,
            matrix=replace(self.matrix, column=place[self.matrix.column]),
            squares=replace(self.squares, forms=forms),
            smooth=tuple(replace(part, column=place[part.column]) for part in self.smooth),
        )

    def rescaled(self, units: Array, factors: Array) -> Stage:
        """The stage in the columns `z / units`, each row times its factor, the objective's last."""
        matrix, squares, forms = self.matrix, self.squares, self.squares.forms
        own, roots = units[self.inputs :], np.sqrt(factors[squares.owner])
        forms = replace(forms, value=forms.value.times(roots[forms.row] * units[forms.column]))
        entries = matrix.value.times(factors[matrix.row] * units[matrix.column])
        return replace(
            self,
            cost=self.cost.times(factors[OBJECTIVE] * units),
            constant=self.constant.times(factors[OBJECTIVE]),
            lower=self.lower.times(1 / own),
            upper=self.upper.times(1 / own),
            matrix=replace(matrix, value=entries),
            row_lower=self.row_lower.times(factors[:OBJECTIVE]),
            row_upper=self.row_upper.times(factors[:OBJECTIVE]),
            squares=Squares(forms, squares.offset.times(roots), squares.owner),
            smooth=tuple(
                replace(p, unit=p.unit * units[p.column], weight=p.weight * factors[p.owner])
                for p in self.smooth
            ),
        )

    def with_objective_times(self, factor: float) -> Stage:
        return self.rescaled(np.ones(self.columns), np.append(np.ones(self.rows), factor))

    def relaxed(self) -> Stage:
        """Return the continuous relaxation."""
        return replace(self, integers=indices())


_NONE = Affine.fixed()
# The stage without columns and rows, to which others are added.
NOTHING = Stage(0, _NONE, Affine.fixed(0.0), _NONE, _NONE, Entries.fixed(), _NONE, _NONE)


@dataclass(frozen=True)
class Conditioning:
    """What scaling leaves behind for the checks of a scaled problem.

    `first` and `second` are the stages in the user's units. The floors are the absolute tolerances
    of the scaled rows.
    """

    first: Stage
    second: Stage
    first_factors: Array  # what each row of the first stage was multiplied by
    first_floors: Array
    second_floors: Array
    doubtful: bool  # the numbers stay far apart in any units, so more answers are checked

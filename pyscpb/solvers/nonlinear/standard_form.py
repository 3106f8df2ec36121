"""The standard form that the nonlinear oracles share, and the subgradient that it gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries, LinearMap
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.solvers.oracle import Solution

_ROUNDING = 1e-9


def lifted(stage: Stage, inputs_count: bool = False) -> Stage:
    """Return the stage in which no square holds two variables: a new one stands for each such form.

    That keeps the Hessian diagonal, where the expanded square would be dense. With `inputs_count`,
    an input counts as a variable.
    """
    squares = stage.squares
    own = squares.forms.row[squares.forms.column >= (0 if inputs_count else stage.inputs)]
    wide = np.bincount(own, minlength=len(squares)) > 1
    if not wide.any():
        return stage
    moved, each = squares[wide], np.arange(np.count_nonzero(wide))
    new = Squares(
        Entries.fixed(each, stage.columns + each, 1.0), Affine.fixed(0.0 * each), moved.owner
    )
    definitions = Entries.join([moved.forms, Entries.fixed(each, stage.columns + each, -1.0)])
    side = moved.offset.times(-1.0)
    result = stage.with_variables(0.0 * each, -np.inf, np.inf).with_rows(definitions, side, side)
    return replace(result, squares=Squares.join([squares[~wide], new]))


@dataclass(frozen=True)
class Numbers:
    """A lifted stage at given inputs and features. Square k is (slope[k] y + offset[k])²."""

    constant: float
    cost: Array
    lower: Array
    upper: Array
    entries: Array
    row_lower: Array
    row_upper: Array
    slope: Array
    offset: Array

    @property
    def crossed(self) -> bool:
        """Whether a lower side lies above its upper side."""
        return bool((self.lower > self.upper).any() or (self.row_lower > self.row_upper).any())


class StandardForm:
    """The structure of a lifted stage. Square k holds the variable `squared[k]`, if `holds[k]`."""

    def __init__(self, original: Stage) -> None:
        self._original = original
        self.stage = stage = _padded(lifted(original))
        self.matrix = stage.own_matrix
        self.owner = stage.squares.owner
        self.in_objective = self.owner == OBJECTIVE
        forms, inputs = stage.squares.forms, stage.inputs
        self._slopes = forms[forms.column >= inputs]
        self.holds = np.zeros(len(self.owner), dtype=bool)
        self.holds[self._slopes.row] = True
        self.squared = np.zeros(len(self.owner), dtype=int)
        self.squared[self._slopes.row] = self._slopes.column - inputs
        self._links = LinearMap(stage.links, (stage.rows, inputs))
        self._shifts = LinearMap(forms[forms.column < inputs], (len(self.owner), inputs))
        self.equal = same_sides(stage.row_lower, stage.row_upper)
        self.pinned = same_sides(stage.lower, stage.upper)

    def at(self, inputs: Array, features: Array) -> Numbers:
        """Return the stage's numbers at these inputs, in one scenario."""
        stage = self.stage
        cost, shift = stage.cost.at(features), self._links.times(inputs, features)
        slope = np.zeros(len(self.owner))
        slope[self._slopes.row] = self._slopes.value.at(features)
        return Numbers(
            float(stage.constant.at(features)[0] + cost[: stage.inputs] @ inputs),
            cost[stage.inputs :],
            *_met(stage.lower.at(features), stage.upper.at(features)),
            self.matrix.value.at(features),
            *_met(stage.row_lower.at(features) - shift, stage.row_upper.at(features) - shift),
            slope,
            stage.squares.offset.at(features) + self._shifts.times(inputs, features),
        )

    def roots(self, numbers: Numbers, point: Array) -> Array:
        """Return the affine form inside each square, at a point."""
        return numbers.slope * point[self.squared] + numbers.offset

    def by_variable(self, terms: Array) -> Array:
        """Return for each variable the sum of these terms over its squares."""
        return np.bincount(self.squared, terms, self.stage.variables).astype(float, copy=False)

    def objective(self, numbers: Numbers) -> tuple[Array, Array]:
        """Return the diagonal of the objective's Hessian, and its gradient at 0."""
        weight = 2 * numbers.slope * self.in_objective
        return (
            self.by_variable(weight * numbers.slope),
            numbers.cost + self.by_variable(weight * numbers.offset),
        )

    def solution(
        self, numbers: Numbers, features: Array, point: Array, duals: Array, pulls: Array
    ) -> Solution:
        """Return the `Solution` of a primal-dual optimum.

        Its subgradient is the Lagrangian's gradient in the inputs. `pulls` is the value's
        derivative in the offset of each square that stands in a row.
        """
        roots = self.roots(numbers, point)
        value = numbers.constant + numbers.cost @ point + (roots**2) @ self.in_objective
        pulls = np.where(self.in_objective, 2 * roots, pulls)
        subgradient = (
            self.stage.cost.at(features)[: self.stage.inputs]
            - self._links.transposed_times(duals, features)
            + self._shifts.transposed_times(pulls, features)
        )
        variables = point.clip(numbers.lower, numbers.upper)[: self._original.variables]
        return Solution(float(value), subgradient, variables, duals[: self._original.rows])


def _padded(stage: Stage) -> Stage:
    """Add the variable that the solvers need, and that Ipopt needs in a row, if there is none."""
    if not stage.variables:
        stage = stage.with_variables(0, 0, 1)
    if stage.rows and not len(stage.own_matrix):
        nothing = Entries.fixed(0, stage.inputs, 0.0)
        return replace(stage, matrix=Entries.join([stage.matrix, nothing]))
    return stage


def _met(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the sides, of which those that cross by rounding alone meet instead."""
    if (lower > upper).any():
        lower = np.where(
            lower - upper <= _ROUNDING * (1 + abs(upper)), lower.clip(max=upper), lower
        )
    return lower, upper


def same_sides(first: Affine, second: Affine) -> Array:
    """Mark the entries that are equal in every scenario."""
    both, count = Affine.join(first, second), len(first)
    same = first.base == second.base
    if both.slope.nnz:
        same &= abs(both.slope[:count] - both.slope[count:]).sum(axis=1) == 0
    return same

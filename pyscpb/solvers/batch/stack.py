"""A quadratic stage with few rows, in many scenarios, as dense arrays with the scenario first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array, quickest
from pyscpb.solvers.nonlinear.standard_form import lifted, same_sides
from pyscpb.stage.affine import Affine, Entries
from pyscpb.stage.stage import Stage
from pyscpb.tuning import Tuning


@dataclass(frozen=True)
class Parabolas:
    """The sum over the last axis of `(curvature / 2 * v + slope) * v`."""

    curvature: Array
    slope: Array

    def value(self, v: Array) -> Array:
        return np.vecdot(self.curvature / 2 * v + self.slope, v)

    def gradient(self, v: Array) -> Array:
        return self.curvature * v + self.slope


@dataclass(frozen=True)
class Stack:
    """Minimise `constant + of_inputs(x) + own(v)` subject to `links @ x + matrix @ v = sides`.

    v is the variables, then the activity of each inequality. `limits` holds the lower bounds of
    `v[floored]`, then the upper bounds of `v[capped]`, negated. An array that is the same in all
    scenarios has the length 1.
    """

    constant: Array
    of_inputs: Parabolas
    own: Parabolas
    links: Array
    matrix: Array
    sides: Array
    floored: Array
    capped: Array
    limits: Array

    def limited(self, v: Array) -> Array:
        """What `limits` bounds from below."""
        return np.hstack([v.take(self.floored, axis=1), -v.take(self.capped, axis=1)])

    def gathered(self, by_limit: Array, sign: float = -1.0) -> Array:
        """The transpose of `limited`, or with `sign=1` of its magnitude."""
        total = np.zeros((len(by_limit), self.matrix.shape[2]))
        total[:, _span(self.floored)] = by_limit[:, : len(self.floored)]
        total[:, _span(self.capped)] += sign * by_limit[:, len(self.floored) :]
        return total


def suits_stack(stage: Stage, tuning: Tuning) -> bool:
    """Tell whether a stage has few enough rows for a stack. Each square of a sum adds one."""
    if stage.kind != "quadratic" or not stage.variables:
        return False
    sums = np.count_nonzero(np.bincount(stage.squares.forms.row) > 1)
    return bool(0 < stage.rows + sums <= tuning.stack_rows)


class Stacker:
    def __init__(self, original: Stage) -> None:
        self.stage = stage = lifted(original, inputs_count=True)
        self._equal = equal = same_sides(stage.row_lower, stage.row_upper)
        slacks = np.flatnonzero(~equal)
        self.width = stage.variables + len(slacks)
        entries = Entries.join(
            [stage.matrix, Entries.fixed(slacks, stage.columns + np.arange(len(slacks)), -1.0)]
        )
        self._links = entries[entries.column < stage.inputs]
        self._matrix = entries[entries.column >= stage.inputs].shifted(columns=-stage.inputs)
        lower = Affine.join(stage.lower, stage.row_lower[slacks])
        upper = Affine.join(stage.upper, stage.row_upper[slacks])
        self._floored, self._capped = (np.flatnonzero(np.isfinite(s.base)) for s in (lower, upper))
        self._limits = Affine.join(lower[self._floored], upper[self._capped].times(-1.0))
        self._cost = Affine.join(stage.cost, np.zeros(len(slacks)))
        forms = stage.squares.forms
        places = (forms.column, np.arange(len(forms)))
        self._sums = quickest(
            sp.csr_array((np.ones(len(forms)), places), (len(self._cost), len(forms)))
        )

    def at(self, features: Array) -> Stack:
        def numbers(vector: Affine) -> Array:
            return np.ascontiguousarray(
                vector.at(features) if vector.slope.nnz else vector.base[None]
            )

        def dense(entries: Entries, width: int) -> Array:
            values = numbers(entries.value)
            matrix = np.zeros((len(values), stage.rows, width))
            matrix[:, entries.row, entries.column] = values
            return matrix

        stage, inputs = self.stage, self.stage.inputs
        factors, offsets = numbers(stage.squares.forms.value), numbers(stage.squares.offset)
        crossed = factors * offsets[:, stage.squares.forms.row]
        curvature, slope = (2 * (self._sums @ terms.T).T for terms in (factors**2, crossed))
        slope = slope + numbers(self._cost)
        return Stack(
            stage.constant.at(features)[:, 0] + (offsets**2).sum(axis=1),
            Parabolas(curvature[:, :inputs].copy(), slope[:, :inputs].copy()),
            Parabolas(curvature[:, inputs:].copy(), slope[:, inputs:].copy()),
            dense(self._links, inputs),
            dense(self._matrix, self.width),
            np.where(self._equal, numbers(stage.row_lower), 0.0),
            *(self._floored, self._capped, numbers(self._limits)),
        )


def _span(places: Array) -> Array | slice:
    """A slice where one will do, since that is several times faster to assign to."""
    contiguous = len(places) and places[-1] - places[0] + 1 == len(places)
    return slice(places[0], places[-1] + 1) if contiguous else places

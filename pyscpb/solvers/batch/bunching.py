"""Bunching (Wets, 1983): an optimal basis serves every scenario in which it stays optimal.

With the rows' activities as further variables z, the stage is A z = 0 within bounds. Under a
basis, z and the duals are linear in the changing numbers, so one product tests many scenarios.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.solvers.linear.highs import Highs, basic_variables
from pyscpb.solvers.linear.parametric import ParametricLP

_TOLERANCE = 1e-9  # a hundredth of HiGHS's own
_MOST_CELLS = 200_000  # of the dense matrices; larger stages seldom repeat a basis
_MOST_BASES = 400
# Solves that repeated bases do not make up for, and solves at the start with no repeat at all,
# after which searching for one does not pay.
_PATIENCE, _ALL_NEW = 48, 20


@dataclass
class _Basis:
    """Matrices that multiply a scenario's changing numbers, followed by a 1."""

    tests: Array  # none of these may be negative
    value: Array  # of the variables whose cost is fixed
    priced: Array  # the variables whose cost changes
    duals: Array
    served: int = 0


class Bunching:
    """Collects the bases that come up twice, and stops when too few scenarios share one."""

    def __init__(self, lp: ParametricLP) -> None:
        self._lp = lp
        rows, variables = lp.model.matrix.shape
        cells = (rows + variables) * max(rows, len(lp.values))
        usable = lp.model.matrix.nnz and not lp.places and cells <= _MOST_CELLS
        self._credit: float = _PATIENCE if usable else 0
        self._seen: set[bytes] = set()
        self._bases: list[_Basis] = []

    @property
    def pays(self) -> bool:
        return self._credit > 0

    def begin(self, numbers: Array, values: Array, duals: Array | None, worth: float) -> Array:
        """Fill in the scenarios that a known basis serves. Returns the others.

        `worth` is what a scenario would cost otherwise, in solves by HiGHS.
        """
        self._worth = worth
        self._numbers = np.ones((numbers.shape[1] + 1, len(numbers)))
        self._numbers[:-1] = numbers.T
        self._numbers[:-1][~np.isfinite(self._lp.values.base)] = 0.0
        self._values, self._duals, self._open = values, duals, np.arange(len(numbers))
        self._bases = sorted((b for b in self._bases if b.served), key=lambda b: -b.served)
        for basis in self._bases:
            if len(self._open):
                self._serve(basis)
        return self._open

    def learn(self, highs: Highs | None) -> Array:
        """Strike off the first open scenario, which `highs` has solved. Returns the open ones."""
        numbers, self._numbers = self._numbers[:, 0], self._numbers[:, 1:]
        self._open = self._open[1:]
        self._credit -= 1
        if highs is None or not len(self._open) or len(self._bases) >= _MOST_BASES:
            return self._open
        basic = basic_variables(highs)
        key = basic.tobytes()
        if key not in self._seen:
            self._seen.add(key)
            if len(self._seen) >= _ALL_NEW and not self._bases:
                self._credit = 0
        elif (basis := self._basis(highs, basic, numbers)) is not None:
            self._bases.append(basis)
            self._credit -= 4  # about what the matrices cost, in solves
            self._serve(basis)
        return self._open

    def _serve(self, basis: _Basis) -> None:
        fits = (basis.tests @ self._numbers).min(axis=0, initial=0.0) >= -_TOLERANCE
        basis.served = int(np.count_nonzero(fits))
        if not basis.served:
            return
        numbers, served = self._numbers.compress(fits, axis=1), self._open[fits]
        self._values[served] = self._value(basis, numbers)
        if self._duals is not None:
            self._duals[served] = (basis.duals @ numbers).T
        self._numbers, self._open = self._numbers.compress(~fits, axis=1), self._open[~fits]
        self._credit += self._worth * basis.served

    def _value(self, basis: _Basis, numbers: Array) -> Array:
        value = basis.value @ numbers
        if len(basis.priced):
            value += (numbers[self._lp.cost] * (basis.priced @ numbers)).sum(axis=0)
        return value

    def _basis(self, highs: Highs, basic: Array, numbers: Array) -> _Basis | None:
        matrix, lower, upper, cost, has_lower, has_upper, pinned = self._form
        solution = highs.getSolution()
        point = np.array(solution.col_value + solution.row_value)
        reduced = np.array(solution.col_dual + solution.row_dual)
        # Where both bounds meet in this scenario alone, only the dual tells which one holds.
        nearer_upper = ~has_lower | (abs(upper @ numbers - point) < abs(lower @ numbers - point))
        high = has_upper & np.where(abs(reduced) > _TOLERANCE, reduced < 0, nearer_upper)
        try:
            inverse = np.linalg.inv(matrix[:, basic])
        except np.linalg.LinAlgError:
            return None
        z = np.where(high[:, None], upper, lower)
        z[basic] = 0.0
        z[basic] = -inverse @ (matrix @ z)
        duals = inverse.T @ cost[basic]
        slopes = cost - matrix.T @ duals
        movable = ~pinned
        movable[basic] = False
        rising, falling = movable & ~high, movable & (high | ~has_lower)
        tests = [(z - lower)[has_lower], (upper - z)[has_upper], slopes[rising], -slopes[falling]]
        stacked = np.vstack(tests)
        needed = stacked[:, :-1].any(axis=1) | (stacked[:, -1] < -_TOLERANCE)
        basis = _Basis(stacked[needed], cost[:, -1] @ z, z[self._lp.costs], duals[self._lp.rows])
        # An ill-conditioned basis shows in its own scenario.
        value, expected = self._value(basis, numbers[:, None])[0], highs.getObjectiveValue()
        return basis if abs(value - expected) <= _TOLERANCE * (1 + abs(expected)) else None

    @cached_property
    def _form(self) -> tuple[Array, ...]:
        """A; the bounds and costs of z as linear maps; which bounds exist, and which are equal."""
        lp, model = self._lp, self._lp.model
        rows, variables = model.matrix.shape
        place = np.arange(len(lp.values))

        def linear_map(fixed: Array, *moving: tuple[Array, slice]) -> Array:
            result = np.zeros((variables + rows, len(place) + 1))
            result[:, -1] = np.where(np.isfinite(fixed), fixed, 0.0)
            for members, span in moving:
                result[members, -1] = 0.0
                result[members, place[span]] = 1.0
            return result

        low = np.concatenate([model.lower, model.row_lower])
        high = np.concatenate([model.upper, model.row_upper])
        moving_rows, slope = variables + lp.rows, lp.values.slope
        pinned = low == high
        pinned[lp.bounds] = False
        if slope.nnz:
            apart = abs(slope[lp.row_lower] - slope[lp.row_upper]).sum(axis=1)
            pinned[moving_rows] &= apart == 0
        return (
            np.hstack([model.matrix.toarray(), -np.eye(rows)]),
            linear_map(low, (lp.bounds, lp.lower), (moving_rows, lp.row_lower)),
            linear_map(high, (lp.bounds, lp.upper), (moving_rows, lp.row_upper)),
            linear_map(np.concatenate([model.cost, np.zeros(rows)]), (lp.costs, lp.cost)),
            *(np.isfinite(low), np.isfinite(high), pinned),
        )

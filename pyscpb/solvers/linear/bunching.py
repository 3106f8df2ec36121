"""Bunching (Wets, 1983): an optimal basis serves every scenario in which it stays optimal.

With the rows' activities as further variables z, the stage is A z = 0 within bounds. Under a
basis, z and the duals are linear in the changing numbers, so one product tests many scenarios.
Independent blocks are served apart, since the bases of the stage are the products of theirs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.core.arrays import Array
from pyscpb.solvers.linear.highs import Highs, basic_variables
from pyscpb.solvers.linear.parametric import ParametricLP

_TOLERANCE = 1e-9  # a hundredth of HiGHS's own
_MOST_BASES, _MOST_KNOWN = 128, 1024  # for one oracle, and for all those of a stage
# Bunching keeps an account, in solves by HiGHS: it starts with so many, pays for each basis, and
# earns for each scenario that one serves. It stops when nothing is left. Savings are capped, so
# that a few common bases cannot pay for a long tail of rare ones.
_CREDIT, _MOST_CREDIT, _BASIS_COST, _SAVING = 60.0, 200.0, 3.0, 1.0


@dataclass
class _Basis:
    """An optimal basis, as matrices that multiply a scenario's changing numbers and then a 1."""

    tests: Array  # for each block, as many rows. None of a block's may be negative
    value: Array  # for each block, of the variables whose cost is fixed
    costed: Array  # the values of the variables whose cost changes
    duals: Array
    served: int = 0


class _StandardForm(NamedTuple):
    """The matrix A, and for each entry of z its bounds and its cost as linear maps."""

    matrix: Array
    lower: Array
    upper: Array
    cost: Array
    has_lower: Array
    has_upper: Array
    pinned: Array  # whether the bounds are always equal
    block: Array
    members: Array  # for each block, 1 at its entries of z and 0 at the others
    known: dict[bytes, _Basis]


class Bunching:
    """Collects optimal bases, and stops when too few scenarios share one."""

    def __init__(self, lp: ParametricLP) -> None:
        self._lp = lp
        self._credit = _CREDIT if lp.model.matrix.nnz and not lp.places else 0.0
        self._bases: list[_Basis] = []

    @property
    def pays(self) -> bool:
        """Whether bunching has so far saved more solves than it has cost."""
        return self._credit > 0

    def begin(self, numbers: Array, values: Array, duals: Array | None) -> Array:
        """Fill in the scenarios that the known bases serve, and return the others.

        `duals` must be zero. The rows of the others may be left with a part of their sums.
        """
        if self._lp not in _FORMS:
            _FORMS[self._lp] = _form_of(self._lp)
        self._form = _FORMS[self._lp]
        self._numbers = np.ones((numbers.shape[1] + 1, len(numbers)))
        self._numbers[:-1] = numbers.T
        self._numbers[:-1][~np.isfinite(self._lp.values.base)] = 0.0
        self._values, self._duals, self._open = values, duals, np.arange(len(numbers))
        self._open_blocks = np.ones((len(self._form.members), len(numbers)), dtype=bool)
        values[:] = 0.0
        self._bases = sorted((b for b in self._bases if b.served), key=lambda b: -b.served)
        for basis in self._bases:
            if len(self._open):
                self._serve(basis)
        return self._open

    def learn(self, highs: Highs | None) -> Array:
        """Add the basis of the first open scenario, and return the scenarios that are still open.

        `highs` has just solved that scenario, and is None if it has no optimum.
        """
        numbers, self._numbers = self._numbers[:, 0], self._numbers[:, 1:]
        self._open, self._open_blocks = self._open[1:], self._open_blocks[:, 1:]
        self._credit -= 1 if highs is None else _BASIS_COST
        if highs is None or len(self._bases) >= _MOST_BASES:
            return self._open
        if (basis := self._basis(highs, basic_variables(highs), numbers)) is not None:
            self._bases.append(basis)
            self._serve(basis)
            basis.served += 1
        return self._open

    def _serve(self, basis: _Basis) -> None:
        blocks, count = self._open_blocks.shape
        tests = (basis.tests @ self._numbers).reshape(blocks, len(basis.tests) // blocks, count)
        fits = (tests.min(axis=1, initial=0.0) >= -_TOLERANCE) & self._open_blocks
        basis.served = int(np.count_nonzero(fits))
        if not basis.served:
            return
        self._credit = min(self._credit + _SAVING * basis.served / blocks, _MOST_CREDIT)
        self._open_blocks = self._open_blocks ^ fits
        touched = fits.any(axis=0).nonzero()[0]
        numbers, fits = self._numbers.take(touched, axis=1), fits.take(touched, axis=1)
        served = self._open[touched]
        self._values[served] += (self._value(basis, numbers) * fits).sum(axis=0)
        if self._duals is not None:
            row_blocks = self._form.block[self._lp.model.matrix.shape[1] + self._lp.rows]
            self._duals[served] += ((basis.duals @ numbers) * fits[row_blocks]).T
        left = self._open_blocks.any(axis=0).nonzero()[0]
        self._numbers, self._open = self._numbers.take(left, axis=1), self._open[left]
        self._open_blocks = self._open_blocks.take(left, axis=1)

    def _value(self, basis: _Basis, numbers: Array) -> Array:
        """The optimal values, with a row for each block."""
        value = basis.value @ numbers
        if len(basis.costed):
            terms = numbers[self._lp.cost] * (basis.costed @ numbers)
            value += self._form.members[:, self._lp.costs] @ terms
        return value

    def _basis(self, highs: Highs, basic: Array, numbers: Array) -> _Basis | None:
        form, solution = self._form, highs.getSolution()
        point = np.array(solution.col_value + solution.row_value)
        reduced = np.array(solution.col_dual + solution.row_dual)
        # Where both bounds meet in this scenario alone, only the dual tells which one holds.
        to_lower, to_upper = abs(form.lower @ numbers - point), abs(form.upper @ numbers - point)
        nearer_upper = ~form.has_lower | (to_upper < to_lower)
        high = form.has_upper & np.where(abs(reduced) > _TOLERANCE, reduced < 0, nearer_upper)
        high[basic] = False
        # Every task meets much the same bases, and their matrices do not depend on who met them.
        if (basis := form.known.get(key := basic.tobytes() + high.tobytes())) is None:
            if (basis := self._new_basis(basic, high)) is None:
                return None
            if len(form.known) < _MOST_KNOWN:
                form.known[key] = basis
        # An ill-conditioned basis shows in its own scenario.
        value, expected = self._value(basis, numbers[:, None]).sum(), highs.getObjectiveValue()
        return replace(basis) if abs(value - expected) <= _TOLERANCE * (1 + abs(expected)) else None

    def _new_basis(self, basic: Array, high: Array) -> _Basis | None:
        """Return the basis with these variables, and the nonbasic ones `high` at upper bounds."""
        matrix, lower, upper, cost, has_lower, has_upper, pinned, block, members, _ = self._form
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
        tests = np.vstack([z - lower, upper - z, slopes, -slopes])
        may_fail = tests[:, :-1].any(axis=1) | (tests[:, -1] < -_TOLERANCE)
        needed = np.concatenate([has_lower, has_upper, rising, falling]) & may_fail
        tests = _by_block(tests[needed], block[np.flatnonzero(needed) % len(z)], len(members))
        values = (members * cost[:, -1]) @ z
        return _Basis(tests, values, z[self._lp.costs], duals[self._lp.rows])


_FORMS: WeakKeyDictionary[ParametricLP, _StandardForm] = WeakKeyDictionary()


def _by_block(rows: Array, block: Array, blocks: int) -> Array:
    """The rows in the order of their blocks, with rows of zeros that give each block as many."""
    if blocks == 1:
        return rows
    order = np.argsort(block, kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(block[order], block[order])
    padded = np.zeros((blocks, rank.max(initial=0) + 1, rows.shape[1]))
    padded[block[order], rank] = rows[order]
    return padded.reshape(-1, rows.shape[1])


def _form_of(lp: ParametricLP) -> _StandardForm:
    model = lp.model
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
    # The entries of z are joined if they share a row.
    matrix = np.hstack([model.matrix.toarray(), -np.eye(rows)])
    joined = sp.csr_array(np.abs(matrix).T @ np.abs(matrix))
    blocks, block = connected_components(joined, directed=False)
    return _StandardForm(
        matrix,
        linear_map(low, (lp.bounds, lp.lower), (moving_rows, lp.row_lower)),
        linear_map(high, (lp.bounds, lp.upper), (moving_rows, lp.row_upper)),
        linear_map(np.concatenate([model.cost, np.zeros(rows)]), (lp.costs, lp.cost)),
        *(np.isfinite(low), np.isfinite(high), pinned),
        block,
        1.0 * (block == np.arange(blocks)[:, None]),
        {},
    )

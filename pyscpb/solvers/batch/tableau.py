"""One optimal basis as the start of many scenarios, which are then solved side by side.

A scenario for which the basis stays optimal costs one matrix product, and any other a few pivots
more. An answer counts only if it is feasible and its duals prove it optimal.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.solvers.batch.dual_simplex import DualSimplex
from pyscpb.solvers.linear.parametric import ParametricLP, parametric_lp
from pyscpb.stage.stage import Stage
from pyscpb.tuning import Tuning

_ROUNDING = 1e-12
_PRIMAL, _DUAL = 1e-8, 1e-9  # HiGHS's own tolerances are 1e-7
# Where a variable starts if its cost pushes it towards no bound, and a size at which rounding
# outgrows the tolerances. A scaled variable is about 30.
_FAR, _HUGE = 1e4, 1e7
_CHUNK = 120_000  # numbers in one array, so that a step stays within the processor's cache


class Singular(Exception):
    """The basis is too ill-conditioned to start from."""


class Answers(NamedTuple):
    proved: Array
    values: Array
    duals: Array  # of the rows that change


def fewest_together(stage: Stage, tuning: Tuning) -> float:
    """The scenarios from which a `Tableau` beats HiGHS: infinitely many for a wide block."""
    if stage.kind != "linear" or not stage.variables:
        return math.inf
    lp = parametric_lp(stage)
    if lp.places or not lp.model.matrix.nnz:
        return math.inf
    blocks = lp.blocks
    cells = blocks.count * blocks.rows * blocks.width
    if blocks.width > tuning.pivoting_block_width or cells > tuning.pivoting_cells:
        return math.inf
    return max(tuning.pivoting_scenarios, blocks.width / blocks.count)


class Tableau:
    """Its arrays have the shape (scenarios, blocks, width), with the nonbasic variables first."""

    def __init__(self, lp: ParametricLP, basic: Array) -> None:
        """`basic` lists the basic variables, with the rows numbered after the columns."""
        self.basic = basic
        self._lp, blocks, model = lp, lp.blocks, lp.model
        variables, self._n = len(model.cost), blocks.columns
        is_basic = np.tile(np.arange(blocks.width) >= blocks.columns, (blocks.count, 1))
        is_basic.flat[blocks.place] = False
        is_basic.flat[blocks.place[basic]] = True
        order = np.argsort(is_basic, axis=1, kind="stable")
        tableaux = _tableaux(blocks.matrices, order)
        self._product = _side_by_side(tableaux)
        self._transposed = self._product.T
        starts = blocks.width * np.arange(blocks.count)[:, None]
        place = (order.argsort(axis=1) + starts).take(blocks.place)
        self._fixed = np.zeros((3, order.size))
        self._fixed[0, place] = np.concatenate([model.lower, model.row_lower])
        self._fixed[1, place] = np.concatenate([model.upper, model.row_upper])
        self._fixed[2, place[:variables]] = model.cost
        self._rows, self._bounds = place[variables + lp.rows], place[lp.bounds]
        self._costs, self._shape = place[lp.costs], order.shape
        self._simplex = DualSimplex(tableaux)
        self.chunk = max(_CHUNK // order.size, 1)  # scenarios that are best solved together

    @np.errstate(all="ignore")  # what overflows fails the check
    def solve(self, numbers: Array) -> Answers:
        """For each row of the changing numbers."""
        n, (lower, upper, cost) = self._n, self._sides_and_costs(numbers)
        prices = cost[..., :n] + _times(self._transposed, cost[..., n:])
        prices[np.abs(prices) < _ROUNDING] = 0.0
        falls = (prices < 0) | ((prices == 0) & (lower[..., :n] < -_FAR))
        start = np.where(falls, upper[..., :n], lower[..., :n])
        if (far := np.abs(start) > _HUGE).any():
            start[far] = np.copysign(_FAR, start[far])
        z = np.concatenate([start, _times(self._product, start)], axis=2)
        given = lower, upper, z, np.broadcast_to(prices, start.shape), 1.0 - 2.0 * falls
        solved = self._simplex.solve(*(part.reshape(-1, part.shape[2]) for part in given))
        z, reduced = (part.reshape(lower.shape) for part in solved)

        # Both sides of the proof are worked out anew, so that no error in the pivots can pass.
        z[..., n:] = _times(self._product, z[..., :n])
        reduced[..., :n] = prices - _times(self._transposed, reduced[..., n:])
        flat = (part.reshape(len(part), -1) for part in (z, reduced, lower, upper, cost))
        return self._checked(*flat)

    def _checked(
        self, z: Array, reduced: Array, lower: Array, upper: Array, cost: Array
    ) -> Answers:
        above, below = z - lower, upper - z
        exact = np.maximum(z.max(axis=1), -z.min(axis=1)) <= _HUGE
        feasible = np.minimum(above.min(axis=1), below.min(axis=1)) >= -_PRIMAL
        slack = ((reduced > _DUAL) & (above > _PRIMAL)) | ((reduced < -_DUAL) & (below > _PRIMAL))
        values, duals = np.vecdot(cost, z), reduced[:, self._rows]
        proved = exact & feasible & ~slack.any(axis=1) & np.isfinite(values + reduced.sum(axis=1))
        return Answers(proved, values, np.where(np.abs(duals) < _ROUNDING, 0.0, duals))

    def _sides_and_costs(self, numbers: Array) -> tuple[Array, ...]:
        lp = self._lp
        lower, upper = (np.tile(side, (len(numbers), 1)) for side in self._fixed[:2])
        lower[:, self._rows] = numbers[:, lp.row_lower]
        upper[:, self._rows] = numbers[:, lp.row_upper]
        lower[:, self._bounds] = numbers[:, lp.lower]
        upper[:, self._bounds] = numbers[:, lp.upper]
        cost: Array = self._fixed[2:]
        if len(self._costs):
            cost = np.tile(cost, (len(numbers), 1))
            cost[:, self._costs] = numbers[:, lp.cost]
        return tuple(part.reshape(-1, *self._shape) for part in (lower, upper, cost))


def _times(matrix: Any, vectors: Array) -> Array:
    return (matrix @ vectors.reshape(len(vectors), -1).T).T.reshape(*vectors.shape[:2], -1)


def _tableaux(matrices: Array, order: Array) -> Array:
    """-B⁻¹N for each block."""
    rows, width = matrices.shape[1:]
    ordered = np.take_along_axis(matrices, order[:, None], axis=2)
    others, bases = ordered[..., : width - rows], ordered[..., width - rows :]
    try:
        tableaux = -np.linalg.solve(bases, others)
    except np.linalg.LinAlgError:
        raise Singular from None
    if not np.abs(bases @ tableaux + others).max() <= 10 * _ROUNDING:
        raise Singular
    tableaux[np.abs(tableaux) < _ROUNDING / 100] = 0.0
    return tableaux


def _side_by_side(tableaux: Array) -> Any:
    """The block-diagonal matrix, in the form that multiplies fastest."""
    count, rows, columns = tableaux.shape
    block, row, column = where = np.nonzero(tableaux)
    places, shape = (block * rows + row, block * columns + column), (count * rows, count * columns)
    if shape[0] * shape[1] > max(20 * len(block), 2**15):
        return sp.csr_array((tableaux[where], places), shape=shape)
    dense = np.zeros(shape)
    dense[places] = tableaux[where]
    return dense

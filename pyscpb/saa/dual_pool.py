"""Dual sharing, as in the stochastic decomposition of Higle and Sen (1991).

Where only the rows' sides vary, all scenarios have the same dual feasible set. One scenario's
dual solution then gives a valid cut for every other, and that cut costs no solve.
"""

from __future__ import annotations

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.solvers.linear.parametric import parametric_lp
from pyscpb.stage.stage import Stage

_MOST_DUALS, _MOST_NUMBERS = 4096, 4_000_000
_NUMBERS_PER_SIZE = 512  # comparing a scenario with so many takes a twentieth of its solve
_COMPARED = 1_000_000  # scenarios times duals, in one product


class DualPool:
    """The latest duals. Dual k bounds an optimum from below by `planes[k] @ sides + heights[k]`."""

    def __init__(self, stage: Stage) -> None:
        self._lp = parametric_lp(stage)
        self._finite = np.isfinite(self._lp.values.base)
        self._planes, self._heights = np.zeros((0, len(self._finite))), np.zeros(0)
        room = min(_NUMBERS_PER_SIZE * stage.size, _MOST_NUMBERS) // len(self._finite)
        self._most = min(max(room, 1), _MOST_DUALS)

    def add(self, point: Array, features: Array, values: Array, duals: Array) -> None:
        """Of scenarios that were solved at this point."""
        kept = np.flatnonzero(np.isfinite(values))[-self._most :]
        features, values, duals = features[kept], values[kept], duals[kept]
        planes = np.hstack([duals.clip(min=0), duals.clip(max=0)]) * self._finite
        heights = values - self._lp.offset(point, features)
        heights -= np.vecdot(planes, self._sides(point, features))
        self._planes = np.vstack([self._planes, planes])[-self._most :]
        self._heights = np.concatenate([self._heights, heights])[-self._most :]

    def cuts(self, point: Array, features: Array) -> tuple[Array, Array]:
        """For each scenario, the value and the slope of its highest cut at this point."""
        lp, sides = self._lp, self._sides(point, features)
        planes = self._planes[best := self._highest(sides)]
        values = self._heights[best] + np.vecdot(planes, sides) + lp.offset(point, features)
        duals = planes[:, lp.row_lower] + planes[:, lp.row_upper]
        return values, lp.subgradient(duals, features)

    @np.errstate(all="ignore")
    def _highest(self, sides: Array) -> Array:
        """In single precision, since any choice gives a valid cut."""
        shifts, levels = sides - sides[0], self._heights + self._planes @ sides[0]
        varying = shifts.any(axis=0)
        left = np.column_stack([shifts[:, varying], np.ones(len(sides))]).astype(np.float32)
        right = np.vstack([self._planes[:, varying].T, levels - levels.max()]).astype(np.float32)
        parts = np.array_split(left, 1 + len(left) * len(levels) // _COMPARED)
        return np.concatenate([(part @ right).argmax(axis=1) for part in parts])

    def _sides(self, point: Array, features: Array) -> Array:
        return np.where(self._finite, self._lp.at(point, features), 0.0)

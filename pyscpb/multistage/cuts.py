"""The cutting-plane model of a cost-to-go function, with cut selection."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import NO_GROUP, CutPool
from pyscpb.multistage.units.cuts import UnitCuts

_NEW = 1e-9  # relative; a cut that rises less above the others adds nothing
_MOST_POINTS = 20_000
_SORTED_FROM, _STRIP = 128, 4  # cuts; and a strip's, over the root of their number


@dataclass(frozen=True, eq=False)
class CostToGo:
    """Cuts that bound a cost-to-go function from below, and feasibility cuts on its domain.

    The function is the expected cost of a stage and all later ones, in the incoming states. A cut
    stays while it is the highest at some trial point, which is the limited-memory level 1 selection
    (de Matos, Philpott and Finardi, 2015; Guigues, 2017).
    """

    optimality: CutPool
    feasibility: CutPool
    reasons: tuple[str, ...]  # what each feasibility cut prevents
    points: Array  # the trial points
    heights: Array  # of the model at each point
    highest: Array  # and the cut that has it
    units: UnitCuts | None = None  # a further lower model, as a sum over units
    made_at: Array | None = None  # the trial points of saved cuts, for a warm start

    @staticmethod
    def of(optimality: CutPool, feasibility: CutPool, reasons: tuple[str, ...] = ()) -> CostToGo:
        """Return the model with these cuts and no trial points."""
        points = np.zeros((0, optimality.slopes.shape[1]))
        return CostToGo(optimality, feasibility, reasons, points, np.zeros(0), np.zeros(0, int))

    @staticmethod
    def unknown(states: int) -> CostToGo:
        """Return the model without any cut, for this number of states."""
        return CostToGo.of(CutPool.empty(states), CutPool.empty(states))

    @property
    def is_bounded(self) -> bool:
        """Whether there is an optimality cut."""
        return len(self.optimality) > 0 or self.units is not None

    @property
    def size(self) -> int:
        """What the units' cuts add to the size of a stage. The others enter only as they bind."""
        return 0 if self.units is None else self.units.slopes.size

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """The cuts as rows over the states and θ, and their upper limits.

        The units' cuts are not among them. Without any optimality cut, θ is at least 0.
        """
        cuts = self.optimality[_alike_together(self.optimality.slopes)]
        if not self.is_bounded:
            cuts = CutPool(np.zeros((1, self.points.shape[1])), np.zeros(1), np.zeros(1, dtype=int))
        cuts += self.feasibility
        return np.column_stack([cuts.slopes, -1.0 * (cuts.group != NO_GROUP)]), cuts.limits

    def at(self, points: Array) -> Array:
        """Return the value of the highest cut at each point."""
        cuts = self.optimality
        highest = (points @ cuts.slopes.T - cuts.limits).max(axis=1, initial=-np.inf)
        if self.units is None:
            return highest
        return np.maximum(highest, self.units.by_unit(points).sum(axis=1))

    def slopes_at(self, points: Array) -> Array:
        """Return the slopes of the highest cut at each point, the units' left aside."""
        if not len(cuts := self.optimality):
            return np.zeros(points.shape)
        return cuts.slopes[(points @ cuts.slopes.T - cuts.limits).argmax(axis=1)]

    def active_points(self) -> Array:
        """Return for each cut one trial point at which it is the highest, the newest first."""
        newest = np.unique(self.highest[::-1], return_index=True)[1]
        return self.points[::-1][np.sort(newest)]

    def with_cuts(self, points: Array, values: Array, slopes: Array) -> CostToGo:
        """Return the model with those of these cuts that raise it, or itself if none does."""
        is_new = values > self.at(points) + _NEW * (1 + np.abs(values))
        if not is_new.any():
            return self
        points, values, slopes = points[is_new], values[is_new], slopes[is_new]
        new = CutPool(slopes, (slopes * points).sum(axis=1) - values, np.zeros(len(points), int))
        cuts, kept = self.optimality + new, slice(-_MOST_POINTS, None)
        at_old = self.points[kept] @ slopes.T - new.limits
        at_new = points @ cuts.slopes.T - cuts.limits
        rises = at_old.max(axis=1) > self.heights[kept]
        highest = np.where(rises, len(self.optimality) + at_old.argmax(axis=1), self.highest[kept])
        heights = np.append(np.maximum(self.heights[kept], at_old.max(axis=1)), at_new.max(axis=1))
        chosen, highest = np.unique(np.append(highest, at_new.argmax(axis=1)), return_inverse=True)
        points = np.vstack([self.points[kept], points])
        return CostToGo(
            cuts[chosen], self.feasibility, self.reasons, points, heights, highest, self.units
        )

    def raised(self, height: float) -> CostToGo:
        """Return the model with this constant added."""
        cuts = replace(self.optimality, limits=self.optimality.limits - height)
        return replace(self, optimality=cuts, heights=self.heights + height)

    def pinned(self) -> CostToGo:
        """Return the model whose present cuts no later one displaces."""
        count, states = self.optimality.slopes.shape
        heights, highest = np.full(count, np.inf), np.arange(count)
        return replace(self, points=np.zeros((count, states)), heights=heights, highest=highest)

    def with_points(self, points: Array) -> CostToGo:
        """Return the model with these trial points in place of its own."""
        heights = points @ self.optimality.slopes.T - self.optimality.limits
        return replace(
            self, points=points, heights=heights.max(axis=1), highest=heights.argmax(axis=1)
        )

    def with_feasibility_cut(self, slope: Array, limit: float, reason: str) -> CostToGo:
        """Return the model with the cut `slope @ states <= limit`, which prevents `reason`."""
        cuts = self.feasibility + CutPool(slope[None], np.array([limit]), np.array([NO_GROUP]))
        reasons = (*self.reasons, reason)
        return replace(self, feasibility=cuts, reasons=reasons)

    def without_optimality_cuts(self) -> CostToGo:
        """Return the model with only its feasibility cuts.

        Those hold for the true distributions, and so for any other sample of them.
        """
        return CostToGo.of(CutPool.empty(self.points.shape[1]), self.feasibility, self.reasons)


def _alike_together(slopes: Array) -> Array:
    """Return an order of the cuts in which neighbours have like slopes. The newest is the first.

    They are sorted into strips along their first principal axis, and each along the second.
    """
    count = len(slopes)
    if count < _SORTED_FROM or not slopes.shape[1]:
        return np.arange(count)[::-1]
    older = slopes[:-1] / np.sqrt(np.linalg.norm(slopes[:-1], axis=1, keepdims=True) + _NEW)
    older = older - older.mean(axis=0)
    along = older @ np.linalg.eigh(older.T @ older)[1][:, -2:]
    strips = along[:, -1].argsort().argsort() // (_STRIP * math.isqrt(count))
    return np.append(count - 1, np.lexsort((along[:, 0], strips)))

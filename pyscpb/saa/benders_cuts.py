"""What the passes over a sample have taught: the cuts, and the best decision."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.master import Master, master_for
from pyscpb.saa.sample_average import Evaluation, SampleAverage

BROKEN_CUT = 1e-5  # relative; a convex function never lies this far below its tangents
_GROUPS_PER_VARIABLE, _MOST_GROUPS = 20, 2048  # past these the master costs more than it saves
_MOST_IN_A_TREE = 32  # where the master is solved thousands of times
_STALLED = 5  # passes in a row that teach nothing
_MOST_PASSES = 5000


class NotConvex(Exception):
    """A value lies below another point's cut."""


class Spent(Exception):
    """The budget has no room for another pass, or the passes have stopped helping."""


class BendersCuts:
    master: Master

    def __init__(
        self,
        sample: SampleAverage,
        feasible_set: FeasibleSet,
        budget: float,
        observe: Callable[[Evaluation], None],
    ) -> None:
        self.sample, self.feasible_set, self.first = sample, feasible_set, feasible_set.stage
        self.best: Evaluation | None = None  # with whole numbers where they are due
        self._budget, self._observe = budget, observe
        self._stalled = self._passes = 0

    def begin(self, point: Array) -> Evaluation:
        """The first cuts, at the nearest point that is feasible in every scenario."""
        while (found := self._evaluate(point)).value == math.inf:
            self.feasible_set.exclude(point, self.sample.features[found.values == math.inf])
            point = self.feasible_set.project(point)
        count, variables = len(self.sample), len(point)
        # Scenarios with the same slope gain nothing from cuts of their own.
        kinds = len(np.unique((found.slopes @ np.sqrt(2 + np.arange(variables))).round(9)))
        groups = min(count, _MOST_GROUPS, _GROUPS_PER_VARIABLE * variables, max(2 * kinds, 16))
        if len(self.first.integers):
            groups = min(groups, _MOST_IN_A_TREE)
        member = np.empty(count, dtype=int)
        member[np.argsort(found.values, kind="stable")] = np.arange(count) * groups // count
        weights = (groups * self.sample.weights, (member, np.arange(count)))
        self._grouping = sp.csr_array(weights, shape=(groups, count))
        self.master = master_for(self.feasible_set.stage, groups, self.sample.deadline)
        self._learn(found, True)
        return found

    def visit(self, point: Array, is_decision: bool = True) -> Evaluation:
        """One pass. Without `is_decision` the point may lie outside the first stage."""
        found = self._evaluate(point)
        if found.value < math.inf:
            self._learn(found, is_decision)
        elif is_decision:
            broken = self.sample.features[found.values == math.inf]
            self.master.add_feasibility(self.feasible_set.exclude(point, broken))
        return found

    def borrow(self, point: Array, least: float) -> bool:
        """Add cuts from known duals, if they raise the model at a point by more than `least`."""
        if self.sample.pool is None:
            return False
        values, slopes = self.sample.pool.cuts(point, self.sample.features)
        values = self._grouping @ values
        if (values - self.master.heights(point)).clip(min=0).mean() <= least:
            return False
        return self.master.add_tangents(point, values, self._grouping @ slopes) > 0

    def _evaluate(self, point: Array) -> Evaluation:
        sample = self.sample
        self._passes += 1
        room = self._passes == 1 or sample.spent + len(sample) <= self._budget
        if not room or self._stalled >= _STALLED or self._passes > _MOST_PASSES:
            raise Spent
        return sample.at(point)

    def _learn(self, found: Evaluation, is_decision: bool) -> None:
        values, known = self._grouping @ found.values, self.master.heights(found.point)
        scale = 1 + np.abs(values).max()
        if self.sample.problem.unproved and (known - values).max() > BROKEN_CUT * scale:
            raise NotConvex
        added = self.master.add_tangents(found.point, values, self._grouping @ found.slopes)
        whole = found.point[self.first.integers]
        better = is_decision and (self.best is None or found.value < self.best.value)
        if better and (whole == whole.round()).all():
            self.best = found
        if is_decision:
            self._stalled = 0 if better or added else self._stalled + 1
        if self.best is not None and is_decision:
            self._observe(self.best)

"""The multi-cut L-shaped method in a trust region (Linderoth and Wright, 2003)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pyscpb.arrays import Array
from pyscpb.errors import ModelError
from pyscpb.feasibility.region import Region
from pyscpb.recourse.once import pinned
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.master import master_for
from pyscpb.sampled.sample import Pass, Sample

_FIRST_RADIUS = 0.05  # of a typical entry of the start
_ENDLESS = 1e8  # times the start's size: a trust region that grows this far has found a ray
_ACCEPTED, _TRUSTED = 1e-4, 0.5  # shares of the predicted gain
_STALLED = 5  # visits in a row that add no cut
_MOST_PASSES = 5000
BROKEN_CUT = 1e-5  # relative; a convex function never lies this far below its tangents

_G = 2


class NotConvex(ModelError):
    """A value lies below an earlier cut."""


class _Spent(Exception):
    """The budget has no room for another pass, or the passes have stopped helping."""


class MultiCut:
    def __init__(
        self, sample: Sample, region: Region, goal: Goal, observe: Callable[[Pass], None]
    ) -> None:
        self._sample, self._region, self._goal, self._observe = sample, region, goal, observe
        self._first = region.stage
        self._stalled = self._passes = 0
        self._bound = -math.inf
        self.best: Pass | None = None  # with whole numbers where they are due

    def solve(self, start: Array, radius: float) -> Fit:
        first = self._first
        self._radius = radius or _FIRST_RADIUS * _typical(start)
        self._limit = _ENDLESS * _typical(start)
        try:
            self._descend(self._begin(start), first.lower.base, first.upper.base, whole_set=True)
            if len(first.integers):
                self._search_whole_numbers()
        except _Spent:
            pass
        except _Ray as ray:
            return Fit(ray.args[0], -math.inf, -math.inf, self._region.cuts)
        best, cuts = self.best, self._region.cuts
        if best is None:
            return Fit(start, math.inf, self._bound, cuts)
        radius = min(self._radius, float(np.abs(best.point - start).max()) / 4) or self._radius
        return Fit(best.point, best.value, min(self._bound, best.value), cuts, radius, best.totals)

    def _begin(self, point: Array) -> Pass:
        """The nearest point that is feasible in every scenario, and the first cuts."""
        while (found := self._evaluate(point)).value == math.inf:
            self._region.exclude(point, self._sample.features[found.values == math.inf])
            point = self._region.project(point)
        count, variables = len(self._sample), self._first.variables
        groups = min(count, max(16, int(_G * variables)))
        # A group of like scenarios loses the least by having one cut for all.
        member = np.empty(count, dtype=int)
        member[np.argsort(found.values, kind="stable")] = np.arange(count) * groups // count
        weights = (groups * self._sample.weights, (member, np.arange(count)))
        self._grouping = sp.csr_array(weights, shape=(groups, count))
        self._master = master_for(self._region.stage, groups, self._sample.deadline)
        self._learn(found)
        return found

    def _descend(self, centre: Pass, lower: Array, upper: Array, whole_set: bool) -> None:
        """Minimise within the bounds, whole numbers aside."""
        master, nulls, radius = self._master, 0, self._radius
        while True:
            slack = self._slack(centre, whole_set)
            near = (
                np.maximum(lower, centre.point - radius),
                np.minimum(upper, centre.point + radius),
            )
            trial = master.solve(*near)
            if centre.value - trial.value <= slack:
                bound = master.solve(lower, upper).bound
                if bound == math.inf:  # only rounding can exclude the centre
                    raise _Spent
                if whole_set:
                    self._bound = max(self._bound, bound)
                if centre.value - bound <= slack:
                    return
                # The model is in doubt only further out, so that is where to look.
                while centre.value - trial.value <= slack and radius < self._limit:
                    radius *= 2
                    near = (
                        np.maximum(lower, centre.point - radius),
                        np.minimum(upper, centre.point + radius),
                    )
                    trial = master.solve(*near)
                if centre.value - trial.value <= slack:
                    raise _Spent
            if whole_set:
                master.tidy()
            found = self._visit(trial.point)
            if found.value == math.inf:
                continue
            ratio = (centre.value - found.value) / (centre.value - trial.value)
            step = found.point - centre.point
            if ratio >= _ACCEPTED:
                if ratio >= _TRUSTED and np.abs(step).max() >= 0.99 * radius:
                    radius *= 4 if ratio > 0.99 else 2
                    if radius > self._limit:
                        raise _Ray(step)
                centre, nulls = found, 0
            else:
                nulls += 1
                if ratio < -3 or (ratio < -1 and nulls >= 3):
                    radius, nulls = min(radius, np.abs(step).max()) / min(-ratio, 4), 0
            if whole_set:
                self._radius = radius

    def _slack(self, centre: Pass, whole_set: bool) -> float:
        if not len(self._first.integers) or not whole_set:
            return self._goal.slack(centre.value)
        # The relaxation is solved for its cuts and its bound, so it need not be exact.
        return max(Goal(self._goal.tolerance).slack(centre.value), centre.value - self._goal.enough)

    def _search_whole_numbers(self) -> None:
        first, tried = self._first, set()
        while True:
            best = self.best
            slack = self._goal.tolerance if best is None else self._goal.slack(best.value)
            if best is not None and best.value - self._bound <= slack:
                return
            choice = self._master.solve_whole(slack / 2, None if best is None else best.point)
            if choice.value == math.inf and best is None:
                raise self._region.empty()
            if not math.isfinite(choice.value):
                raise _Spent
            self._bound = max(self._bound, choice.bound)
            if best is not None and best.value - self._bound <= slack:
                return
            found = self._visit(choice.point)
            key = (choice.point[first.integers] + 0.0).tobytes()
            if (
                len(first.integers) < first.variables
                and found.value < math.inf
                and key not in tried
            ):
                tried.add(key)
                self._descend(found, *pinned(first, choice.point), whole_set=False)

    def _visit(self, point: Array) -> Pass:
        found = self._evaluate(point)
        if found.value == math.inf:
            broken = self._sample.features[found.values == math.inf]
            self._master.add_feasibility(self._region.exclude(point, broken))
        else:
            self._learn(found)
        return found

    def _evaluate(self, point: Array) -> Pass:
        sample = self._sample
        self._passes += 1
        room = self._passes == 1 or sample.spent + len(sample) <= self._goal.budget
        if not room or self._stalled >= _STALLED or self._passes > _MOST_PASSES:
            raise _Spent
        return sample.at(point)

    def _learn(self, found: Pass) -> None:
        values, known = self._grouping @ found.values, self._master.heights(found.point)
        scale = 1 + np.abs(values).max()
        if self._sample.problem.unproved and (known - values).max() > BROKEN_CUT * scale:
            raise NotConvex
        self._master.add_tangents(found.point, values, self._grouping @ found.slopes)
        whole = found.point[self._first.integers]
        better = self.best is None or found.value < self.best.value
        if better and (whole == whole.round()).all():
            self.best = found
        self._stalled = 0 if better or (values - known).max() > 1e-10 * scale else self._stalled + 1
        if self.best is not None:
            self._observe(self.best)


class _Ray(Exception):
    """The value falls without limit along this step."""


def _typical(point: Array) -> float:
    sizes = np.abs(point)
    return max(float(sizes @ sizes / sizes.sum()) if sizes.any() else 0.0, 1.0)

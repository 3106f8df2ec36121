"""Optimality and feasibility cuts for continuous recourse (Benders, 1962).

An evaluation of all scenarios at a point gives an optimality cut for each θ of the master, or
feasibility cuts if a scenario is infeasible.
"""

from __future__ import annotations

import math

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.twostage.saa.aggregation import UnderRisk, aggregation_for
from pyscpb.twostage.saa.master import Master, master_for
from pyscpb.twostage.saa.sample_average import Evaluation, Observer, SampleAverage

BROKEN_CUT = 1e-5  # relative; a convex function never lies this far below its tangents
_STALLED = 5  # iterations in a row that give neither a cut nor a better decision
_MOST_ITERATIONS = 5000
_NUDGE = 1e-4


class NotConvex(Exception):
    """The recourse function is not convex: a value lies below another point's cut."""


class Exhausted(Exception):
    """The budget has no room for another iteration, or the iterations have stopped helping."""


def nudged(first: Stage, point: Array) -> Array:
    """Return the point with its integers moved a little towards the middle of their ranges.

    At a bound the duals are not unique, and this picks the deepest cut (Magnanti and Wong, 1981).
    """
    integers, point = first.integers, point.copy()
    ends = np.clip([first.lower.base[integers], first.upper.base[integers]], -1e9, 1e9)
    point[integers] += _NUDGE * np.clip(ends.mean(axis=0) - point[integers], -0.5, 0.5)
    return point


class BendersCuts:
    """Evaluates points, adds their cuts to `master`, and keeps the `best` integral decision.

    `budget` limits the second-stage solves.
    """

    master: Master

    def __init__(
        self, sample: SampleAverage, feasible_set: FeasibleSet, budget: float, observe: Observer
    ) -> None:
        assert not sample.problem.has_integer_recourse
        self.sample, self.feasible_set, self.first = sample, feasible_set, feasible_set.stage
        self.best: Evaluation | None = None
        self._budget, self._observe = budget, observe
        self._stalled = self._iterations = 0

    def begin(self, point: Array) -> Evaluation:
        """Set up the master, with the cuts of the nearest point that every scenario allows."""

        def infeasible_at(trial: Array) -> Array:
            self._count_iteration()
            return self.sample.infeasible_at(trial)

        found = self.sample.at(self.feasible_set.repair(point, infeasible_at))
        self._aggregation = aggregation_for(self.sample, found)
        self.master = master_for(
            self.feasible_set.stage,
            self._aggregation.count,
            self._aggregation.ties,
            self.sample.deadline,
            has_risk=self.sample.problem.risk is not None,
        )
        self._add_optimality_cuts(found, is_decision=True)
        return found

    def visit(self, point: Array, is_decision: bool = True) -> Evaluation:
        """Evaluate a point and add its cuts.

        Without `is_decision`, the point may violate the first stage's constraints. It then gives
        optimality cuts only, and never becomes `best`.
        """
        self._count_iteration()
        found = self.sample.at(point)
        if found.value < math.inf:
            self._add_optimality_cuts(found, is_decision)
        elif is_decision:
            cuts = self.feasible_set.exclude(point, self.sample.infeasible_at(point))
            self.master.add_feasibility_cuts(cuts)
        return found

    def _count_iteration(self) -> None:
        self._iterations += 1
        in_budget = self._iterations == 1 or self.sample.spent + len(self.sample) <= self._budget
        if not in_budget or self._stalled >= _STALLED or self._iterations > _MOST_ITERATIONS:
            raise Exhausted

    def _add_optimality_cuts(self, found: Evaluation, is_decision: bool) -> None:
        values, slopes = self._aggregation.cuts(found)
        if self.sample.problem.unproved:
            excess = self.master.heights(found.point) - values
            if excess.max() > BROKEN_CUT * (1 + np.abs(values).max()):
                raise NotConvex
        added = self.master.add_optimality_cuts(found.point, values, slopes)
        if isinstance(self._aggregation, UnderRisk):
            added += self.master.add_risk_cut(found.point, *self._aggregation.risk_cut(found))
        if not is_decision:
            return
        better = self.best is None or found.value < self.best.value
        if better and self.first.is_integral(found.point):
            self.best = found
        self._stalled = 0 if better or added else self._stalled + 1
        if self.best is not None:
            self._observe(self.best.point, self.best.value)

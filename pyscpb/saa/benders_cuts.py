"""The generation of Benders cuts (Benders, 1962). Every cut enters the master problem here.

An evaluation of all scenarios at a point gives an optimality cut for each group of scenarios, or
feasibility cuts if a scenario is infeasible.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.master import Master, master_for
from pyscpb.saa.sample_average import Evaluation, Observer, SampleAverage

BROKEN_CUT = 1e-5  # relative; a convex function never lies this far below its tangents
_GROUPS_PER_VARIABLE, _MOST_GROUPS = 20, 2048  # past these the master costs more than it saves
_MOST_GROUPS_WITH_INTEGERS = 32  # branch and cut solves the master thousands of times
_STALLED = 5  # iterations in a row that give neither a cut nor a better decision
_MOST_ITERATIONS = 5000


class NotConvex(Exception):
    """A value lies below another point's cut."""


class Exhausted(Exception):
    """The budget has no room for another iteration, or the iterations have stopped helping."""


class BendersCuts:
    """Evaluates points, adds their cuts to `master`, and keeps the `best` integral decision."""

    master: Master

    def __init__(
        self, sample: SampleAverage, feasible_set: FeasibleSet, budget: float, observe: Observer
    ) -> None:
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
        self._grouping = self._groups_for(found)
        groups = self._grouping.shape[0]
        self.master = master_for(self.feasible_set.stage, groups, self.sample.deadline)
        self._add_optimality_cuts(found, is_decision=True)
        return found

    def visit(self, point: Array, is_decision: bool = True) -> Evaluation:
        """Add the cuts at a point. Without `is_decision` it may lie outside the first stage."""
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

    def _groups_for(self, found: Evaluation) -> sp.csr_array:
        """Group scenarios of similar cost. Row g of the matrix aggregates the cuts of group g."""
        count, variables = found.slopes.shape
        # Scenarios with the same slope gain nothing from cuts of their own.
        distinct = len(np.unique((found.slopes @ np.sqrt(2 + np.arange(variables))).round(9)))
        groups = min(count, _MOST_GROUPS, _GROUPS_PER_VARIABLE * variables, max(2 * distinct, 16))
        if len(self.first.integers):
            groups = min(groups, _MOST_GROUPS_WITH_INTEGERS)
        member = np.empty(count, dtype=int)
        member[np.argsort(found.values, kind="stable")] = np.arange(count) * groups // count
        weights = (groups * self.sample.weights, (member, np.arange(count)))
        return sp.csr_array(weights, shape=(groups, count))

    def _add_optimality_cuts(self, found: Evaluation, is_decision: bool) -> None:
        values, slopes = self._grouping @ found.values, self._grouping @ found.slopes
        if self.sample.problem.unproved:
            excess = self.master.heights(found.point) - values
            if excess.max() > BROKEN_CUT * (1 + np.abs(values).max()):
                raise NotConvex
        added = self.master.add_optimality_cuts(found.point, values, slopes)
        if not is_decision:
            return
        integers = found.point[self.first.integers]
        better = self.best is None or found.value < self.best.value
        if better and (integers == integers.round()).all():
            self.best = found
        self._stalled = 0 if better or added else self._stalled + 1
        if self.best is not None:
            self._observe(self.best)

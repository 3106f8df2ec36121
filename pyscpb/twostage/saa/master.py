"""The master problem: the first stage, with cuts in place of the recourse function."""

from __future__ import annotations

import math

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import NO_GROUP, CutPool, FeasibilityCuts, Slopes
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import rates_at, solve_deterministic, within
from pyscpb.solvers.linear import highs
from pyscpb.solvers.oracle import Failure

_IDLE_LIMIT = 8  # iterations that a cut may stay slack before it is dropped
_IDLE_IN_A_TREE = 14  # branching comes back to cuts, and splits more nodes without them
# A dual within HiGHS's tolerance of 0 still counts on a row with such a slope, so from then on
# each answer is checked.
_STEEP = 2.0**18
_NEW = 1e-10  # relative; a cut that rises less above the others adds nothing


class Master:
    """The master problem for any convex first stage, solved anew each time.

    It minimises the first-stage cost plus the mean of so many θ as there are `groups` of
    scenarios. `ties` are further rows over the decision and θ, each at most 0. CVaR with cuts by
    block uses them, to keep one θ above the excess of the others' sum over its threshold.

    A master that `has_risk` has a measure without an extensive form in place of that mean. One more
    variable t stands for it, and `add_risk_cut` bounds t by the θ.
    """

    keeps_dropped_cuts = False  # for `recall`, as branching wants; it also drops them later

    def __init__(
        self, first: Stage, groups: int, ties: Entries, deadline: Deadline, has_risk: bool
    ) -> None:
        self._count, self._groups, self.deadline = first.variables, groups, deadline
        costs = np.append(np.zeros(groups), 1.0) if has_risk else np.full(groups, 1 / groups)
        self._stage = first.with_variables(costs, -np.inf, np.inf)
        if count := len(np.unique(ties.row)):
            self._stage = self._stage.with_rows(ties, np.full(count, -np.inf), np.zeros(count))
        self.cuts = CutPool.empty(first.variables)
        self._risk_cuts = np.zeros((0, first.variables + groups + 1))  # the slopes, then the limit

    def heights(self, point: Array) -> Array:
        """Return the highest cut of each group at a point."""
        return self.cuts.heights(point, self._groups)

    def add_optimality_cuts(self, point: Array, values: Array, slopes: Slopes) -> int:
        """Add each group's cut with this value and slope at a point. Return how many are new."""
        new = np.flatnonzero(values > self.heights(point) + _NEW * (1 + np.abs(values)))
        self.add(CutPool(slopes[new], slopes[new] @ point - values[new], new))
        return len(new)

    def add_risk_cut(self, point: Array, slopes: Array, limit: float) -> bool:
        """Add the cut `slopes @ (x, θ) - t <= limit` if it raises t at a point, and tell if so."""
        columns = np.append(point, self.heights(point))
        value = slopes @ columns - limit
        known = (self._risk_cuts @ np.append(columns, -1.0)).max(initial=-np.inf)
        if value <= known + _NEW * (1 + abs(value)):
            return False
        self._risk_cuts = np.vstack([self._risk_cuts, np.append(slopes, limit)])
        self._add_row(Entries.of(np.append(slopes, -1.0)[None]), limit)
        return True

    def add_feasibility_cuts(self, cuts: FeasibilityCuts) -> None:
        self.add(CutPool(cuts.slopes, cuts.limits, np.full(len(cuts), NO_GROUP)))

    def solve(self, lower: Array, upper: Array) -> Optimum:
        """Solve within these bounds on the decision, with integrality relaxed."""
        stage = self._as_stage(lower, upper)
        found = solve_deterministic(stage, self.deadline)
        self._last = stage, found
        return Optimum(found.value, found.bound, found.point[: self._count])

    def reduced_costs(self) -> Array:
        """Return the reduced costs of the last solve, or 0 where they are not known."""
        return np.zeros(self._count)

    def duals(self) -> Array:
        """Return the duals of the last solve, which begin with those of the first stage's rows."""
        return self._last[1].duals

    def first_stage_duals(self, first: Stage) -> Array:
        """Return the last solve's duals of the rows of `first`, and then its reduced costs."""
        return rates_at(*self._last, first)

    def drop_slack_cuts(self) -> None:
        """Drop the cuts that have long been slack. Only `LinearMaster` has any to drop."""

    def recall(self, point: Array, least: float) -> bool:
        """Take dropped cuts back, if they raise the value at a point by more than `least`."""
        return False

    def add(self, cuts: CutPool) -> None:
        self.cuts += cuts

    def _add_row(self, entries: Entries, limit: float) -> None:
        self._stage = self._stage.with_rows(entries, [-np.inf], [limit])

    def _as_stage(self, lower: Array, upper: Array) -> Stage:
        cuts = self.cuts
        stage = self._stage.with_rows(cuts.entries(), np.full(len(cuts), -np.inf), cuts.limits)
        return within(stage.relaxed(), lower, upper)


class LinearMaster(Master):
    """A master in one live HiGHS model, whose basis carries over from solve to solve."""

    def __init__(
        self, first: Stage, groups: int, ties: Entries, deadline: Deadline, has_risk: bool
    ) -> None:
        super().__init__(first, groups, ties, deadline, has_risk)
        options = {
            "presolve": "off",
            "simplex_dual_edge_weight_strategy": 1,
            "primal_feasibility_tolerance": 1e-8,  # within the second stage's own
        }
        self._highs = highs.load(highs.model_of(self._stage.relaxed()), options)
        self._columns = np.arange(self._count, dtype=np.int32)
        self._idle = np.zeros(0, dtype=int)
        self._in_pool = np.zeros(self._stage.rows, dtype=bool)  # which rows of HiGHS are `cuts`
        self._dropped = CutPool.empty(first.variables)
        self._steep = bool(np.abs(first.matrix.value.base).max(initial=0.0) > _STEEP)
        self._proved = True  # the last answer of HiGHS

    def solve(self, lower: Array, upper: Array) -> Optimum:
        solver = self._highs
        solver.changeColsBounds(self._count, self._columns, lower, upper)
        try:
            status = highs.run(solver, self.deadline)
        except Failure:  # a new solver, or other units, may still succeed
            self._proved = False
            return super().solve(lower, upper)
        self._proved = not self._steep or (status == highs.OPTIMAL and self._proves(lower, upper))
        if not self._proved:
            return super().solve(lower, upper)
        if status != highs.OPTIMAL:
            value = math.inf if status == highs.INFEASIBLE else -math.inf
            return Optimum(value, value, np.zeros(0))
        solution = solver.getSolution()
        self._idle[np.array(solution.row_dual)[self._in_pool] != 0] = 0
        value = solver.getObjectiveValue() + float(self._stage.constant.base[0])
        return Optimum(value, value, np.array(solution.col_value[: self._count]).clip(lower, upper))

    def _proves(self, lower: Array, upper: Array) -> bool:
        """Tell whether the duals of the last solve prove its value to be the least."""
        check, solution = Check(self._as_stage(lower, upper)), self._highs.getSolution()
        findings = check.at(np.array(solution.col_value))
        duals = np.array(solution.row_dual)[np.argsort(self._in_pool, kind="stable")]
        return check.shortfall(findings, duals) <= findings.value_tolerance

    def reduced_costs(self) -> Array:
        if not self._proved:
            return super().reduced_costs()
        return np.array(self._highs.getSolution().col_dual[: self._count])

    def duals(self) -> Array:
        return np.array(self._highs.getSolution().row_dual) if self._proved else super().duals()

    def first_stage_duals(self, first: Stage) -> Array:
        if not self._proved:
            return super().first_stage_duals(first)
        return np.append(self.duals()[: first.rows], self.reduced_costs()[: first.variables])

    def recall(self, point: Array, least: float) -> bool:
        dropped = self._dropped
        rises = dropped.values(point) - self.heights(point)[dropped.group]
        rising = np.flatnonzero(rises > 0)
        rising = rising[np.argsort(-rises[rising], kind="stable")]
        best = rising[np.unique(dropped.group[rising], return_index=True)[1]]
        if rises[best].sum() <= least * self._groups:
            return False
        self.add(dropped[best])
        self._dropped = dropped[np.delete(np.arange(len(dropped)), best)]
        return True

    def drop_slack_cuts(self) -> None:
        self._idle += 1
        limit = _IDLE_IN_A_TREE if self.keeps_dropped_cuts else _IDLE_LIMIT
        stale = (self._idle > limit) & (self.cuts.group != NO_GROUP)
        if 4 * stale.sum() <= len(stale) or self._highs.getModelStatus() != highs.OPTIMAL:
            return
        # Only a basic row can go without spoiling the basis.
        basic = self._highs.getBasicVariables()[1]
        rows = np.flatnonzero(self._in_pool).astype(np.int32)
        stale &= np.isin(rows, -1 - basic)
        stale &= np.isin(self.cuts.group, self.cuts.group[~stale])  # no θ is left without a cut
        rows = rows[stale]
        self._in_pool = np.delete(self._in_pool, rows)
        self._highs.deleteRows(len(rows), rows)
        if self.keeps_dropped_cuts:
            self._dropped += self.cuts[stale]
        self.cuts, self._idle = self.cuts[~stale], self._idle[~stale]

    def add(self, cuts: CutPool) -> None:
        super().add(cuts)
        self._idle = np.concatenate([self._idle, np.zeros(len(cuts), dtype=int)])
        self._load_rows(cuts.entries(), cuts.limits, in_pool=True)

    def _add_row(self, entries: Entries, limit: float) -> None:
        super()._add_row(entries, limit)
        self._load_rows(entries, np.array([limit]), in_pool=False)

    def _load_rows(self, entries: Entries, limits: Array, in_pool: bool) -> None:
        count = len(limits)
        self._steep |= bool(np.abs(entries.value.base).max(initial=0.0) > _STEEP)
        self._in_pool = np.append(self._in_pool, np.full(count, in_pool))
        lower = np.full(count, -np.inf)
        starts = entries.row.searchsorted(np.arange(count)).astype(np.int32)
        columns, values = entries.column.astype(np.int32), entries.value.base
        highs.accepted(
            self._highs.addRows(count, lower, limits, len(entries), starts, columns, values)
        )


def master_for(
    first: Stage, groups: int, ties: Entries, deadline: Deadline, has_risk: bool = False
) -> Master:
    """Return the master problem that suits the first stage."""
    kind = LinearMaster if first.kind == "linear" else Master
    return kind(first, groups, ties, deadline, has_risk)

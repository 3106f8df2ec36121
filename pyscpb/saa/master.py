"""The first stage plus a cut model of each group of scenarios."""

from __future__ import annotations

import math

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.solvers.deterministic import Optimum, solve_deterministic, within
from pyscpb.solvers.linear import highs
from pyscpb.stage.affine import Entries
from pyscpb.stage.stage import Stage

_IDLE_LIMIT = 8  # rounds that a cut may stay slack before it is dropped
_NEW = 1e-10  # relative; a cut that rises less above the model adds nothing


class Master:
    """Minimises the first-stage cost plus the mean of one θ for each group.

    Row k says `slopes[k] @ x - θ[group[k]] <= limits[k]`. A feasibility cut has no group.
    """

    keeps_dropped_cuts = False

    def __init__(self, first: Stage, groups: int, deadline: Deadline) -> None:
        self._count, self._groups, self._deadline = first.variables, groups, deadline
        self._stage = first.with_variables(np.full(groups, 1 / groups), -np.inf, np.inf)
        self._slopes, self._limits = np.zeros((0, first.variables)), np.zeros(0)
        self._group = np.zeros(0, dtype=int)

    def heights(self, point: Array) -> Array:
        """Each group's model at a point."""
        heights = np.full(self._groups + 1, -np.inf)
        np.maximum.at(heights, self._group, self._slopes @ point - self._limits)
        return heights[:-1]

    def add_tangents(self, point: Array, values: Array, slopes: Array) -> int:
        """Returns how many of them rise above the model."""
        new = np.flatnonzero(values > self.heights(point) + _NEW * (1 + np.abs(values)))
        self._add(slopes[new], slopes[new] @ point - values[new], new)
        return len(new)

    def add_feasibility(self, cuts: FeasibilityCuts) -> None:
        self._add(cuts.slopes, cuts.limits, np.full(len(cuts), -1))

    def solve(self, lower: Array, upper: Array) -> Optimum:
        """Within these bounds, with whole numbers relaxed."""
        found = solve_deterministic(
            within(self._with_cuts().relaxed(), lower, upper), self._deadline
        )
        return Optimum(found.value, found.bound, found.point[: self._count])

    def reduced_costs(self) -> Array:
        """Of the last solve, or 0 where they are not known."""
        return np.zeros(self._count)

    def tidy(self) -> None:
        """Drop the cuts that have long been slack."""

    def recall(self, point: Array, least: float) -> bool:
        """Take dropped cuts back, if they raise the model at a point by more than `least`."""
        return False

    def _add(self, slopes: Array, limits: Array, group: Array) -> None:
        self._slopes = np.vstack([self._slopes, slopes])
        self._limits = np.concatenate([self._limits, limits])
        self._group = np.concatenate([self._group, group])

    def _rows(self, slopes: Array, group: Array) -> Entries:
        """Row by row."""
        dense = np.column_stack([slopes, np.where(group >= 0, -1.0, 0.0)])
        rows, columns = np.nonzero(dense)
        own = np.where(columns == self._count, group[rows], 0)
        return Entries.fixed(rows, columns + own, dense[rows, columns])

    def _with_cuts(self) -> Stage:
        entries = self._rows(self._slopes, self._group)
        return self._stage.with_rows(entries, np.full(len(self._limits), -np.inf), self._limits)


class LinearMaster(Master):
    """One live HiGHS model, whose basis carries over from solve to solve."""

    def __init__(self, first: Stage, groups: int, deadline: Deadline) -> None:
        super().__init__(first, groups, deadline)
        options = {
            "presolve": "off",
            "simplex_dual_edge_weight_strategy": 1,
            "primal_feasibility_tolerance": 1e-8,  # within the second stage's own
        }
        self._highs = highs.load(highs.model_of(self._stage.relaxed()), options)
        self._columns = np.arange(self._count, dtype=np.int32)
        self._idle = np.zeros(0, dtype=int)
        self._dropped: list[Array] = [self._slopes, self._limits, self._group]

    def solve(self, lower: Array, upper: Array) -> Optimum:
        solver = self._highs
        solver.changeColsBounds(self._count, self._columns, lower, upper)
        status = highs.run(solver, self._deadline)
        if status != highs.OPTIMAL:
            value = math.inf if status == highs.INFEASIBLE else -math.inf
            return Optimum(value, value, np.zeros(0))
        solution = solver.getSolution()
        self._idle[np.array(solution.row_dual[self._stage.rows :]) != 0] = 0
        value = solver.getObjectiveValue() + float(self._stage.constant.base[0])
        return Optimum(value, value, np.array(solution.col_value[: self._count]).clip(lower, upper))

    def reduced_costs(self) -> Array:
        return np.array(self._highs.getSolution().col_dual[: self._count])

    def recall(self, point: Array, least: float) -> bool:
        slopes, limits, group = self._dropped
        rises = slopes @ point - limits - self.heights(point)[group]
        rising = np.flatnonzero(rises > 0)
        rising = rising[np.argsort(-rises[rising], kind="stable")]
        best = rising[np.unique(group[rising], return_index=True)[1]]
        if rises[best].sum() <= least * self._groups:
            return False
        self._add(slopes[best], limits[best], group[best])
        self._dropped = [np.delete(part, best, axis=0) for part in self._dropped]
        return True

    def tidy(self) -> None:
        self._idle += 1
        stale = (self._idle > _IDLE_LIMIT) & (self._group >= 0)
        if 4 * stale.sum() <= len(stale) or self._highs.getModelStatus() != highs.OPTIMAL:
            return
        # Only a basic row can go without spoiling the basis.
        basic = self._highs.getBasicVariables()[1]
        stale &= np.isin(self._stage.rows + np.arange(len(stale)), -1 - basic)
        rows = (self._stage.rows + np.flatnonzero(stale)).astype(np.int32)
        self._highs.deleteRows(len(rows), rows)
        if self.keeps_dropped_cuts:
            parts = zip(self._dropped, (self._slopes, self._limits, self._group), strict=True)
            self._dropped = [np.concatenate([old, new[stale]]) for old, new in parts]
        self._slopes, self._limits = self._slopes[~stale], self._limits[~stale]
        self._group, self._idle = self._group[~stale], self._idle[~stale]

    def _add(self, slopes: Array, limits: Array, group: Array) -> None:
        super()._add(slopes, limits, group)
        self._idle = np.concatenate([self._idle, np.zeros(len(group), dtype=int)])
        rows = self._rows(slopes, group)
        starts = rows.row.searchsorted(np.arange(len(group)))
        highs.accepted(
            self._highs.addRows(
                *(len(group), np.full(len(group), -np.inf), limits, len(rows)),
                *(starts.astype(np.int32), rows.column.astype(np.int32), rows.value.base),
            )
        )


def master_for(first: Stage, groups: int, deadline: Deadline) -> Master:
    return (LinearMaster if first.kind == "linear" else Master)(first, groups, deadline)

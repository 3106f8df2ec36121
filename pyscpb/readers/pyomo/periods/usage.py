"""The periods in which the rows use each variable, and what that suggests about its own period."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.terms import Uses, with_smooth_costs_apart
from pyscpb.reformulation.problem import Problem

ElementIndices = Sequence[Sequence[Hashable]]  # the index of each element of a component

NO_PERIOD = -1
# With fewer periods, a capacity that lasts for two of them looks like a stock.
_PERIODS_TO_TELL_A_STOCK = 4


@dataclass(frozen=True)
class Spans:
    """The first and the last period in which each item is used, or `NO_PERIOD` for none."""

    first: Array
    last: Array


class Usage:
    """Which *items* each row, cost term and bound of a whole horizon uses.

    The items are the variables, followed by the random values. A row or a term belongs to the
    latest period among its items.
    """

    def __init__(self, problem: Problem) -> None:
        whole = with_smooth_costs_apart(problem.second)
        origins = problem.features.origin_marks(problem.sampler.size)
        uses = Uses.of(whole, origins.shape[0])
        self.marks = sp.csr_array(sp.hstack([uses.columns, uses.features @ origins], "csr"))
        self.rows = whole.rows
        self.equalities = np.flatnonzero(whole.row_lower.base == whole.row_upper.base)
        self.has_cost = np.zeros(self.marks.shape[1], dtype=bool)
        self.has_cost[: whole.columns] = (whole.cost.base != 0) | whole.cost.random
        self._pairs = self.marks.tocoo()

    def items_of(self, row: int) -> Array:
        return self.marks.indices[self.marks.indptr[row] : self.marks.indptr[row + 1]]

    def row_spans(self, periods: Array) -> Spans:
        """Return the earliest and the latest period among the items of each row and term."""
        return _spans(self._pairs.row, periods[self._pairs.col], self.marks.shape[0])

    def spans(self, periods: Array) -> Spans:
        """Return when each item is used, given the periods of those items that have one."""
        return self.over_uses(self.row_spans(periods).last)

    def over_uses(self, of_rows: Array) -> Spans:
        """Return for each item the least and the largest of these periods of its rows and terms."""
        return _spans(self._pairs.col, of_rows[self._pairs.row], self.marks.shape[1])


def _spans(owners: Array, periods: Array, count: int) -> Spans:
    known = periods != NO_PERIOD
    last = np.full(count, NO_PERIOD)
    np.maximum.at(last, owners[known], periods[known])
    first = last.copy()
    np.minimum.at(first, owners[known], periods[known])
    return Spans(first, last)


def positions_with_periods(labels: ElementIndices, periods: Mapping[Hashable, int]) -> list[int]:
    """Return the parts of an index whose labels are mostly periods, and not just the first."""
    found = []
    for position, column in enumerate(zip(*labels, strict=True)):
        distinct = set(column)
        inside = [periods[label] for label in distinct if label in periods]
        if 2 * len(inside) >= len(distinct) and (max(inside) > 0 or len(periods) == 1):
            found.append(position)
    return found


def time_positions(
    labels: ElementIndices, periods: Mapping[Hashable, int], first: Array, last: Array
) -> list[int]:
    """Return the parts of an index that look like time, given each element's first and last use.

    The labels of such a part are periods, and no element is used before its own. `cap[plant]` with
    plants 1 to 3 fails that test, since the first period uses all three. An index that runs to the
    end of the horizon may be used one period early, as in `stock[t + 1] <= stock[t] + inflow[t]`.
    """
    is_used = first != NO_PERIOD
    labels, first, last = list(compress(labels, is_used)), first[is_used], last[is_used]
    is_staggered = len(set(first.tolist())) > 1
    if not is_staggered and (last > first).all():  # such as capacities that take a while to build
        return []
    lateness = {}
    for position in positions_with_periods(labels, periods):
        own = indices([periods.get(index[position], NO_PERIOD) for index in labels])
        # The last level of a cyclic store also opens the first period.
        wraps = is_staggered & (own == len(periods) - 1) & (first == 0) & (last == own)
        waits = np.where(wraps, 0, first - own)[own != NO_PERIOD]
        may_lead = is_staggered and own.max() == len(periods) - 1
        if waits.min() >= -int(may_lead):
            lateness[position] = np.ptp(waits)
    # Where several parts pass, time is the one that keeps in step with the rows.
    in_step = [position for position, spread in lateness.items() if spread == 0]
    found = in_step or list(lateness)
    return _with_other_times(found, labels, periods) if len(found) == 1 else found


def _with_other_times(
    found: list[int], labels: ElementIndices, periods: Mapping[Hashable, int]
) -> list[int]:
    """Add each part that is never after the one found, or never before it, as a vintage is."""
    own = {
        position: indices([periods.get(index[position], NO_PERIOD) for index in labels])
        for position in positions_with_periods(labels, periods)
    }
    time = own[found[0]]
    return [place for place, each in own.items() if (each <= time).all() or (each >= time).all()]


def is_one_for_each_period(first: Array, last: Array, periods: int) -> bool:
    """Tell whether a component's elements each serve one period, as those of a `VarList` may."""
    is_used = first != NO_PERIOD
    covered = len(set(first[is_used].tolist()))
    reach = 1 if covered >= _PERIODS_TO_TELL_A_STOCK else 0
    return covered > max(periods / 2, 1) and bool((last - first <= reach).all())


def totals(
    usage: Usage, periods: Array, is_untimed: Array, is_at_end: Array, last: int
) -> dict[int, int]:
    """Return the untimed variables that an equality defines by later ones, each with that row.

    A variable that an earlier period uses too is no total, nor is one in the first period's rows.
    Where an equality has several, it defines those that no row ties to the start.
    """
    periods, is_total = periods.copy(), is_at_end.copy()
    found: dict[int, int] = {}
    is_anchored = _tied_to_the_start(usage, periods, is_untimed)
    while True:
        of_rows = usage.row_spans(periods).last
        of_equalities = np.full(len(of_rows), NO_PERIOD)
        of_equalities[usage.equalities] = of_rows[usage.equalities]
        # A total is first used in the one period whose equalities hold it.
        first_use, last_equality = usage.spans(periods).first, usage.over_uses(of_equalities).last
        may_be_total = is_untimed & ~is_total & (first_use > 0) & (first_use == last_equality)
        new: dict[int, int] = {}
        holds_one = usage.marks @ may_be_total.astype(float) > 0
        for row in np.flatnonzero(holds_one & (of_equalities > 0)).tolist():
            items = usage.items_of(row)
            chosen = items[may_be_total[items]]
            if (~is_anchored[chosen]).any() or is_total[items].any():
                chosen = chosen[~is_anchored[chosen]]
            new |= dict.fromkeys(chosen.tolist(), row)
        if not new:
            return found
        found |= new
        is_total[list(new)], periods[list(new)] = True, of_rows[list(new.values())]


def _tied_to_the_start(usage: Usage, periods: Array, is_untimed: Array) -> Array:
    """Mark what the first period uses, and what the rows without a period tie to that."""
    is_anchored = (periods == NO_PERIOD) & (~is_untimed | (usage.spans(periods).first == 0))
    rows = usage.marks[np.flatnonzero(usage.row_spans(periods).last[: usage.rows] == NO_PERIOD)]
    rows = (rows != 0).astype(int)
    while True:
        is_decisive = (rows @ (~is_anchored).astype(int) == 1) & (rows.sum(axis=1) > 1)
        if not is_decisive.any():
            return is_anchored
        is_anchored[rows[np.flatnonzero(is_decisive)].indices] = True


def final_values(usage: Usage, periods: Array, variables: int, last: int) -> Array:
    """Mark the untimed variables that an inequality ties to the end of the horizon alone.

    Such is a shortfall against a final target, and a bound on the total cost that is the objective.
    """
    of_rows = usage.row_spans(periods)
    in_rows = np.arange(len(of_rows.last)) < usage.rows
    latest = usage.over_uses(np.where(in_rows, of_rows.last, NO_PERIOD))
    earliest = usage.over_uses(np.where(in_rows, of_rows.first, NO_PERIOD))
    has_timed_costs = (usage.has_cost & (periods != NO_PERIOD))[:variables].any()
    is_objective = usage.has_cost & (not has_timed_costs)
    return (last > 0) & (latest.first == last) & ((earliest.first == last) | is_objective)

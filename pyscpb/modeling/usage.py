"""The periods in which a model's rows and cost terms use each variable and each random value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.stage.terms import Uses, with_smooth_costs_apart

NO_PERIOD = -1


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

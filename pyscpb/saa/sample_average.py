"""A list of scenarios that is evaluated again and again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.execution.sizes import slice_size
from pyscpb.execution.workers import Workers
from pyscpb.problem import Problem
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.saa.dual_pool import DualPool, can_lend
from pyscpb.solvers.batch.tableau import fewest_together
from pyscpb.solvers.oracle import Batch
from pyscpb.stage.functions import Functions

_MOST_TASKS = 256


@dataclass(frozen=True)
class Evaluation:
    """Every scenario at one point. `value` is the objective: +inf if one is infeasible."""

    point: Array
    value: float
    first_cost: float
    values: Array
    slopes: Array

    @property
    def totals(self) -> Array:
        return self.first_cost + self.values


class SampleAverage:
    """Each scenario starts from its own last basis. With `workers`, a pass is cut into tasks."""

    def __init__(
        self,
        problem: Problem,
        features: Array,
        deadline: Deadline,
        weights: Array | None = None,
        workers: Workers | None = None,
        oracle: SecondStage | None = None,
    ) -> None:
        self.problem, self.features, self.deadline = problem, features, deadline
        self.weights = np.full(len(features), 1 / len(features)) if weights is None else weights
        self.spent = 0
        self._workers, self._first = workers, Functions(problem.first)
        self.starts: list[Any] = [None] * len(features)
        self._last: Evaluation | None = None
        second = problem.second
        lends = can_lend(second, problem.force_ipopt) and len(self) < fewest_together(second)
        self.pool = DualPool(second) if lends else None
        self._oracle = oracle or SecondStage(problem, deadline)

    def __len__(self) -> int:
        return len(self.features)

    def at(self, point: Array) -> Evaluation:
        if self._last is not None and np.array_equal(point, self._last.point):
            return self._last
        size = max(slice_size(self.problem), len(self) // _MOST_TASKS)
        if self._workers is None or len(self) <= size:
            batches = [self._oracle.solve_many(point, self.features, self.starts)]
        else:
            spans = [slice(first, first + size) for first in range(0, len(self), size)]
            tasks = [(point, self.features[span], self.starts[span]) for span in spans]
            batches = list(self._workers.map(_solve_chunk, self.problem, self.deadline, tasks))
        self.spent += len(self)
        self.starts = [start for batch in batches for start in batch.starts or ()]
        values = np.concatenate([batch.values for batch in batches])
        slopes = np.concatenate([np.asarray(batch.subgradients) for batch in batches])
        if self.pool is not None:
            duals = np.concatenate([np.asarray(batch.duals) for batch in batches])
            self.pool.add(point, self.features, values, duals)
        cost = self._first.cost(point)[0]
        self._last = Evaluation(point, cost + float(self.weights @ values), cost, values, slopes)
        return self._last

    def keep(self, chosen: Array) -> None:
        """Go on with these scenarios alone."""
        self.features, self.weights = self.features[chosen], self.weights[chosen]
        self.weights = self.weights / self.weights.sum()
        self.starts = [start for start, kept in zip(self.starts, chosen, strict=True) if kept]
        self._last = None


def _solve_chunk(
    problem: Problem, deadline: Deadline, point: Array, features: Array, starts: list[Any]
) -> Batch:
    return SecondStage(problem, deadline).solve_many(point, features, starts)

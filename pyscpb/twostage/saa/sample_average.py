"""The objective of an SAA problem: the total cost, averaged over one set of scenarios."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.crew import Crew
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.recourse.sizes import slice_size
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.mean_cvar import threshold
from pyscpb.reformulation.risk.measure import outcome_weights
from pyscpb.runtime.workers import Workers
from pyscpb.solvers.oracle import Batch
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.uncertainty.sampler import ScenarioSet

_MOST_TASKS = 256  # of one evaluation; more would only add overhead


class BlockOutcomes(NamedTuple):
    """What cuts by block need of each scenario: its blocks' optimal values, and its rows' duals."""

    values: Array
    duals: Array


@dataclass(frozen=True)
class Evaluation:
    """Every scenario's second stage at one point: its optimal `values`, and their `slopes`.

    `value` is `first_cost` plus their mean, and +inf if a scenario is infeasible.
    """

    point: Array
    value: float
    first_cost: float
    values: Array
    slopes: Array
    by_block: BlockOutcomes | None = None
    variables: Array | None = None  # with integer recourse, which has these in place of slopes

    @property
    def totals(self) -> Array:
        """Each scenario's cost of both stages."""
        return self.first_cost + self.values


Observer = Callable[[Array, float], None]  # hears of the best decision so far, and of its value


def unobserved(point: Array, value: float) -> None:
    """The observer of a solve whose progress is of no interest."""


class SampleAverage:
    """The objective of an SAA problem, which is evaluated at point after point.

    Each scenario starts from its own last basis. With `workers`, an evaluation is split into tasks.
    `spent` counts the second-stage solves, and `on_spend` hears of them as they are made. A solver
    leaves its best lower bound in `bound`, where it outlasts a deadline.
    """

    def __init__(
        self,
        problem: Problem,
        scenarios: ScenarioSet,
        deadline: Deadline,
        workers: Workers | None = None,
        oracle: SecondStage | None = None,
        on_spend: Callable[[int], None] = lambda count: None,
    ) -> None:
        self.problem, self.scenarios, self.deadline = problem, scenarios, deadline
        self.spent, self.blocks = 0, blocks_for_cuts(problem)
        self.starts: list[Any] = [None] * len(scenarios)
        self.best: Evaluation | None = None  # of the integral points that have been evaluated
        self.bound = -math.inf
        self.is_cut_short = False  # a solve has ended early, to leave time for valuing its decision
        self.tolerance = 0.0  # to which `at` solves second stages with integers
        self._workers, self._on_spend = workers, on_spend
        self._first = Functions(problem.first)
        self._last: Evaluation | None = None
        self._oracle = oracle or SecondStage(problem, deadline)

    def __len__(self) -> int:
        return len(self.scenarios)

    @property
    def features(self) -> Array:
        return self.scenarios.features

    @property
    def weights(self) -> Array:
        return self.scenarios.weights

    def at(self, point: Array) -> Evaluation:
        """Evaluate a point. Asking for the last point again costs nothing."""
        if self._last is not None and np.array_equal(point, self._last.point):
            return self._last
        if self.problem.has_integer_recourse:
            batch = self.solve_some(point, np.arange(len(self)), self.tolerance)
            return self.record(point, batch.values, batch.variables)
        batches = self._solve(point, self.features, self.starts)
        self.spend(len(self))
        self.starts = [start for batch in batches for start in batch.starts or ()]
        values = np.concatenate([batch.values for batch in batches])
        slopes = np.concatenate([np.asarray(batch.subgradients) for batch in batches])
        cost = self._first.cost(point)[0]
        value, by_block = cost + self.recourse_value(values), None
        if self.blocks is not None:
            variables = np.concatenate([np.asarray(batch.variables) for batch in batches])
            duals = np.concatenate([np.asarray(batch.duals) for batch in batches])
            costs = self.neutral_costs(point, values)
            by_block = BlockOutcomes(self.blocks.values(self.features, variables, costs), duals)
        return self._keep(Evaluation(point, value, cost, values, slopes, by_block))

    def solve_some(self, point: Array, chosen: Array, tolerance: float = 0.0) -> Batch:
        """Solve these scenarios of a stage with integers, each to within the tolerance."""
        batches = self._solve(point, self.features[chosen], [None] * len(chosen), tolerance)
        self.spend(len(chosen))
        values, variables, bounds = (
            np.concatenate([getattr(batch, part) for batch in batches])
            for part in ("values", "variables", "bounds")
        )
        return Batch(values, None, None, variables, bounds=bounds)

    def record(self, point: Array, values: Array, variables: Array | None) -> Evaluation:
        """Keep the costs of integer recourse at a point, as that point's evaluation."""
        cost, slopes = self._first.cost(point)[0], np.zeros((len(self), 0))
        value = cost + self.recourse_value(values)
        return self._keep(Evaluation(point, value, cost, values, slopes, variables=variables))

    def recourse_value(self, costs: Array) -> float:
        """Return the mean of the scenarios' recourse costs, or their `Problem.risk`."""
        if self.problem.risk is None:
            return float(self.weights @ costs)
        if not np.isfinite(costs).all():
            return math.inf
        return float(outcome_weights(self.problem.risk, costs, self.weights) @ costs)

    @property
    def least_value(self) -> float:
        """The value of the best integral point so far, or +inf."""
        return math.inf if self.best is None else self.best.value

    @cached_property
    def relaxed(self) -> SampleAverage:
        """The same scenarios in the relaxation of integer recourse. Its solves are not counted."""
        return SampleAverage(
            relaxation_of(self.problem), self.scenarios, self.deadline, self._workers
        )

    def at_best_threshold(self, point: Array) -> Evaluation:
        """Evaluate a decision, with CVaR's threshold moved to where it suits these scenarios."""
        found, aversion = self.at(point), self.problem.aversion
        if aversion is None or found.value == math.inf:
            return found
        return self.at(self.with_best_threshold(point, found.values)[0])

    def with_best_threshold(self, point: Array, costs: Array) -> tuple[Array, Array]:
        """Return the point with the threshold that suits its recourse costs, and the new costs."""
        aversion = self.problem.aversion
        if aversion is None or not np.isfinite(costs).all():
            return point, costs
        neutral = aversion.neutral_costs(point, costs)
        point = np.append(
            point[:-1], threshold(aversion.level, neutral, self.weights) / aversion.unit
        )
        return point, aversion.averse_costs(point, neutral)

    def neutral_costs(self, point: Array, costs: Array) -> Array:
        """Return the recourse costs without the share that CVaR has added to them."""
        aversion = self.problem.aversion
        return costs if aversion is None else aversion.neutral_costs(point, costs)

    def of(self, problem: Problem, scenarios: ScenarioSet | None = None) -> SampleAverage:
        """Return the average of another problem or sample, whose solves count as this one's."""
        scenarios = self.scenarios if scenarios is None else scenarios
        return SampleAverage(problem, scenarios, self.deadline, self._workers, on_spend=self.spend)

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def infeasible_at(self, point: Array) -> Array:
        """Return the features of the scenarios whose relaxation is infeasible at a point."""
        sample = self.relaxed if self.problem.has_integer_recourse else self
        return self.features[sample.at(point).values == math.inf]

    def spend(self, count: int) -> None:
        """Count so many second-stage solves."""
        self.spent += count
        self._on_spend(count)

    def condition_on(self, event: Array) -> None:
        """Go on with only the scenarios that the Boolean array marks."""
        self.scenarios = self.scenarios.given(event)
        self.starts = [start for start, kept in zip(self.starts, event, strict=True) if kept]
        self._last = None
        vars(self).pop("relaxed", None)

    def spans(self, count: int) -> list[slice]:
        """Split so many scenarios into tasks."""
        size = max(slice_size(self.problem), count // _MOST_TASKS)
        if self._workers is None or count <= size:
            return [slice(None)]
        return [slice(first, first + size) for first in range(0, count, size)]

    def map(self, task: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> list[Any]:
        """Run tasks on the problem, by the workers if there are any."""
        if self._workers is None:
            return [task(self.problem, self.deadline, *arguments) for arguments in tasks]
        return list(self._workers.map(task, self.problem, self.deadline, tasks))

    def crew(self, makers: Sequence[Callable[[], Any]]) -> Crew:
        """Make objects that keep a part of the scenarios each, on the workers if there are any."""
        if self._workers is None:
            return Crew(makers)
        is_large = len(self) * self.problem.second.size >= self.problem.tuning.cluster_form
        return self._workers.crew(makers, self.deadline, is_large)

    def _keep(self, found: Evaluation) -> Evaluation:
        self._last = found
        if found.value < self.least_value and self.problem.first.is_integral(found.point):
            self.best = found
        return found

    def _solve(
        self, point: Array, features: Array, starts: list[Any], tolerance: float = 0.0
    ) -> list[Batch]:
        spans, in_full = self.spans(len(features)), self.blocks is not None
        if len(spans) == 1:
            return [self._oracle.solve_many(point, features, starts, in_full, tolerance)]
        tasks = [(point, features[span], starts[span], in_full, tolerance) for span in spans]
        return self.map(_solve_slice, tasks)


def _solve_slice(problem: Problem, deadline: Deadline, *arguments: Any) -> Batch:
    return SecondStage(problem, deadline).solve_many(*arguments)

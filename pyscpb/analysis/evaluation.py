"""The objective of a decision, and the difference between two."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pyscpb.arrays import Array
from pyscpb.errors import InfeasibleError
from pyscpb.execution.workers import Workers
from pyscpb.feasibility.explanation import check_decision, conflict
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.results.result import Estimate
from pyscpb.seeds import Purpose
from pyscpb.statistics.costs import Costs, Valuer, cost_of, sample_costs
from pyscpb.statistics.intervals import summarise
from pyscpb.transforms.risk import adjusted
from pyscpb.transforms.scaling import scaled


@dataclass(frozen=True)
class Judge:
    """Values decisions on the same scenarios, which no solve ever sees."""

    problem: Problem  # scaled
    options: Options
    samples: int
    workers: Workers

    def values(self, valuer: Valuer) -> Costs:
        seed = (self.options.seed, Purpose.EVALUATE)
        return sample_costs(self.workers, self.problem, valuer, seed, self.samples)

    def costs(
        self, decision: Array, conditional: bool = False, name: str = "The decision"
    ) -> Costs:
        """Under the risk, if there is one."""
        point = decision / self.problem.units
        check_decision(self.problem, point)
        costs = self.values(cost_of(point))
        infeasible = np.isinf(costs.values)
        if len(costs.witnesses) and (infeasible.all() or not conditional):
            share = np.average(infeasible, weights=costs.weights)
            raise InfeasibleError(
                f"{name} is infeasible in {100 * share:.3g}% of scenarios: "
                f"{conflict(self.problem, point, costs.witnesses[0])}. Add a shortage variable with "
                "a penalty, or pass conditional=True for the mean over the other scenarios."
            )
        values = adjusted(self.options.risk, costs.values, costs.weights)
        return Costs(values, costs.weights, costs.witnesses)

    def estimate(self, values: Array, weights: Array | None, sign: float) -> Estimate:
        confidence = self.options.confidence
        summary = summarise(values, weights, confidence)
        return summary.for_user(sign * self.problem.objective_unit, confidence)


@contextmanager
def judging(original: Problem, options: Options, samples: int) -> Iterator[Judge]:
    problem = scaled(original).problem
    with Workers(problem, options.workers, options.executor) as workers:
        yield Judge(problem, options, samples, workers)


def evaluate(judge: Judge, decision: Array, conditional: bool) -> Estimate:
    costs = judge.costs(decision, conditional)
    return judge.estimate(costs.values, costs.weights, judge.problem.sign)


def compare(judge: Judge, first: Array, second: Array, conditional: bool) -> Estimate:
    one = judge.costs(first, conditional, "The first decision")
    other = judge.costs(second, conditional, "The second decision")
    with np.errstate(invalid="ignore"):
        return judge.estimate(one.values - other.values, one.weights, judge.problem.sign)

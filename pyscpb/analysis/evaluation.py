"""The objective of a decision, and the difference between two."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.checks import integer
from pyscpb.common.seeds import Purpose
from pyscpb.errors import InfeasibleError, LimitError, warn
from pyscpb.execution.workers import Workers
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.rare_events.knowledge import KnownEvents
from pyscpb.rare_events.search import find_rare_events
from pyscpb.recourse.decisions import check_decision
from pyscpb.recourse.diagnosis import conflict
from pyscpb.recourse.pilot import prepared
from pyscpb.results.result import Estimate
from pyscpb.sampling.proposal import TRUE_LAW, Proposal
from pyscpb.statistics.estimation import MOST_SAMPLES, Costs, Valuer, cost_of, sample_costs
from pyscpb.statistics.importance import size_for_estimate
from pyscpb.transforms.risk import adjusted


@dataclass(frozen=True)
class Judge:
    """Values decisions on the same scenarios, which no solve ever sees."""

    problem: Problem  # scaled
    options: Options
    samples: int
    workers: Workers
    proposal: Proposal = TRUE_LAW

    def seeking_rare_events(self, *decisions: Array) -> Judge:
        """Return the judge that draws the rare events which matter at any of these decisions."""
        problem, options = self.problem, self.options
        count = problem.sampler.scenario_count
        if count is not None and count <= self.samples:
            return self
        known = KnownEvents(problem.sampler)
        for number, decision in enumerate(decisions):
            point = check_decision(problem, problem.point_at(decision))
            seed = (options.seed, Purpose.EVALUATE, Purpose.PILOT, number)
            known.add(point, find_rare_events(problem, known.axes, point, options.risk, seed))
        samples = max(self.samples, size_for_estimate(problem, known.proposal, options.risk))
        return replace(self, samples=samples, proposal=known.proposal)

    def values(self, valuer: Valuer) -> Costs:
        seed = (self.options.seed, Purpose.EVALUATE)
        return sample_costs(
            self.workers, self.problem, valuer, seed, self.samples, proposal=self.proposal
        )

    def costs(
        self, decision: Array, conditional: bool = False, name: str = "The decision"
    ) -> Costs:
        point = check_decision(self.problem, self.problem.point_at(decision))
        costs = self.values(cost_of(point))
        infeasible = np.isinf(costs.values)
        if len(costs.infeasible) and (infeasible.all() or not conditional):
            share = np.average(infeasible, weights=costs.weights)
            raise InfeasibleError(
                f"{name} is infeasible in {100 * share:.3g}% of scenarios: "
                f"{conflict(self.problem, point, costs.infeasible[0])}. Add a shortage variable "
                "with a penalty, or pass conditional=True for the mean over the other scenarios."
            )
        return costs

    def estimate(self, values: Array, costs: Costs, sign: float) -> Estimate:
        """Estimate the mean of `values`, which belong to the same scenarios as `costs`."""
        confidence = self.options.confidence
        summary = costs.summary(values, confidence)
        if not costs.shows_tail(self.options.risk):
            summary = replace(summary, margin=math.inf)
            warn(
                f"{summary.samples:,} samples hold too few scenarios beyond CVaR's level for an "
                "interval. Ask for more samples, or for a lower level."
            )
        return summary.for_user(sign * self.problem.objective_unit, confidence)


@contextmanager
def judging(original: Problem, options: Options, samples: int) -> Iterator[Judge]:
    samples = integer("samples", samples)
    if samples > MOST_SAMPLES:
        raise LimitError(
            f"{samples:,} samples are more than the limit of {MOST_SAMPLES:,}. Average several "
            "calls with different seeds."
        )
    problem = prepared(original)
    with Workers(problem, options.workers, options.executor) as workers:
        yield Judge(problem, options, samples, workers)


def evaluate(judge: Judge, decision: Array, conditional: bool) -> Estimate:
    judge = judge.seeking_rare_events(decision)
    costs = judge.costs(decision, conditional)
    values = adjusted(judge.options.risk, costs.values, costs.weights)
    return judge.estimate(values, costs, judge.problem.sign)


def compare(judge: Judge, first: Array, second: Array, conditional: bool) -> Estimate:
    judge = judge.seeking_rare_events(first, second)
    one = judge.costs(first, conditional, "The first decision")
    other = judge.costs(second, conditional, "The second decision")
    both = np.isfinite(one.values) & np.isfinite(other.values)
    if not both.any():
        raise InfeasibleError("There is no scenario in which both decisions are feasible.")
    ours, theirs = (
        adjusted(judge.options.risk, np.where(both, costs.values, np.inf), costs.weights)
        for costs in (one, other)
    )
    with np.errstate(invalid="ignore"):
        return judge.estimate(ours - theirs, one, judge.problem.sign)

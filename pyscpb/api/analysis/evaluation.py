"""The objective or another figure of a decision, and the difference between two decisions."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.api.analysis.plans import Given, Plan, plan_of
from pyscpb.core.arrays import Array
from pyscpb.core.checks import integer
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import InfeasibleError, LimitError, listed, warn
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.indicators import Indicators
from pyscpb.recourse.feasibility.diagnosis import conflict
from pyscpb.recourse.preparation import well_scaled
from pyscpb.recourse.rare_events.search import KnownEvents, find_rare_events
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.big_m import with_second_stage_shrunk
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk import WorstCase, adjusted
from pyscpb.reformulation.scaling import Scaled
from pyscpb.results.record import Estimate
from pyscpb.runtime.options import Options
from pyscpb.runtime.workers import Workers
from pyscpb.statistics.evaluator import MOST_SAMPLES, Costs, Valuer, sample_costs
from pyscpb.twostage.certificate.importance import size_for_estimate
from pyscpb.twostage.service_levels.figures import missed_limits
from pyscpb.twostage.service_levels.measuring import (
    level_summaries,
    outcomes_of,
    outputs_of,
    refuted,
)
from pyscpb.twostage.solve import check_risk
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal

_MOST_FIGURES = 100_000_000  # scenarios times indicators, of 8 bytes each
_SURELY = 3.0  # margins beyond a limit; the multipliers' own sample may account for fewer


class Estimates(dict[str, Estimate]):
    """Estimates by name. Those of one indexed component are also found by their index."""

    def __init__(self, indicators: Indicators, estimates: list[Estimate]) -> None:
        super().__init__(zip(indicators.names, estimates, strict=True))
        names = dict(zip(indicators.indices, indicators.names, strict=True))
        self._names = names if len(names) == len(estimates) else {}

    def __missing__(self, index: Hashable) -> Estimate:
        return self[self._names[index]]


@dataclass(frozen=True)
class Judge:
    """Values decisions on the same scenarios, which no solve ever sees."""

    original: Problem
    scaling: Scaled
    options: Options
    samples: int
    workers: Workers
    proposal: Proposal = TRUE_DISTRIBUTION
    deadline: Deadline = NEVER

    @property
    def problem(self) -> Problem:
        return self.scaling.problem

    def plan(self, given: Given) -> Plan:
        return plan_of(self.scaling, self.original, given)

    def seeking_rare_events(self, *plans: Plan) -> Judge:
        """Return the judge that draws the rare events which matter under any of these plans."""
        problem, options = self.problem, self.options
        count = problem.sampler.scenario_count
        if count is not None and count <= self.samples:
            return self
        known = KnownEvents(problem.sampler)
        for number, plan in enumerate(plans):
            seed = (options.seed, Purpose.EVALUATE, Purpose.PILOT, number)
            found = find_rare_events(
                plan.lagrangian, known.axes, plan.point, options.risk, seed, self.deadline
            )
            known.add(plan.point, found)
        samples = max(self.samples, size_for_estimate(problem, known.proposal, options.risk))
        return replace(self, samples=samples, proposal=known.proposal)

    def values(self, valuer: Valuer, problem: Problem | None = None, outputs: int = 0) -> Costs:
        if self.samples * outputs > _MOST_FIGURES:
            raise LimitError(
                f"{self.samples:,} samples of {outputs:,} figures are more than the limit of "
                f"{_MOST_FIGURES:,} together. Ask for fewer of either."
            )
        seed, problem = (self.options.seed, Purpose.EVALUATE), problem or self.problem
        return sample_costs(
            self.workers, problem, valuer, seed, self.samples, self.deadline, self.proposal, outputs
        )

    def costs(
        self,
        plan: Plan,
        conditional: bool = False,
        name: str = "The decision",
        indicators: Indicators | None = None,
    ) -> Costs:
        if plan.policy is None or indicators is not None:
            costs = self.values(plan.valuer(indicators), plan.problem, len(indicators or ()))
        else:
            costs = self.values(
                outcomes_of(plan.point, plan.policy), plan.problem, outputs_of(plan.problem)
            )
        infeasible = np.isinf(costs.values)
        if len(costs.infeasible) and (infeasible.all() or not conditional):
            share = np.average(infeasible, weights=costs.weights)
            raise InfeasibleError(
                f"{name} is infeasible in {100 * share:.3g}% of scenarios: "
                f"{conflict(plan.problem, plan.point, costs.infeasible[0])}. Add a "
                "shortage variable "
                "with a penalty, or pass conditional=True for the mean over the other scenarios."
            )
        if plan.policy is not None and indicators is None:
            levels = level_summaries(plan.problem, costs, self.options.confidence)
            means, margins = np.array([(each.mean, each.margin) for each in levels]).T
            if (missed := refuted(plan.problem, means, _SURELY * margins)).any():
                warn(f"{name} misses a limit: {missed_limits(plan.problem, levels, missed, 'is')}.")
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

    def figures(self, costs: Costs, indicators: Indicators, first: int = 0) -> list[Estimate]:
        """Estimate the means of the outputs from `first` on, each where it is defined."""
        confidence, outputs = self.options.confidence, np.asarray(costs.outputs)[..., first:]
        undefined = ~np.isfinite(outputs) & np.isfinite(costs.values)[..., None]
        if names := [
            indicators.names[first + k]
            for k in np.flatnonzero(undefined.reshape(-1, outputs.shape[-1]).any(axis=0))
        ]:
            warn(
                f"{listed(names)} is undefined in some scenarios, such as by a division "
                "by 0. Its mean leaves them out."
            )
        summaries = (costs.of_output(outputs[..., k], confidence) for k in range(outputs.shape[-1]))
        return [summary.for_user(1.0, confidence) for summary in summaries]


@contextmanager
def judging(original: Problem, options: Options, samples: int) -> Iterator[Judge]:
    samples = integer("samples", samples)
    if samples > MOST_SAMPLES:
        raise LimitError(
            f"{samples:,} samples are more than the limit of {MOST_SAMPLES:,}. Average several "
            "calls with different seeds."
        )
    check_risk(original, options.risk)
    if isinstance(options.risk, WorstCase):
        samples = max(samples, original.sampler.scenario_count or 0)
    scaling = well_scaled(original)
    scaling = replace(scaling, problem=with_second_stage_shrunk(scaling.problem))
    with Workers(
        options.workers, options.executor, capabilities_of(scaling.problem).releases_gil
    ) as workers:
        yield Judge(original, scaling, options, samples, workers)


def evaluate(judge: Judge, given: Given, conditional: bool) -> Estimate:
    judge = judge.seeking_rare_events(plan := judge.plan(given))
    costs = judge.costs(plan, conditional)
    values = adjusted(judge.options.risk, costs.values, costs.weights)
    return judge.estimate(values, costs, judge.problem.sign)


def evaluate_indicators(
    judge: Judge, given: Given, conditional: bool, indicators: Indicators
) -> Estimates:
    judge = judge.seeking_rare_events(plan := judge.plan(given))
    return Estimates(
        indicators, judge.figures(judge.costs(plan, conditional, indicators=indicators), indicators)
    )


def compare(judge: Judge, first: Given, second: Given, conditional: bool) -> Estimate:
    judge = judge.seeking_rare_events(*(plans := (judge.plan(first), judge.plan(second))))
    one = judge.costs(plans[0], conditional, "The first decision")
    other = judge.costs(plans[1], conditional, "The second decision")
    both = np.isfinite(one.values) & np.isfinite(other.values)
    if not both.any():
        raise InfeasibleError("There is no scenario in which both decisions are feasible.")
    ours, theirs = (
        adjusted(judge.options.risk, np.where(both, costs.values, np.inf), costs.weights)
        for costs in (one, other)
    )
    with np.errstate(invalid="ignore"):
        return judge.estimate(ours - theirs, one, judge.problem.sign)

"""The objective of a run's decision: how many scenarios it takes, and its estimate on them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyscpb.core.arrays import Array, power_above, power_below
from pyscpb.core.records import storable
from pyscpb.core.seeds import Seed
from pyscpb.recourse.integer import has_large_trees
from pyscpb.recourse.relaxation import relaxation_has_costs
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import form_of
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.evaluator import Evaluator
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.certificate.importance import size_for_estimate
from pyscpb.twostage.certificate.replications import TREE_GAP
from pyscpb.twostage.context import Context
from pyscpb.twostage.decision import FixedDecision, infeasible_scenarios
from pyscpb.twostage.saa.routes import integer_sample, is_enumerable
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION

_FEWEST = 1024  # scenarios; they miss a 1-in-200 event once in 170 runs
_BESIDE_BRANCHING = 8  # first samples; the interval of so many takes far less than one search
_WIDE = 0.02  # of the objective; an interval that is wider, also than the gap, says too little
_FEWEST_IN_TIME = 64  # scenarios of integer recourse, however short the time limit
_LIMIT_SHARE = 0.25  # of a time limit, that the objective of integer recourse may take


@storable
@dataclass(frozen=True)
class Assessment:
    """A decision's objective on scenarios that did not shape it, and a `bound` on its gap."""

    point: Array
    objective: Summary
    percentiles: Array
    infeasible: Array  # the features of a few scenarios in which the point is infeasible
    bound: float = math.inf
    integrality: Summary | None = None  # what whole numbers cost in the second stage, if any
    risk: list[Summary] | None = None  # the mean, then any CVaR and value at risk


def fewest_scenarios(context: Context) -> int:
    """Return the size of the smallest sample on which the run estimates an objective."""
    base, beside_branching = context.base, _BESIDE_BRANCHING * integer_sample(context.problem)
    wanted = max(
        _usual_scenarios(base),
        power_below(beside_branching * min(context.pace, 1.0)),
        size_for_estimate(base, context.proposal, context.risk),
    )
    if base.has_integer_recourse and (limit := context.options.time_limit) is not None:
        wanted = min(wanted, scenarios_in(base, _LIMIT_SHARE * limit, _FEWEST_IN_TIME))
    return max(wanted, (base.sampler.scenario_count or 0) if is_enumerable(base) else 0)


def scenarios_to_sharpen(context: Context, objective: Summary) -> int:
    """Return the scenarios that would narrow a wide interval within seconds, or else 0."""
    wanted = max(_WIDE * abs(objective.mean), 2 * context.gap_test.target(objective))
    if objective.margin <= wanted or not objective.magnitude:
        return 0
    most = scenarios_in(context.base, context.base.tuning.wide_objective_seconds)
    samples = min(power_above(objective.samples * (objective.margin / wanted) ** 2), most)
    return samples if samples >= 4 * objective.samples else 0


def assessment_of(context: Context, point: Array, seed: Seed, samples: int) -> Assessment:
    """Estimate the objective as a step of the run."""
    evaluator = context.evaluator(seed, samples, context.deadline)

    def compute() -> Assessment:
        shown = 0 if context.whole is None else _usual_scenarios(context.whole)
        found = assessment_by(evaluator, context, point, shown)
        context.report("objective", found.objective.mean)
        return found

    inputs = [point, seed, samples, context.proposal]
    if has_large_trees(context.base):  # their tolerance follows the gaps
        inputs += [context.options.gap, context.options.absolute_gap]
    return context.step("objective", inputs, compute)


def assessment_by(
    evaluator: Evaluator, context: Context, point: Array, shown: int, tree_gap: float = 0.0
) -> Assessment:
    """Estimate the objective on the evaluator's scenarios.

    If means stand in for random values, the percentiles come from `shown` scenarios with all of
    the spread. Integer recourse need only be solved to the relative `tree_gap`.
    """
    base, decision = context.base, context.decision(point)
    if base.has_integer_recourse and relaxation_has_costs(base):
        costs, objective, integrality = _in_whole_numbers(context, evaluator, decision, tree_gap)
    else:
        costs, integrality = evaluator.costs(base, FixedDecision(decision)), None
        objective = costs.objective(context.risk, context.options.confidence)
    spread = costs
    if context.whole is not None:
        plain = replace(evaluator, samples=shown, proposal=TRUE_DISTRIBUTION)
        spread = plain.costs(context.whole, FixedDecision(decision))
    risk = spread.risk_figures(context.options.risk, context.options.confidence)
    infeasible = infeasible_scenarios(base, costs)
    return Assessment(
        point, objective, spread.percentiles(), infeasible, math.inf, integrality, risk
    )


def _in_whole_numbers(
    context: Context, evaluator: Evaluator, decision: Array, tree_gap: float
) -> tuple[Costs, Summary, Summary]:
    """Return the costs of integer recourse, their objective, and their excess over the relaxed.

    A large tree in a sample is not searched to its end. Both intervals are wider by that gap.
    """
    confidence, tolerance = context.options.confidence, 0.0
    relaxed = evaluator.costs(context.base, FixedDecision(decision, relaxed=True))
    rough = relaxed.summary(relaxed.values, confidence)
    if has_large_trees(context.base) and not rough.exhaustive and math.isfinite(rough.margin):
        tolerance = TREE_GAP * max(context.gap_test.target(rough), rough.margin)
    if math.isfinite(rough.mean):
        tolerance = max(tolerance, tree_gap * abs(rough.mean - context.base.constant))
    costs = evaluator.costs(context.base, FixedDecision(decision, tolerance))
    objective = costs.objective(context.risk, confidence)
    excess = costs.excess_over(relaxed, confidence)
    form = form_of(context.risk)
    weight = 1.0 if form is None else form.mean_weight + form.weight
    objective = replace(objective, margin=objective.margin + weight * tolerance)
    return costs, objective, replace(excess, margin=excess.margin + tolerance)


def _usual_scenarios(problem: Problem) -> int:
    return scenarios_in(problem, problem.tuning.objective_seconds, _FEWEST)

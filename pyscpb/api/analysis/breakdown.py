"""The parts of a result's objective, and the indicators that the user has named."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.api.analysis.evaluation import Subject, evaluating, figure_estimates
from pyscpb.api.analysis.plans import Given, plan_of, scaled_for_evaluation
from pyscpb.core.deadline import Deadline, Expired, now
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.indicators import Indicators
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result
from pyscpb.results.wording import MEAN
from pyscpb.runtime.options import Options
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.evaluator import Evaluator
from pyscpb.twostage.enclosure import enclosures
from pyscpb.twostage.saa.routes import is_enumerable

FIRST_STAGE, SECOND_STAGE, OTHER_TERMS = "first stage", "second stage", "other terms"
_SECONDS, _FEWEST, _MOST = 0.3, 256, 2048  # of the sample for the parts
_INDICATOR_SECONDS, _MOST_FOR_INDICATORS = 2.0, 16_384
_QUICK = 32  # scenarios
_PILOT_SHARE, _USUAL_SHARE = 0.3, 0.5  # of the time that is left
_NOTHING = 1e-7  # relative; a rest of the objective that is only the solvers' error


def with_breakdown(
    original: Problem,
    result: Result,
    options: Options,
    parts: Indicators,
    named: Indicators,
    deadline: Deadline,
) -> Result:
    """Add the objective by stage and by its named `parts`, and the estimates of the indicators.

    What the deadline or Ctrl-C leaves no time for is unknown.
    """
    decision = original.first_labels.completed(np.array(list(result.decision.values())))
    total = _mean_cost(result)
    first = original.sign * Functions(original.first).cost(decision)[0] + 0.0
    second = replace(total, mean=total.mean - first, low=total.low - first, high=total.high - first)
    stages = {FIRST_STAGE: Estimate(first, first, first, total.confidence), SECOND_STAGE: second}
    result = replace(result, stages=stages)
    unknown = Estimate(math.nan, -math.inf, math.inf, total.confidence)
    result = replace(result, indicators=dict.fromkeys(named.names, unknown))
    if not len(parts) + len(named) or not math.isfinite(total.mean) or not deadline.remaining:
        return result
    began, is_stopped = now(), result.status == "interrupted"
    has_rare_events = bool(result.details["rare_events"]["found"])
    own = replace(options, risk=None, executor=None if is_stopped else options.executor)
    with suppress(Expired, KeyboardInterrupt):
        scaling = scaled_for_evaluation(original, deadline.share(_PILOT_SHARE))
        given = Given(decision, result.multipliers)
        plan = plan_of(scaling, original, given, deadline.share(_PILOT_SHARE))
        with evaluating(plan.subject(), own, _QUICK) as evaluator:
            evaluator = replace(evaluator, deadline=deadline)
            if len(named):
                sizes = _INDICATOR_SECONDS, _MOST_FOR_INDICATORS
                costs = _costs(evaluator, plan.subject(named), *sizes, seeks=True)
                found = figure_estimates(costs, named, options.confidence)
                result = replace(result, indicators=dict(zip(named.names, found, strict=True)))
            if len(parts):
                subject = _as_valued(plan.subject(parts), result, options)
                costs = _costs(evaluator, subject, _SECONDS, _MOST, has_rare_events)
                result = replace(result, parts=_parts(plan.problem, costs, parts, total))
    return replace(result, seconds=result.seconds + now() - began)


def _as_valued(subject: Subject, result: Result, options: Options) -> Subject:
    """Return the subject on the upper problem of an enclosure, if that gave the objective."""
    problem, policy = subject
    for each in enclosures(problem, options):
        if each.upper.scenario_count == result.objective.samples:
            return replace(problem, sampler=each.upper), policy
    return subject


def _mean_cost(result: Result) -> Estimate:
    """Return the estimate of the plain mean, also where the objective is a risk."""
    if result.risk is not None:
        return result.risk.mean
    objective = result.objective
    if (mean := result.details.get(MEAN)) is None:
        return objective
    margin = objective.high - objective.mean  # 0 on all scenarios, and otherwise infinite
    return replace(objective, mean=mean, low=mean - margin, high=mean + margin)


def _costs(evaluator: Evaluator, subject: Subject, seconds: float, most: int, seeks: bool) -> Costs:
    """Value a sample that takes so many seconds, or a few scenarios if time is short.

    If it `seeks` rare events, the sample holds those that matter to the figures.
    """
    problem = subject[0]
    is_slow = problem.has_integer_recourse or capabilities_of(problem).long_solves
    fewest = _QUICK if is_slow else _FEWEST
    samples = min(scenarios_in(problem, seconds, fewest), most)
    if is_enumerable(problem):
        samples = problem.sampler.scenario_count or 0
    with suppress(Expired):
        usual = replace(evaluator, samples=samples, deadline=evaluator.deadline.share(_USUAL_SHARE))
        usual = usual.seeking_rare_events(subject) if seeks else usual
        evaluator = replace(evaluator, proposal=usual.proposal)
        return usual.costs(*subject)
    few = _QUICK // 8 if is_slow else _QUICK
    return replace(evaluator, samples=few).costs(*subject)


def _parts(
    problem: Problem, costs: Costs, parts: Indicators, total: Estimate
) -> dict[str, Estimate]:
    """Estimate the objective's parts, with the better known `total` as a control variate.

    The regression coefficients of the parts sum to 1, and so the parts sum to the objective.
    """
    confidence = total.confidence
    feasible = np.isfinite(costs.values)
    if not feasible.any():
        return {}
    totals = np.where(feasible, problem.factor * costs.values, 0.0)
    values = np.where(feasible[..., None], np.asarray(costs.outputs), 0.0)
    rest, names = totals - values.sum(axis=-1), list(parts.names)
    if np.abs(rest).max() > _NOTHING * np.abs(values).sum(axis=-1).max():
        values = np.concatenate([values, rest[..., None]], axis=-1)
        names.append(OTHER_TERMS)
    weights = feasible * (1.0 if costs.weights is None else costs.weights)
    deviations = totals - np.average(totals, weights=weights)
    variance, found = float((weights * deviations**2).sum()), {}
    for number, name in enumerate(names):
        own = values[..., number]
        if np.ptp(own[feasible]) <= _NOTHING * np.abs(own).max():
            certain = float(own[feasible].mean()) + 0.0
            found[name] = Estimate(certain, certain, certain, confidence)
            continue
        slope = float((weights * deviations * own).sum()) / variance if variance else 0.0
        residual = costs.of_output(own - slope * totals, confidence)
        mean = residual.mean + slope * total.mean
        margin = residual.margin + (abs(slope) * (total.high - total.low) / 2 if slope else 0.0)
        found[name] = Estimate(
            mean, mean - margin, mean + margin, confidence, residual.samples, residual.infeasible
        )
    return found

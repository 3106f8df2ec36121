"""The objective or another figure of a policy, and the difference between two policies."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.api.analysis.row_error import SampledRows, on_own_rows
from pyscpb.core.arrays import Array
from pyscpb.core.checks import integer
from pyscpb.core.errors import InfeasibleError, listed, warn
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.indicators import Indicators
from pyscpb.reformulation.risk.measure import risk_adjusted
from pyscpb.results.record import Estimate
from pyscpb.runtime.options import Options
from pyscpb.runtime.workers import Workers
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.evaluator import Evaluator, Policy
from pyscpb.statistics.row_intervals import influence_of
from pyscpb.uncertainty.folds import RowScenarios
from pyscpb.uncertainty.history import History
from pyscpb.uncertainty.sampler import ScenarioSet

Subject = tuple[Any, Policy]  # a policy, after the `Problem` or `PolicyGraph` that it is for


class Estimates(dict[str, Estimate]):
    """Estimates by name. Those of one indexed component are also found by their index."""

    def __init__(self, indicators: Indicators, estimates: list[Estimate]) -> None:
        super().__init__(zip(indicators.names, estimates, strict=True))
        names = dict(zip(indicators.indices, indicators.names, strict=True))
        self._names = names if len(names) == len(estimates) else {}

    def __missing__(self, index: Hashable) -> Estimate:
        return self[self._names[index]]


@contextmanager
def evaluating(
    subject: Subject, options: Options, samples: int, scenarios: ScenarioSet | None = None
) -> Iterator[Evaluator]:
    """Open an evaluator whose scenarios no solve ever sees."""
    (model, policy), seed = subject, (options.seed, Purpose.EVALUATE)
    with Workers(options.workers, options.executor, policy.workload(model).threads_pay) as workers:
        yield Evaluator(workers, seed, integer("samples", samples), scenarios=scenarios)


def on_backtest(
    model: Any, evaluator: Evaluator, history: History
) -> tuple[Evaluator, SampledRows | None]:
    """Return the evaluator of a history's rows, and those rows if they are a sample."""
    sampled = SampledRows.on(RowScenarios.of(history), model, evaluator)
    return sampled.evaluator, sampled if history.is_sample else None


def evaluate(
    evaluator: Evaluator,
    subject: Subject,
    options: Options,
    conditional: bool,
    indicators: Indicators | None,
    backtest: History | None,
) -> Estimate | Estimates:
    """Estimate a policy's objective, or else the `indicators` that are its further figures."""
    model, risk, sampled = subject[0], options.risk, None
    if backtest is not None:
        evaluator, sampled = on_backtest(model, evaluator, backtest)
    evaluator = evaluator.seeking_rare_events(subject, risk=risk)
    costs = feasible_costs(evaluator, subject, options, conditional)
    if indicators is not None:
        figures = figure_estimates(costs, indicators, options.confidence)
        if sampled is not None:
            outputs = np.where(np.isfinite(costs.values), np.asarray(costs.outputs).T, np.inf)
            figures = [sampled.widened(*each, 1.0) for each in zip(figures, outputs, strict=True)]
        return Estimates(indicators, figures)
    values = risk_adjusted(risk, costs.controlled, costs.weights)
    found = estimate(values, costs, model.factor, options)
    if sampled is None:
        return found
    values = influence_of(risk, costs.values, sampled.rows.weights)
    return sampled.widened(found, values, model.factor, risk)


def compare(
    evaluator: Evaluator,
    first: Subject,
    second: Subject,
    options: Options,
    conditional: bool,
    backtest: History | None,
) -> Estimate:
    """Estimate the objective of one policy less that of another, on the same scenarios."""
    model, risk = first[0], options.risk

    def costs_by(own: Evaluator, conditional: bool) -> list[Costs]:
        one = feasible_costs(own, first, options, conditional, "The first")
        other = feasible_costs(own, second, options, conditional, "The second")
        if not (both := np.isfinite(one.values) & np.isfinite(other.values)).any():
            raise InfeasibleError(
                f"There is no scenario in which both {first[1].noun}s are feasible."
            )
        return [replace(each, values=np.where(both, each.values, np.inf)) for each in (one, other)]

    if backtest is None:
        evaluator, sampled = on_own_rows(model, evaluator)
    else:
        evaluator, sampled = on_backtest(model, evaluator, backtest)
    evaluator = evaluator.seeking_rare_events(first, second, risk=risk)
    pair = costs_by(evaluator, conditional)
    ours, theirs = (risk_adjusted(risk, each.controlled, each.weights) for each in pair)
    with np.errstate(invalid="ignore"):
        found = estimate(ours - theirs, pair[0], model.factor, options)
        if sampled is None:
            return found
        pair = pair if sampled.evaluator is evaluator else costs_by(sampled.evaluator, True)
        ours, theirs = (influence_of(risk, each.values, sampled.rows.weights) for each in pair)
        return sampled.widened(found, ours - theirs, model.factor, risk)


def feasible_costs(
    evaluator: Evaluator, subject: Subject, options: Options, conditional: bool, which: str = "The"
) -> Costs:
    """Return a policy's costs. An infeasible scenario is an error, unless `conditional`."""
    (model, policy), costs = subject, evaluator.costs(*subject)
    name, infeasible = f"{which} {policy.noun}", np.isinf(costs.values)
    if infeasible.all() or (infeasible.any() and not conditional):
        share = np.average(infeasible, weights=costs.weights)
        raise InfeasibleError(
            f"{name} is infeasible in {100 * share:.3g}% of scenarios: "
            f"{policy.fault(model, costs.failures[0])}. Add a shortage variable with a penalty"
            + ", or pass conditional=True for the mean over the other scenarios"
            * (not infeasible.all())
            + "."
        )
    if missed := policy.missed_limits(model, costs, options.confidence):
        warn(f"{name} misses a limit: {missed}.")
    return costs


def estimate(values: Array, costs: Costs, factor: float, options: Options) -> Estimate:
    """Estimate `factor` times the mean of `values`, which belong to the scenarios of `costs`."""
    summary = costs.summary(values, options.confidence)
    if not costs.shows_tail(options.risk):
        summary = replace(summary, margin=math.inf)
        warn(
            f"{summary.samples:,} samples hold too few scenarios beyond CVaR's level for an "
            "interval. Ask for more samples, or for a lower level."
        )
    return summary.for_user(factor, options.confidence)


def figure_estimates(costs: Costs, indicators: Indicators, confidence: float) -> list[Estimate]:
    """Estimate the mean of each further figure, over the scenarios in which it is defined."""
    figures = np.moveaxis(np.asarray(costs.outputs), -1, 0)
    if names := [
        name
        for name, figure in zip(indicators.names, figures, strict=True)
        if (~np.isfinite(figure) & np.isfinite(costs.values)).any()
    ]:
        warn(
            f"{listed(names)} is undefined in some scenarios, such as by a division by 0. Its mean "
            "leaves them out."
        )
    return [costs.of_output(figure, confidence).for_user(1.0, confidence) for figure in figures]

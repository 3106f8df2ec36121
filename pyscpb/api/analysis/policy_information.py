"""The VSS and the EVPI of a policy: its gain over planning anew, and its loss against hindsight."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.api.analysis import evaluation
from pyscpb.api.analysis.information import ValueOfInformation
from pyscpb.api.analysis.row_error import on_own_rows, optimism_of, reaching
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.indicators import IndicatorList
from pyscpb.multistage.evaluation import PathPolicy
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.rivals import Foresight, Replanning, replanned
from pyscpb.multistage.simulation import first_columns
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result
from pyscpb.results.wording import RIVALS
from pyscpb.runtime.options import Options
from pyscpb.uncertainty.history import History


def value_of_information(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    result: Result,
    options: Options,
    samples: int,
    backtest: History | None,
) -> ValueOfInformation:
    """Estimate both gains on the same paths, and note them in the result for its report."""
    if graph.is_cyclic:
        raise ModelError(
            "Planning anew and hindsight need a last period, and this horizon repeats. Ask a "
            "program without repeat(), with the slopes of cost_to_go() as its end values."
        )
    if result.settings.get("nested_risk"):
        raise ModelError(
            "VSS and EVPI are about the mean. Pass a result that was solved without a risk."
        )
    none = IndicatorList().finished()
    ours = graph, PathPolicy(policy, none)
    with evaluation.evaluating(ours, options, samples) as evaluator:
        if backtest is None:
            evaluator, sampled = on_own_rows(graph, evaluator)
            evaluator = evaluator.seeking_rare_events(ours)
        else:
            evaluator, sampled = evaluation.on_backtest(graph, evaluator, backtest)
        costs = evaluation.feasible_costs(evaluator, ours, options, False)

        def gain(rival: PathPolicy, sign: float) -> Estimate:
            excess, factor = (
                evaluator.costs(graph, rival).values - costs.values,
                sign * graph.objective_unit,
            )
            if not np.isfinite(excess).all():
                return Estimate(math.inf, math.inf, math.inf, options.confidence, excess.size)
            found = evaluation.estimate(excess, costs, factor, options)
            if sampled is None:
                return found
            if (own := sampled.evaluator) is not evaluator:
                excess = own.costs(graph, rival).values - own.costs(*ours).values
            return sampled.widened(found, excess, factor)

        vss, evpi = gain(Replanning(policy, none), 1.0), gain(Foresight(policy, none), -1.0)
    objective = (
        result.objective.mean
        if backtest is None
        else graph.factor * costs.objective(None, 0.5).mean
    )
    result.details[RIVALS] = {
        "policy": float(objective),
        "paths": costs.values.size,
        **{name: [each.mean, each.low, each.high] for name, each in (("vss", vss), ("evpi", evpi))},
    }
    if backtest is None:  # the policy stands in for the optimum
        gap = math.inf if result.absolute_gap is None else result.absolute_gap
        optimism = graph.problem.sign * optimism_of(result)
        vss = replace(reaching(vss, -optimism), high=reaching(vss, -optimism).high + gap)
        if math.isfinite(evpi.mean):
            evpi = replace(reaching(evpi, optimism), low=reaching(evpi, optimism).low - gap)
    path = graph.sampler.draw(np.random.default_rng(0), 1)
    [cost], [plan] = replanned(graph, path, NEVER, graph.first + 1)
    first = {
        graph.column_names[k]: float(plan[k] * graph.units[k]) + 0.0 for k in first_columns(graph)
    }
    return ValueOfInformation(vss, evpi, first if math.isfinite(cost) else None, result)

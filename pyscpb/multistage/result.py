"""The `Result` of a multistage solve, in the user's own units and sense."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import denoised, listed
from pyscpb.core.stage.indicators import IndicatorList, Indicators
from pyscpb.multistage.certificate import Certificate, PolicyAssessment
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.evaluation import failure_reason
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.graph.series import series_names
from pyscpb.multistage.periods import periods_of
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.simulation import first_columns
from pyscpb.multistage.storage.policy import policy_data
from pyscpb.results import digits
from pyscpb.results.record import FAN_LEVELS, Fan
from pyscpb.results.result import Result
from pyscpb.results.samples import SAMPLE
from pyscpb.results.wording import NESTED, UNSEARCHED, nested_measure
from pyscpb.statistics.intervals import chance_bound
from pyscpb.statistics.missed_events import missed_events
from pyscpb.uncertainty.folds import sample_sizes
from pyscpb.uncertainty.processes import held_out_paths

_MOST_STATE_FANS, _MOST_FANS = 8, 24


def shown_figures(graph: PolicyGraph, chosen: Indicators) -> Indicators:
    """Return the user's indicators, followed by the states that get a fan chart."""
    variables, found = graph.problem.second_labels.own, IndicatorList()
    states = {int(k) for stage in range(len(graph.nodes)) for k in graph.passed_on(stage)}
    states -= {each.column for each in graph.horizon.initial}
    names = series_names(
        [each.name for each in variables], graph.horizon.epochs // 2, graph.horizon.periods
    )
    series = list(dict.fromkeys(name for k, name in enumerate(names) if k in states))
    wanted = set(series[:_MOST_STATE_FANS])
    for place, (variable, name) in enumerate(zip(variables, names, strict=False)):
        if name in wanted and variable.name not in chosen.names:
            found.add(variable.name, {place: 1.0})
    return chosen.followed_by(found.finished())


def described(
    context: MultistageContext, certificate: Certificate, policy: MultistagePolicy, result: Result
) -> Result:
    """Add the policy, its bound and its figures to a result."""
    graph, risk, found, bound = context.graph, context.risk, certificate.best, certificate.bound
    details: dict[str, Any] = {
        "stages": len(graph.nodes) - graph.first,
        "periods": [str(label) for label in graph.horizon.periods],
        "bound": graph.factor * bound if math.isfinite(bound) else None,
    }
    if policy.grid is not None:
        details["lattice"] = policy.grid.most_cells
    if held_out := held_out_paths(graph.sampler):
        details[SAMPLE] = {"held_out": min(len(paths) for paths, _ in held_out)}
    elif rows := sample_sizes(graph.sampler):
        details[SAMPLE] = {"rows": rows}
    if not policy.tree and not policy.costs_to_go[0][0].is_bounded:
        details[UNSEARCHED] = True
    variables = graph.problem.second_labels.own
    result = replace(
        result,
        sense="minimize" if graph.factor > 0 else "maximize",
        method="extensive" if policy.tree else "sddp",
        notes=(*graph.sampler.notes(), *result.notes),
        settings={
            **result.settings,
            "sampling": graph.sampler.design,
            "risk": None,
            "nested_risk": risk and risk.as_data(),
        },
        variables=tuple(variables[k] for k in first_columns(graph)),
        details={**result.details, **details},
        policy=policy_data(graph, policy),
    )
    return result if found is None else _with_figures(context, certificate, found, result)


def _with_figures(
    context: MultistageContext, certificate: Certificate, found: PolicyAssessment, result: Result
) -> Result:
    """Add what the policy's assessment shows, beyond its objective."""
    graph, confidence = context.graph, context.run.options.confidence
    costs, kept = found.costs, found.costs.with_outputs_alone()
    figures = np.moveaxis(np.asarray(kept.outputs), -1, 0)
    percentiles = _quantiles(graph.factor * costs.values, costs.weights, np.linspace(0, 1, 101))
    details = dict(result.details)
    notes = _notes(context, certificate, found, result)
    if context.risk is not None and found.tested is not None:
        details[NESTED] = graph.factor * found.objective.mean
    details["rare_events"], missed = missed_events(
        graph.sampler, certificate.proposal, certificate.events, found.objective, confidence
    )
    return replace(
        result,
        infeasibility=_infeasibility(found, confidence),
        percentiles=() if graph.is_cyclic else tuple(percentiles.tolist()),
        notes=(*result.notes, *notes, *missed),
        details=details,
        indicators={
            name: kept.of_output(figure, confidence).for_user(1.0, confidence)
            for name, figure in zip(context.indicators.names, figures, strict=False)
        },
        fans=_fans(graph, context.shown, figures, kept.weights),
    )


def _infeasibility(found: PolicyAssessment, confidence: float) -> float | None:
    """Return a bound on the chance that the policy fails, where a decision can make it."""
    objective, costs_to_go = found.objective, found.policy.costs_to_go
    if objective.exhaustive:
        return objective.infeasible or None
    has_feasibility_cuts = any(len(each.feasibility) for node in costs_to_go for each in node)
    if not found.costs.failures and not has_feasibility_cuts:
        return None
    return chance_bound(objective.infeasible * objective.samples, objective.samples, confidence)


def _quantiles(values: Array, weights: Array | None, levels: Array) -> Array:
    weights = np.ones(values.shape) if weights is None else weights
    is_known = np.isfinite(values)
    if not is_known.any():
        return np.full(len(levels), np.nan)
    order = np.argsort(values[is_known])
    ends = weights[is_known][order].cumsum()
    return values[is_known][order][ends[:-1].searchsorted(levels * ends[-1])] + 0.0


def _fans(
    graph: PolicyGraph, shown: Indicators, figures: Array, weights: Array | None
) -> tuple[Fan, ...]:
    periods = periods_of(graph, shown)
    series: dict[str, list[int]] = defaultdict(list)
    for place, name in enumerate(series_names(shown.names, periods, graph.horizon.periods)):
        series[name].append(place)
    fans = []
    for name, places in [pair for pair in series.items() if len(pair[1]) > 1][:_MOST_FANS]:
        places.sort(key=periods.__getitem__)
        rows = [_quantiles(figures[k], weights, np.array(FAN_LEVELS)) for k in places]
        labels = tuple(str(graph.horizon.periods[periods[k]]) for k in places)
        fans.append(Fan(name, labels, tuple(tuple(row.tolist()) for row in rows)))
    return tuple(fans)


def _notes(
    context: MultistageContext, certificate: Certificate, found: PolicyAssessment, result: Result
) -> list[str]:
    graph, own = context.graph, context.graph.problem
    notes = []
    if graph.is_cyclic:
        notes.append(
            f"The horizon repeats for ever, each pass at {graph.horizon.discount:g} times the one "
            "before. The objective counts all passes, and the other figures the first."
        )
    if own.unproved and result.absolute_gap is not None:
        notes.append(
            f"The gap holds if {listed(list(own.unproved))} is convex in each stage. No "
            "rule proves that."
        )
    if found.costs.failures:
        reason = failure_reason(graph, found.policy, found.costs.failures[0], context.run.overtime)
        cure = "Add a shortage variable with a penalty, or truncate the distribution."
        if result.status in ("time_limit", "interrupted"):
            cure = "Its training was cut short, so a longer run may mend that."
        notes.append(f"The policy can fail, so it has no gap: {reason}. {cure}")
    if len(graph.whole.integers) and not found.policy.tree:
        notes.append(
            "The policy keeps integer variables whole, and the bound relaxes them. The "
            "gap includes that difference."
        )
    if certificate.is_unbounded_in_hindsight and result.absolute_gap is None:
        notes.append(
            "There is no gap. The bound for this process comes from a planner who knows each path "
            "and pays for that knowledge, and on some paths that planner gains without limit. "
            "Give the states, such as stocks, upper and lower bounds."
        )
    elif certificate.is_in_hindsight and result.status != "gap_reached" and result.gap is not None:
        notes.append(
            "The bound for this process comes from a planner with hindsight, so the policy may be "
            "much better than the gap says. Tighter bounds on the states narrow it."
        )
    if found.tested is None:
        bound = ""
        if math.isfinite(lower := certificate.bound):
            bound = (
                " No policy has a better nested risk than "
                f"{digits.number(graph.factor * denoised(lower, 1.0))}."
            )
        elif certificate.is_sampled:
            bound = " The training weighs a sample of the outcomes, so that risk has no bound."
        measure = nested_measure(context.risk.as_data() if context.risk else None)
        notes.append(
            f"The policy is trained for {measure}, and the objective is its plain mean.{bound}"
        )
    return notes

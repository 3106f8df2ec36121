"""The `Result` of a multistage solve, in the user's own units and sense."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import InfeasibleError, denoised, listed
from pyscpb.core.stage.indicators import IndicatorList, Indicators
from pyscpb.multistage.bounds import Assessment, summary_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.infeasibility import StateSeparator
from pyscpb.multistage.policy import MultistagePolicy, branches_of
from pyscpb.multistage.risk import NestedCVaR
from pyscpb.multistage.run import Run
from pyscpb.multistage.series import periods_of, series_names
from pyscpb.multistage.simulation import Failed, walk
from pyscpb.multistage.storage.policy import policy_data
from pyscpb.results import digits
from pyscpb.results.record import FAN_LEVELS, Estimate, Fan, Status
from pyscpb.results.result import Result
from pyscpb.results.wording import NESTED, UNSEARCHED
from pyscpb.statistics.intervals import chance_bound
from pyscpb.twostage.outcome import package_versions

_MOST_STATE_FANS, _MOST_FANS = 8, 24


@dataclass(frozen=True)
class Ending:
    """`bound` holds for the optimum. `nested` is the policy's nested risk, where that is known."""

    assessment: Assessment
    bound: float
    status: Status
    method: str
    solves: int
    nested: float | None = None


def shown_figures(graph: PolicyGraph, chosen: Indicators) -> Indicators:
    """Return the user's indicators, followed by the states that get a fan chart."""
    variables, found = graph.problem.second_labels.own, IndicatorList()
    states = {int(k) for stage in range(len(graph.nodes)) for k in graph.passed_on(stage)}
    names = series_names(
        [each.name for each in variables], graph.horizon.epochs // 2, graph.horizon.periods
    )
    series = list(dict.fromkeys(name for k, name in enumerate(names) if k in states))
    wanted = set(series[:_MOST_STATE_FANS])
    for place, (variable, name) in enumerate(zip(variables, names, strict=False)):
        if name in wanted and variable.name not in chosen.names:
            found.add(variable.name, {place: 1.0})
    return chosen.followed_by(found.finished())


def failure_reason(graph: PolicyGraph, policy: MultistagePolicy, failed: Failed) -> str:
    path = np.full((1, graph.problem.sampler.size), np.nan)
    path[0, graph.nodes[failed.number].reads] = failed.values
    seen = path[:, graph.nodes[failed.number].transitions.places]
    branch = branches_of(graph, failed.number, np.array([failed.regime]), seen)[0]
    cost_to_go = policy.costs_to_go[graph.nodes[failed.number].child][
        graph.nodes[failed.number].transitions.leads_to[branch]
    ]
    return StateSeparator(graph, failed.number, cost_to_go, NEVER).explanation(
        failed.states, failed.values
    )


def result_of(run: Run, ending: Ending, chosen: int) -> Result:
    """The first so many of the figures that the run shows are those that the user has `chosen`."""
    graph, options, risk, shown, monitor = (
        run.graph,
        run.options,
        run.risk,
        run.shown,
        run.monitor,
    )
    found, factor, confidence = ending.assessment, graph.factor, options.confidence
    objective, policy = found.objective, found.policy
    if objective.infeasible == 1:
        raise InfeasibleError(
            "The run ended without a policy that is feasible: "
            f"{failure_reason(graph, policy, found.costs.failures[0])}."
        )
    if ending.nested is not None:
        objective = replace(objective, mean=ending.nested)
    has_gap = (
        math.isfinite(ending.bound)
        and not found.costs.failures
        and (risk is None or ending.nested is not None)
    )
    gap = max(objective.mean + objective.margin - ending.bound, 0.0) if has_gap else None
    details: dict[str, Any] = {
        "stages": len(graph.nodes),
        "periods": [str(label) for label in graph.horizon.periods],
        "bound": factor * ending.bound if math.isfinite(ending.bound) else None,
    }
    if ending.nested is not None:
        details[NESTED] = factor * found.objective.mean
    if not policy.tree and not policy.costs_to_go[0][0].is_bounded:
        details[UNSEARCHED] = True
    start = walk(graph, policy, graph.timing.constants[None], NEVER, stages=1).variables[0]
    own = graph.problem.second_labels.own
    decided = [k for k in graph.nodes[0].subproblem.columns.tolist() if k < len(own)]
    weights = np.ones(len(found.costs.plain)) if found.weights is None else found.weights
    percentiles = _quantiles(factor * found.costs.plain, weights, np.linspace(0, 1, 101))
    return Result(
        decision={own[k].name: float(start[k] * graph.units[k]) + 0.0 for k in decided},
        objective=objective.for_user(factor, confidence),
        gap=gap / objective.magnitude if gap is not None and objective.magnitude else None,
        absolute_gap=None if gap is None else gap * graph.objective_unit,
        status=ending.status,
        samples=ending.solves,
        sense="minimize" if factor > 0 else "maximize",
        method=ending.method,
        seed=options.seed,
        seconds=monitor.seconds,
        infeasibility=_infeasibility(found, confidence),
        percentiles=tuple(percentiles.tolist()),
        history=tuple(monitor.history),
        notes=tuple(_notes(graph, ending, risk, has_gap)),
        settings={
            **options.as_data(),
            "sampling": graph.problem.sampler.design,
            "nested_risk": risk and asdict(risk),
        },
        versions=dict(package_versions()),
        variables=tuple(own[k] for k in decided),
        details=details,
        indicators={
            name: _mean(found, k, confidence) for k, name in enumerate(shown.names[:chosen])
        },
        policy=policy_data(graph, policy),
        fans=_fans(graph, found, shown),
    )


def _infeasibility(found: Assessment, confidence: float) -> float | None:
    """Return a bound on the chance that the policy fails, where a decision can make it."""
    objective, costs_to_go = found.objective, found.policy.costs_to_go
    if objective.exhaustive:
        return objective.infeasible or None
    if not found.costs.failures and not any(
        len(each.feasibility) for stage in costs_to_go for each in stage
    ):
        return None
    return chance_bound(objective.infeasible * objective.samples, objective.samples, confidence)


def _mean(found: Assessment, place: int, confidence: float) -> Estimate:
    summary = summary_of(found.costs.figures[:, place], found.weights, confidence)
    return summary.for_user(1.0, confidence)


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    is_known = np.isfinite(values)
    if not is_known.any():
        return np.full(len(levels), np.nan)
    order = np.argsort(values[is_known])
    ends = weights[is_known][order].cumsum()
    return values[is_known][order][ends[:-1].searchsorted(levels * ends[-1])] + 0.0


def _fans(graph: PolicyGraph, found: Assessment, shown: Indicators) -> tuple[Fan, ...]:
    periods, figures = periods_of(graph, shown), found.costs.figures
    weights = np.ones(len(figures)) if found.weights is None else found.weights
    series: dict[str, list[int]] = defaultdict(list)
    for place, name in enumerate(series_names(shown.names, periods, graph.horizon.periods)):
        series[name].append(place)
    fans = []
    for name, places in [pair for pair in series.items() if len(pair[1]) > 1][:_MOST_FANS]:
        places.sort(key=periods.__getitem__)
        rows = [_quantiles(figures[:, k], weights, np.array(FAN_LEVELS)) for k in places]
        labels = tuple(str(graph.horizon.periods[periods[k]]) for k in places)
        fans.append(Fan(name, labels, tuple(tuple(row.tolist()) for row in rows)))
    return tuple(fans)


def _notes(graph: PolicyGraph, ending: Ending, risk: NestedCVaR | None, has_gap: bool) -> list[str]:
    own, found = graph.problem, ending.assessment
    notes = own.sampler.notes()
    if own.unproved and has_gap:
        notes.append(
            f"The gap holds if {listed(list(own.unproved))} is convex in each stage. No "
            "rule proves that."
        )
    if found.costs.failures:
        notes.append(
            "The policy can fail, so it has no gap: "
            f"{failure_reason(graph, found.policy, found.costs.failures[0])}. "
            "Add a shortage variable with a penalty, or truncate the distribution."
        )
    if len(graph.whole.integers) and not found.policy.tree:
        notes.append(
            "The policy keeps integer variables whole, and the bound relaxes them. The "
            "gap includes that difference."
        )
    if risk is not None and ending.nested is None:
        bound = ""
        if math.isfinite(ending.bound):
            bound = (
                " No policy has a better nested risk than "
                f"{digits.number(graph.factor * denoised(ending.bound, 1.0))}."
            )
        notes.append(
            f"The policy is trained for nested CVaR, and the objective is its plain mean.{bound}"
        )
    return notes

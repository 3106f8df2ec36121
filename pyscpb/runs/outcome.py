"""The `Result` of a run, in the user's own units and sense."""

from __future__ import annotations

import math
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

from pyscpb.common.arrays import Array
from pyscpb.common.phrases import denoised, listed
from pyscpb.errors import InfeasibleError
from pyscpb.execution.context import Context
from pyscpb.recourse.diagnosis import conflict
from pyscpb.results import digits
from pyscpb.results.noise import denoised_estimate
from pyscpb.results.record import RiskFigures
from pyscpb.results.result import Estimate, Result, Status
from pyscpb.results.wording import UNSEARCHED
from pyscpb.runs.shadow_prices import named_prices
from pyscpb.statistics.importance import missed_events
from pyscpb.statistics.sequential import SequentialSampling

_PACKAGES = ("pyscpb", "numpy", "scipy", "pyomo", "highspy", "daqp", "piqp", "clarabel", "cyipopt")


def result_of(
    context: Context,
    sequential: SequentialSampling,
    status: Status,
    method: str,
    settings: dict[str, Any],
    rates: Array,
) -> Result:
    base, options, found = context.base, context.options, sequential.latest
    assert found is not None
    factor, objective = base.sign * base.objective_unit, found.objective
    if objective.infeasible == 1:
        raise InfeasibleError(
            "The run ended before it found a decision that is feasible: "
            f"{conflict(base, context.decision(found.point), found.infeasible[0])}. Give it more "
            "samples or more time."
        )
    bound = found.bound if math.isfinite(found.bound) else None
    notes = [*base.sampler.notes(), *context.monitor.notes]
    if base.unproved and bound is not None:
        notes.append(
            f"The gap holds if {listed(list(base.unproved))} is convex. No rule proves that, and "
            "no cut contradicted it."
        )
    if context.journal.replayed_unchecked:
        notes.append(
            "Steps of the search came from the checkpoint, which cannot tell whether a sampler's "
            "code has changed. The objective and the gap were computed anew. If it has changed, "
            "delete the checkpoint: a new search may find a better decision."
        )
    if not objective.spread and not objective.exhaustive and base.coupling is None:
        notes.append("Every sampled scenario had the same cost. A rarer one may not.")
    chance, missed = missed_events(context, found.point, objective)
    notes += [missed] if missed else []
    rare_events = {"found": len(context.proposal.events), "may_have_missed_below": chance}
    details = {**context.monitor.details, "rare_events": rare_events}
    if found.integrality is not None:
        cost = found.integrality.for_user(base.objective_unit, options.confidence)
        details["integrality"] = {"mean": cost.mean, "low": cost.low, "high": cost.high}
        notes.append(_integrality_note(cost, abs(factor * objective.mean), base.objective_unit))
    if (
        status in ("time_limit", "interrupted")
        and not context.incumbent.searched
        and method != "certify"
    ):
        details[UNSEARCHED] = True
    duals, reduced_costs = named_prices(context.problem, rates)
    return Result(
        decision=context.problem.named(found.point),
        objective=objective.for_user(factor, options.confidence),
        gap=bound / objective.magnitude if bound is not None and objective.magnitude else None,
        absolute_gap=None if bound is None else bound * base.objective_unit,
        status=status,
        samples=context.incumbent.samples,
        sense="minimize" if base.sign > 0 else "maximize",
        method=method,
        seed=options.seed,
        seconds=context.monitor.seconds,
        infeasibility=sequential.infeasibility(found),
        percentiles=tuple(sorted((factor * found.percentiles + 0.0).tolist())),
        history=tuple(context.monitor.history),
        notes=tuple(notes),
        settings={**options.as_data(), "sampling": base.sampler.design, "method": settings},
        versions=dict(package_versions()),
        variables=base.first_labels.own,
        details=details,
        duals=duals,
        reduced_costs=reduced_costs,
        risk=RiskFigures(*(each.for_user(factor, options.confidence) for each in found.risk))
        if found.risk
        else None,
    )


def _integrality_note(cost: Estimate, objective: float, unit: float) -> str:
    cost = denoised_estimate(cost, max(objective, unit))
    if cost.low == cost.high == 0:
        return "At this decision, whole numbers in the second stage cost no more than fractions."
    share = (
        f", or {digits.percent(max(cost.mean, 0.0) / objective)} of the objective"
        if denoised(objective, unit)
        else ""
    )
    return (
        "At this decision, whole numbers in the second stage cost "
        f"{digits.interval(cost.mean, cost.low, cost.high)} more than fractions would{share}."
    )


@cache
def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            known = getattr(sys.modules.get(package), "__version__", None)
            versions[package] = str(known or _installed_version(package))
    return versions


def _installed_version(package: str) -> str:
    """`metadata.version` parses the whole description too, which takes a millisecond or two."""
    text = metadata.distribution(package).read_text("METADATA") or ""
    found = re.search(r"^Version: (\S+)", text, re.MULTILINE)
    return found[1] if found else metadata.version(package)

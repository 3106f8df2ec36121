"""The `Result` of a two-stage solve, in the user's own units and sense."""

from __future__ import annotations

import math
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

from pyscpb.core.arrays import Array
from pyscpb.core.errors import InfeasibleError, denoised, listed
from pyscpb.recourse.feasibility.diagnosis import conflict
from pyscpb.recourse.feasibility.uncovered_tail import TailSearch, UncoveredTail
from pyscpb.results import digits
from pyscpb.results.noise import denoised_estimate
from pyscpb.results.record import Estimate, RiskFigures, Status
from pyscpb.results.result import Result
from pyscpb.results.wording import UNCOVERED, UNSEARCHED
from pyscpb.twostage.certificate.importance import missed_events
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.shadow_prices import named_prices

_PACKAGES = ("pyscpb", "numpy", "scipy", "pyomo", "highspy", "daqp", "piqp", "clarabel", "cyipopt")


def report_uncovered_tail(context: Context, infeasible: Array) -> bool:
    """Tell the reader of an uncovered tail, and return whether it leaves the run without a gap.

    It does if the run has met that tail: its draws hold the incumbent back, or are among the
    `infeasible` features. A tail that is too thin for that gets a note.
    """
    if context.base.sampler.scenario_count is not None:
        return False
    incumbent, monitor = context.incumbent, context.monitor
    search = TailSearch(context.base, context.decision(incumbent.point))
    met = search.met_by(incumbent.cuts, infeasible)
    if met is not None and met.certain:
        monitor.details[UNCOVERED] = (
            f"No decision covers every scenario: {_fault(met)}. {_remedy(met)}"
        )
        monitor.notes.append(monitor.details[UNCOVERED])
        return True
    if met is not None:
        monitor.notes.append(
            f"If {met.value} has no {met.side} limit, no decision covers every scenario: "
            f"{_fault(met)}. The decision then only follows the furthest draw. {_remedy(met)}"
        )
    elif (thin := search.anywhere()) is not None:
        monitor.notes.append(
            f"Whatever the decision, {_fault(thin)}. This decision met no such scenario, and the "
            "figures leave them out. A truncated distribution has none."
        )
    return False


def _fault(tail: UncoveredTail) -> str:
    return f"{tail.rows} cannot hold far in the {tail.side} tail of {tail.value}"


def _remedy(tail: UncoveredTail) -> str:
    return (
        f"Add a shortage variable with a penalty, or truncate the distribution of {tail.value}, "
        "for example with scipy.stats.truncnorm. If the row is a service level, pass it to "
        "chance_constraint(), expectation_constraint() or cvar_constraint()."
    )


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

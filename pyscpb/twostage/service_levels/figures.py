"""Service levels and recourse rules in the user's own units: for results, files and messages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, denoised, listed
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.results import digits
from pyscpb.results.record import ConstraintLevel, Estimate
from pyscpb.results.wording import MEASURES
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.recourse_rule import RecourseRule, tailed

_SHOWN_DIGITS = 4
_SLACK = 20.0  # margins, inside which a chance constraint does not bind


def constraint_levels(
    problem: Problem, levels: list[Summary], multipliers: Array | None, confidence: float
) -> dict[str, ConstraintLevel]:
    """Return each requirement's estimate, limit and shadow price, by name.

    There is no shadow price where the objective is a step function of the limit: with integer
    decisions, and for a chance constraint on finitely many scenarios.
    """
    coupling, found = coupling_of(problem), {}
    is_finite = problem.sampler.scenario_count is not None
    for number, (each, level) in enumerate(zip(coupling.requirements, levels, strict=True)):
        unit, is_chance = float(coupling.units[number]), each.kind == "chance"
        change = level.for_user(unit, confidence)
        ends = each.origin + np.array([change.mean, change.low, change.high])
        mean, low, high = (ends.clip(0.0, 1.0) if is_chance else ends).tolist()
        estimate = Estimate(mean, low, high, confidence, change.samples, change.infeasible)
        sense, limit = ">=" if is_chance or each.upper == math.inf else "<=", each.origin
        if each.lower == each.upper:
            sense = "=="
        elif mean - each.lower < each.upper - mean < math.inf:
            sense, limit = ">=", each.lower
        shadow_price = None
        if (
            multipliers is not None
            and not len(problem.first.integers)
            and not (is_chance and is_finite)
        ):
            shadow_price = (
                float(-problem.sign * problem.objective_unit * multipliers[number] / unit) + 0.0
            )
        if shadow_price and is_chance and level.mean < -_SLACK * level.margin:
            # The decision stands at an atom, and a small change would not move it.
            shadow_price = 0.0
        tail = each.level if each.kind == "cvar" else None
        found[each.name] = ConstraintLevel(estimate, limit, shadow_price, each.kind, sense, tail)
    return found


def missed_limits(problem: Problem, levels: list[Summary], missed: Array, verb: str) -> str:
    """Say in words how each requirement that is marked in `missed` stands against its limit.

    With the `verb` "is at best": `the mean of fill is at best 0.9816 against a limit of 0.99`.
    """
    shown, phrases = constraint_levels(problem, levels, None, 0.95), []
    for each in np.array(coupling_of(problem).requirements, dtype=object)[missed]:
        level = shown[each.name]

        def against(constant: float, level: ConstraintLevel = level) -> str:
            size = max(abs(level.estimate.mean), abs(level.limit))
            mean = denoised(level.estimate.mean + constant, size)
            limit = denoised(level.limit + constant, size)
            figures = _SHOWN_DIGITS + max(
                0, -2 - int(math.log10(abs(mean - limit) / (abs(mean) + abs(limit) or 1) or 1))
            )
            return f"{digits.number(mean, figures)} against a limit of {digits.number(limit)}"

        written = f" (with the row's constant, {against(each.constant)})" if each.constant else ""
        phrases.append(f"the {MEASURES[each.kind]} of {each.name} {verb} {against(0.0)}{written}")
    return listed(phrases)


def multipliers_of(
    problem: Problem, point: Array, recourse_rule: RecourseRule, risk: RiskMeasure | None
) -> dict[str, Any]:
    """Return a recourse rule and the thresholds in `point` as the JSON data `Result.multipliers`.

    It is in the user's units, so that it serves after any rescaling.
    """
    coupling, unit = coupling_of(problem), problem.objective_unit
    names = [each.name for each in coupling.requirements]
    unscaled = recourse_rule.multipliers * unit / coupling.units[: coupling.priced]
    tails = tailed(problem)
    own = len(point) - len(tails)
    thresholds = [
        coupling.requirements[k].origin + coupling.units[k] * value
        for k, value in zip(tails, point[own:], strict=True)
    ]
    has_risk = own > len(problem.first_labels.variables)
    return {
        "kinds": {each.name: each.kind for each in coupling.requirements},
        "shares": recourse_rule.shares.tolist(),
        "prices": dict(zip(names, unscaled.T.tolist(), strict=False)),
        "thresholds": {names[k]: float(value) for k, value in zip(tails, thresholds, strict=True)},
        "give_up_above": dict(
            zip(names[coupling.priced :], (unit * recourse_rule.thresholds).tolist(), strict=True)
        ),
        "given_up": dict(zip(names[coupling.priced :], recourse_rule.given_up, strict=False)),
        "risk": risk.as_data() if risk and has_risk else None,
        "risk_threshold": float(unit * np.asarray(problem.units)[own - 1] * point[own - 1])
        if has_risk
        else None,
    }


def suits(original: Problem, stored: Mapping[str, Any]) -> bool:
    """Tell whether a result's multipliers are for requirements of these names and kinds."""
    return stored.get("kinds") == {each.name: each.kind for each in original.requirements}


def recourse_rule_from(
    problem: Problem, decision: Array, stored: Mapping[str, Any]
) -> tuple[Array, RecourseRule]:
    """Read what `multipliers_of` has stored: the point with its thresholds, and the rule."""
    try:
        return _recourse_rule_from(problem, decision, stored)
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The result's multipliers are damaged: {error!r}. Pass its .decision instead."
        ) from error


def _recourse_rule_from(
    problem: Problem, decision: Array, stored: Mapping[str, Any]
) -> tuple[Array, RecourseRule]:
    coupling, unit = coupling_of(problem), problem.objective_unit
    mean_limits, chances = coupling.requirements[: coupling.priced], coupling.chances
    shares = np.array(stored["shares"], dtype=float)
    unscaled = np.array([stored["prices"][each.name] for each in mean_limits], dtype=float)
    multipliers = (
        unscaled.reshape(len(mean_limits), len(shares)).T
        * coupling.units[: len(mean_limits)]
        / unit
    )
    added = []
    if stored["risk"] is not None:
        added.append(stored["risk_threshold"] / unit / np.asarray(problem.units)[len(decision)])
    for k in tailed(problem):
        added.append(
            (stored["thresholds"][mean_limits[k].name] - mean_limits[k].origin) / coupling.units[k]
        )
    thresholds = np.array([stored["give_up_above"][each.name] for each in chances], dtype=float)
    listed_ones = [list(stored["given_up"].get(each.name, ())) for each in chances]
    return np.append(decision, added), RecourseRule(
        multipliers, shares, thresholds / unit, listed_ones
    )

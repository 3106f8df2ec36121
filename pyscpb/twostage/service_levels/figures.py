"""Requirements and policies in the user's own units: for results, files and messages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, denoised, listed
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk import Risk, risk_data
from pyscpb.results import digits
from pyscpb.results.record import ConstraintLevel, Estimate
from pyscpb.results.wording import MEASURES
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.policy import RecourseRule, tailed

_SHOWN_DIGITS = 4
_SLACK = 20.0  # margins, inside which a chance constraint does not bind


def constraint_levels(
    problem: Problem, levels: list[Summary], prices: Array | None, confidence: float
) -> dict[str, ConstraintLevel]:
    """The objective is a step function of a limit if the decision, or a chance, comes in steps."""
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
        price = None
        if prices is not None and not len(problem.first.integers) and not (is_chance and is_finite):
            price = float(-problem.sign * problem.objective_unit * prices[number] / unit) + 0.0
        if price and is_chance and level.mean < -_SLACK * level.margin:
            price = 0.0  # the decision stands at an atom, and a small change would not move it
        tail = each.level if each.kind == "cvar" else None
        found[each.name] = ConstraintLevel(estimate, limit, price, each.kind, sense, tail)
    return found


def missed_limits(problem: Problem, levels: list[Summary], missed: Array, verb: str) -> str:
    """`fill_rate is at best 0.9816 where its limit is 0.99`, for each marked requirement."""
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
    problem: Problem, point: Array, policy: RecourseRule, risk: Risk | None
) -> dict[str, Any]:
    """Return a policy as JSON data, in the user's units, so that it serves after any rescaling."""
    coupling, unit = coupling_of(problem), problem.objective_unit
    names = [each.name for each in coupling.requirements]
    rates = policy.prices * unit / coupling.units[: coupling.priced]
    tails = tailed(problem)
    own = len(point) - len(tails)
    thresholds = [
        coupling.requirements[k].origin + coupling.units[k] * value
        for k, value in zip(tails, point[own:], strict=True)
    ]
    has_risk = own > len(problem.first_labels.variables)
    return {
        "kinds": {each.name: each.kind for each in coupling.requirements},
        "shares": policy.shares.tolist(),
        "prices": dict(zip(names, rates.T.tolist(), strict=False)),
        "thresholds": {names[k]: float(value) for k, value in zip(tails, thresholds, strict=True)},
        "give_up_above": dict(
            zip(names[coupling.priced :], (unit * policy.thresholds).tolist(), strict=True)
        ),
        "given_up": dict(zip(names[coupling.priced :], policy.given_up, strict=False)),
        "risk": risk_data(risk) if has_risk else None,
        "risk_threshold": float(unit * np.asarray(problem.units)[own - 1] * point[own - 1])
        if has_risk
        else None,
    }


def suits(original: Problem, multipliers: Mapping[str, Any]) -> bool:
    """Tell whether a result's multipliers are for requirements of these names and kinds."""
    return multipliers.get("kinds") == {each.name: each.kind for each in original.requirements}


def policy_from(
    problem: Problem, decision: Array, multipliers: Mapping[str, Any]
) -> tuple[Array, RecourseRule]:
    """Return the point with its thresholds, and the policy. It undoes `multipliers_of`."""
    try:
        return _policy_from(problem, decision, multipliers)
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The result's multipliers are damaged: {error!r}. Pass its .decision instead."
        ) from error


def _policy_from(
    problem: Problem, decision: Array, multipliers: Mapping[str, Any]
) -> tuple[Array, RecourseRule]:
    coupling, unit = coupling_of(problem), problem.objective_unit
    priced, chances = coupling.requirements[: coupling.priced], coupling.chances
    shares = np.array(multipliers["shares"], dtype=float)
    rates = np.array([multipliers["prices"][each.name] for each in priced], dtype=float)
    prices = rates.reshape(len(priced), len(shares)).T * coupling.units[: len(priced)] / unit
    added = []
    if multipliers["risk"] is not None:
        added.append(
            multipliers["risk_threshold"] / unit / np.asarray(problem.units)[len(decision)]
        )
    for k in tailed(problem):
        added.append(
            (multipliers["thresholds"][priced[k].name] - priced[k].origin) / coupling.units[k]
        )
    thresholds = np.array(
        [multipliers["give_up_above"][each.name] for each in chances], dtype=float
    )
    listed_ones = [list(multipliers["given_up"].get(each.name, ())) for each in chances]
    return np.append(decision, added), RecourseRule(prices, shares, thresholds / unit, listed_ones)

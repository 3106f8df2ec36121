"""Service levels in the user's own units, for results and messages."""

from __future__ import annotations

import math

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import denoised, listed
from pyscpb.reformulation.problem import Problem
from pyscpb.results import digits
from pyscpb.results.record import ConstraintLevel, Estimate
from pyscpb.results.wording import MEASURES
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.service_levels.form import coupling_of

_SHOWN_DIGITS = 4
_SLACK = 20.0  # a chance constraint that is met by more than so many margins does not bind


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

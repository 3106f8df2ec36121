"""Service levels that are tightened on a history until its held-out rows confirm the user's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyscpb.api.validation.cross_validation import FOLDS_TO_CHOOSE, Study, finished, within
from pyscpb.api.validation.procedures import TwoStageProcedure
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import InfeasibleError
from pyscpb.core.stage.requirements import Requirement
from pyscpb.reformulation.problem import Problem
from pyscpb.results import digits
from pyscpb.results.record import ConstraintLevel
from pyscpb.results.result import Result
from pyscpb.results.samples import PLAIN_OPTIMUM, REGULARIZE, SAMPLE, TIGHTENED
from pyscpb.results.wording import UNCONFIRMED
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.statistics.row_intervals import rows_to_show
from pyscpb.twostage.outcome import Finish
from pyscpb.twostage.solve import solve

_ROUNDS = 8
_OVERSHOOT = 1.1  # a step goes this much further than the interval passes the limit
_GROWTH = 1.5  # of the steps from round to round, since an interval may follow its limit slowly
_NARROWEST = 0.1  # of its width, that a range keeps
_LEAST_FAILURES = 0.1  # of a row, that a chance constraint may still fail on
_ROUNDING = 1e-7  # relative


def tightened_until_confirmed(
    procedure: TwoStageProcedure,
    optimum: Result,
    options: Options,
    finish: Finish,
    deadline: Deadline,
    monitor: Monitor,
) -> Iterator[Result]:
    """Yield ever safer results, until every level's interval on new data is within its limit.

    Each round moves a limit in by as much as its interval passes the user's. Steps that
    fall short grow, and one that no decision can follow is halved. The last result says which
    levels are still not confirmed.
    """
    problem, rows = procedure.problem, optimum.details[SAMPLE]["rows"][0]
    room = np.array([_room(each, rows) for each in problem.requirements])

    def validated(own: TwoStageProcedure, found: Result) -> Result:
        study = Study(own, found, options, deadline, monitor, FOLDS_TO_CHOOSE)
        found = study.with_estimates(found, study.held_out(study.without))
        missed = list(
            dict.fromkeys([*found.details.get(UNCONFIRMED, ()), *_missed(problem, found)])
        )
        return replace(found, details={**found.details, UNCONFIRMED: missed}) if missed else found

    yield (result := validated(procedure, optimum))
    shifts, boldness, growth = np.zeros(len(room)), 1.0, _GROWTH
    for _ in range(_ROUNDS):
        pairs = zip(problem.requirements, shifts.tolist(), strict=True)
        steps = [_step(each, result.constraints[each.name], shift, rows) for each, shift in pairs]
        wanted = (shifts + boldness * np.array(steps)).clip(max=room)
        if (wanted == shifts).all():
            break
        own = replace(procedure, problem=_tightened(problem, wanted))
        try:
            found = solve(own.problem, own.settings, within(options, deadline), None, finish)
            found = validated(own, finished(found))
        except InfeasibleError:
            boldness, growth = boldness / 2, 1.0
            continue
        shifts, boldness = wanted, growth * boldness
        yield (result := _against_the_users_limits(found, optimum, problem, options))
    notes = [
        _rows_needed(each, result.constraints[each.name], rows)
        for each in problem.requirements
        if _excess(each, result.constraints[each.name])
    ]
    yield replace(result, notes=(*result.notes, *notes))


def _room(requirement: Requirement, rows: int) -> float:
    """Return the most that a limit can move in by."""
    if requirement.kind == "chance":
        return max(1 - requirement.level - _LEAST_FAILURES / rows, 0.0)
    if requirement.kind == "shortfall":
        return requirement.upper
    return (1 - _NARROWEST) * (requirement.upper - requirement.lower) / 2


def _excess(requirement: Requirement, level: ConstraintLevel) -> float:
    """Return how far a level's interval on new data passes the limit, or 0."""
    found = level.out_of_sample
    assert found is not None
    lower = requirement.level if requirement.kind == "chance" else requirement.lower
    if not math.isfinite(found.high - found.low):
        return math.inf
    over = found.high - requirement.upper
    excess = max(over, lower - found.low)
    if requirement.lower == requirement.upper:  # the interval need only hold an equality
        excess = max(found.low - requirement.upper, lower - found.high)
    return excess if excess > _ROUNDING * abs(requirement.origin) else 0.0


def _missed(problem: Problem, result: Result) -> list[str]:
    levels = result.constraints
    return [each.name for each in problem.requirements if _excess(each, levels[each.name])]


def _step(requirement: Requirement, level: ConstraintLevel, shift: float, rows: int) -> float:
    """Return how much further to move a limit that has moved in by `shift`.

    The margin of a chance of failing shrinks with its root. That chance moves by a row at least,
    and less than a row is none.
    """
    if not (excess := _excess(requirement, level)) or excess == math.inf:
        return 0.0
    if requirement.kind != "chance" or (found := level.out_of_sample) is None:
        return _OVERSHOOT * excess
    failing, allowed = max(1 - found.mean, 1 / rows), 1 - requirement.level - shift
    aim = (1 - requirement.level) / _OVERSHOOT
    step = max(failing * (1 - _root(failing, found.mean - found.low, aim) ** 2), 1 / rows)
    return step if (allowed - step) * rows >= 1 else allowed


def _root(square: float, linear: float, side: float) -> float:
    """Return the x > 0 at which `square` x² + `linear` x = `side`."""
    return 2 * side / (linear + math.sqrt(linear**2 + 4 * square * side))


def _tightened(problem: Problem, shifts: Array) -> Problem:
    """Return the problem in which each requirement's limits have moved in by its shift."""
    stage, requirements = problem.second, []
    moves = np.zeros(stage.rows)
    for each, shift in zip(problem.requirements, shifts.tolist(), strict=True):
        if each.kind == "chance":
            requirements.append(replace(each, level=each.level + shift))
            continue
        requirements.append(replace(each, lower=each.lower + shift, upper=each.upper - shift))
        moves[list(each.rows)] = 0.0 if each.kind == "shortfall" else shift
    stage = replace(
        stage,
        row_lower=replace(stage.row_lower, base=stage.row_lower.base + moves),
        row_upper=replace(stage.row_upper, base=stage.row_upper.base - moves),
    )
    return replace(problem, second=stage, requirements=tuple(requirements))


def _against_the_users_limits(
    result: Result, optimum: Result, problem: Problem, options: Options
) -> Result:
    """State a result's limits, their prices and its gap as they are in the user's problem."""
    objective, constraints = result.objective, {}
    for each in problem.requirements:
        level = result.constraints[each.name]
        limit = each.lower if level.sense == ">=" and each.kind != "chance" else each.origin
        constraints[each.name] = replace(
            level, limit=limit, price=optimum.constraints[each.name].price
        )
    if optimum.sense == "minimize":
        loss = objective.high - optimum.objective.low
    else:
        loss = optimum.objective.high - objective.low
    gap = None if optimum.absolute_gap is None else max(loss + optimum.absolute_gap, 0.0)
    magnitude = max(objective.low, -objective.high, 0.0)
    target = max((options.gap or 0.0) * magnitude, options.absolute_gap or 0.0)
    is_same = math.isclose(objective.mean, optimum.objective.mean, rel_tol=_ROUNDING)
    return replace(
        result,
        constraints=constraints,
        absolute_gap=gap,
        gap=gap / magnitude if gap is not None and magnitude > 0 else None,
        status="gap_reached" if gap is not None and gap <= target else "finished",
        settings=optimum.settings,
        duals={},
        reduced_costs={},
        details={**result.details, REGULARIZE: PLAIN_OPTIMUM if is_same else TIGHTENED},
    )


def _rows_needed(requirement: Requirement, level: ConstraintLevel, rows: int) -> str:
    """Say that a level cannot be confirmed, and about how many rows that would take.

    The optimism falls with 1 / rows. So does a count's margin, and a mean's falls with the root.
    """
    start = f"{requirement.name} cannot be confirmed on new data from {rows:,} rows."
    found, own = level.out_of_sample, level.estimate.mean
    assert found is not None
    if level.level is not None and rows < (least := rows_to_show(level.level)):
        return f"{start} Its tail would take at least {least:,} rows."
    lower = requirement.level if level.kind == "chance" else requirement.lower
    sign, worst, limit = 1, found.high, requirement.upper
    if found.high - requirement.upper < lower - found.low:
        sign, worst, limit = -1, found.low, lower
    slack, margin = sign * (limit - own), abs(worst - found.mean)
    if not (slack > _ROUNDING * abs(limit) and margin < math.inf):
        return f"{start} No decision keeps it with room to spare on them."
    optimism = max(sign * (found.mean - own), 0.0)
    factor = (optimism + margin) / slack
    if level.kind != "chance":
        factor = _root(optimism, margin, slack) ** -2
    needed = float(f"{max(factor, 1.2) * rows:.2g}")
    return f"{start} That would take about {digits.number(needed)} rows."

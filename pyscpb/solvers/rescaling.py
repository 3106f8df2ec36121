"""The solve of a continuous stage whose numbers are too far apart for one run of a solver.

The stage is solved several times, each time in the units in which the last solution lives and
without the limits and penalties that are out of proportion to it. A solution counts once it passes
the check on the true stage, in units that suit it.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import NO_FEATURES
from pyscpb.core.stage.check import TOLERANCE, Check, Findings, descends_along, floors_for
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.extremes import (
    INFINITE,
    with_costs_capped,
    with_limits_opened,
    with_values_moved,
)
from pyscpb.reformulation.units import TYPICAL, sizes_at
from pyscpb.solvers.interior.structure import is_long
from pyscpb.solvers.linear import highs
from pyscpb.solvers.oracle import INFEASIBLE, Failure, Solution
from pyscpb.solvers.select import oracle_for

_MOST_SOLVES = 10  # each gains about eight digits, in the objective or in the rows
_FAR = 2.0**20  # a limit that is left out, until a solution breaks it
_FIRST_CAP, _CAP_GROWTH = 2.0**15, 2.0**8  # of the costs; one that is paid is about 30
_FAINT = 2.0**-26  # a cost that is within even the tight tolerances
_NOISE = 1e-9  # a variable this near a bound, or 0, is there
_DEAD_ZONE = 16.0  # a unit that is off by no more than this factor stays
_SUITABLE = 2.0**10  # a unit that is off by more has cost too many digits


class Unchecked(Failure):
    """No solution passed the check. `row` is the one that was missed by most, if one was."""

    def __init__(self, row: int | None = None) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        fault = "were optimal" if self.row is None else "satisfied every row"
        return f"None of the solutions found, in several scalings, {fault}"


@dataclass(frozen=True)
class Checked:
    """A solution with its objective recomputed. The optimum is at most `shortfall` below that."""

    solution: Solution
    shortfall: float = 0.0


def solve_rescaled(
    check: Check, inputs: Array, deadline: Deadline, tuning: Tuning, start: Findings | None = None
) -> Checked:
    """Solve the stage of `check`, which has no randomness, in units that suit its solution.

    `start` is a rough solution, which suggests the first units. Raises `Unchecked` if no solution
    passes the check.
    """
    found = None
    with suppress(Failure):
        found = _solve_from(start, check, inputs, deadline, tuning)
        if found.solution.value < math.inf:
            return found
    # The first units may have been too poor to learn from. The sides that 0 misses give others.
    origin = check.at(np.zeros(check.stage.variables), inputs)
    units, factors = sizes_at(check, origin).corrections(check.integer, _SUITABLE)
    if found is not None and (units == 1).all() and (factors[:OBJECTIVE] == 1).all():
        return found
    try:
        return _solve_from(origin, check, inputs, deadline, tuning)
    except Failure:
        if found is None:
            raise
        return found


def _solve_from(
    start: Findings | None, check: Check, inputs: Array, deadline: Deadline, tuning: Tuning
) -> Checked:
    stage = check.stage
    held = np.arange(stage.columns) < stage.inputs
    # Sizes are read from a solution's zeros, so the interior-point method has only the first try.
    by_vertices = replace(tuning, long_rows=stage.rows + 1)
    if start is None:
        # With the largest cost near 1, the first solve shows which penalties can be avoided.
        largest = np.abs(stage.cost.base[stage.inputs :]).max(initial=0.0)
        units, factors = np.ones(stage.columns), np.ones(stage.rows + 1)
        factors[OBJECTIVE] = 2.0 ** -math.ceil(math.log2(max(largest / TYPICAL, 1.0)))
    else:
        units, factors = sizes_at(check, start).corrections(held, _DEAD_ZONE)
        tuning = by_vertices
    cap, missed, seen_feasible = _FIRST_CAP, None, False

    for _ in range(_MOST_SOLVES):
        scaled = stage.rescaled(units, factors)
        found, capped = _solve_relaxed(scaled, inputs, cap, deadline, tuning)
        if found.value == math.inf:
            if seen_feasible:
                break
            return Checked(replace(found, subgradient=found.subgradient / factors[OBJECTIVE]))
        if found.value == -math.inf:
            if (np.abs(found.variables[capped]) > _NOISE).any():
                cap *= _CAP_GROWTH**2
                continue
            return Checked(Solution(-math.inf, variables=found.variables * units[stage.inputs :]))

        floors = floors_for(check.floors / TOLERANCE * factors[:OBJECTIVE])
        scaled_check = Check(scaled, floors, np.flatnonzero(check.integer))
        findings = scaled_check.at(_without_noise(scaled, found.variables), inputs)
        seen_feasible |= findings.feasible
        missed = None if findings.feasible else int(findings.violations.argmax())
        variables = findings.columns[stage.inputs :]
        cheapest = np.where(scaled.cost.base[stage.inputs :] > 0, *_bounds(scaled))
        if (variables != cheapest)[capped].any() and cap < _FIRST_CAP * _CAP_GROWTH**2:
            cap *= _CAP_GROWTH
            continue
        new_units, new_factors = sizes_at(scaled_check, findings).corrections(held, _DEAD_ZONE)
        suitable = new_factors[OBJECTIVE] <= _SUITABLE and (variables == cheapest)[capped].all()
        if findings.feasible and suitable:
            shortfall = 0.0
            if stage.kind == "linear" and tuning.solver != "ipopt":
                shortfall = scaled_check.shortfall(findings, found.duals)
            settled = (new_units == 1).all() and (new_factors == 1).all()
            if stage.kind != "linear" and not settled:
                suitable = _within(new_units, _SUITABLE) and _within(new_factors, _SUITABLE)
            if suitable and shortfall <= findings.value_tolerance:
                if (ray := _faint_ray(scaled, findings, inputs, deadline, tuning)) is not None:
                    return Checked(Solution(-math.inf, variables=ray * units[stage.inputs :]))
                solution = Solution(
                    findings.value / factors[OBJECTIVE],
                    found.subgradient / factors[OBJECTIVE],
                    variables * units[stage.inputs :],
                    found.duals * factors[:OBJECTIVE] / factors[OBJECTIVE],
                )
                return Checked(solution, shortfall / factors[OBJECTIVE])
            if settled:  # the same units would give the same answer
                new_factors[OBJECTIVE] = _SUITABLE / 2
        units, factors, tuning = units * new_units, factors * new_factors, by_vertices
    raise Unchecked(missed)


def _faint_ray(
    stage: Stage, findings: Findings, inputs: Array, deadline: Deadline, tuning: Tuning
) -> Array | None:
    """Look for a direction of descent among the costs that vanish beside a penalty that is paid."""
    if findings.least_cost >= _FAINT:
        return None
    lifted = stage.with_objective_times(2.0 ** -math.floor(math.log2(findings.least_cost)))
    try:
        found, capped = _solve_relaxed(lifted, inputs, _FIRST_CAP, deadline, tuning)
    except Failure:  # a large cost that cannot be capped
        return None
    is_ray = found.value == -math.inf and not (np.abs(found.variables[capped]) > _NOISE).any()
    return found.variables if is_ray else None


def _solve_relaxed(
    stage: Stage, inputs: Array, cap: float, deadline: Deadline, tuning: Tuning
) -> tuple[Solution, Array]:
    """Solve without far limits and large penalties. Also return which costs were capped."""
    links = stage.links
    plain = with_values_moved(stage, np.arange(stage.columns) < stage.inputs, inputs)
    plain = with_costs_capped(plain, cap)
    near = with_limits_opened(plain, _FAR)
    found = _solve(near, inputs, deadline, tuning)
    if found.value == -math.inf and near is not plain:
        found = _solve_to_far_limits(plain, inputs, deadline, tuning)
    if math.isfinite(found.value):
        slopes = np.bincount(links.column, links.value.base * found.duals[links.row], stage.inputs)
        found = replace(found, subgradient=found.subgradient - slopes)
    return found, (plain.cost.base != stage.cost.base)[stage.inputs :]


def _solve_to_far_limits(
    stage: Stage, inputs: Array, deadline: Deadline, tuning: Tuning
) -> Solution:
    """Take the far limits back, the nearest first, until they bound the objective."""
    far = _FAR
    while True:
        far = min(far * 2.0**10, INFINITE)
        found = _solve(with_limits_opened(stage, far), inputs, deadline, tuning)
        if found.value > -math.inf or far == INFINITE:
            return found


def _solve(stage: Stage, inputs: Array, deadline: Deadline, tuning: Tuning) -> Solution:
    if (
        stage.kind != "linear"
        or tuning.solver == "ipopt"
        or not stage.variables
        or is_long(stage, tuning)
    ):
        found = oracle_for(stage, deadline, tuning).solve(inputs, NO_FEATURES)
        if found.value == -math.inf and len(found.variables) != stage.variables:
            return replace(found, variables=np.zeros(stage.variables))
        return found
    solver = highs.load(highs.model_of(stage), {"presolve": "off", **highs.TIGHT})
    try:
        status = highs.run(solver, deadline)
    except Failure:
        status = highs.INFEASIBLE
    if status == highs.INFEASIBLE:  # perhaps by rounding alone
        solver = highs.load(highs.model_of(stage), {"primal_feasibility_tolerance": TOLERANCE / 2})
        status = highs.run(solver, deadline)
    if status == highs.INFEASIBLE:
        return INFEASIBLE
    if status == highs.UNBOUNDED:
        ray = np.array(solver.getPrimalRay()[2])
        if ray.any() and not descends_along(stage, ray):
            raise Unchecked
        return Solution(-math.inf, variables=ray)
    found = solver.getSolution()
    return Solution(
        solver.getObjectiveValue(),
        stage.cost.base[: stage.inputs],
        np.array(found.col_value),
        np.array(found.row_dual),
    )


def _without_noise(stage: Stage, variables: Array) -> Array:
    if stage.smooth:  # a term may be undefined on the bound
        return variables
    for place in (0.0, *_bounds(stage)):
        variables = np.where(np.abs(variables - place) <= _NOISE, place, variables)
    return variables


def _bounds(stage: Stage) -> tuple[Array, Array]:
    return stage.lower.base, stage.upper.base


def _within(factors: Array, ratio: float) -> bool:
    return bool(((factors <= ratio) & (factors >= 1 / ratio)).all())

"""The primal simplex method, which finishes a scenario whose costs were shifted or perturbed."""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import AT_ZERO, Block, Start, Work
from pyscpb.solvers.simplex.steps.basis import (
    SMALLEST_PIVOT,
    compute_pivot_column,
    compute_pivot_row,
    exchange,
    move_basic_variables,
    put_at_bound,
    update_reduced_costs,
)
from pyscpb.solvers.simplex.steps.vectors import clear
from pyscpb.solvers.simplex.steps.verification import PIVOTING_TOLERANCE


@compiled
def primal_simplex(block: Block, start: Start, work: Work, most_pivots: int) -> bool:
    """Pivot until the basis is dual feasible, or there seems to be a ray.

    False if the scenario is for HiGHS: the method stalls, or B is singular.
    """
    for _ in range(most_pivots):
        if work.stop[0]:
            return False
        entering = _choose_entering_variable(block, work)
        if entering < 0:
            return True
        rises = work.reduced_cost[entering] < 0.0
        sign = 1.0 if rises else -1.0
        own_bound = work.upper[entering] if rises else work.lower[entering]
        own_step = abs(own_bound - work.value[entering])
        count = compute_pivot_column(block, start, work, entering)
        position, step = _ratio_test(block, work, count, sign)
        if min(step, own_step) == math.inf:
            clear(work.column, count)
            return True
        move_basic_variables(work, count, sign * min(step, own_step))
        if position < 0 or own_step <= step:
            put_at_bound(work, entering, rises)
            clear(work.column, count)
            continue

        leaving, pivot = work.factors.basic[position], work.column.value[position]
        length = compute_pivot_row(block, start, work, position)[0]
        dual_step = work.reduced_cost[entering] / pivot
        update_reduced_costs(work, length, dual_step)
        work.reduced_cost[leaving] = -dual_step
        work.value[entering] += sign * step
        put_at_bound(work, leaving, sign * pivot < 0.0)
        if not exchange(block, work, position, entering, count):
            break
    return False


@compiled
def _choose_entering_variable(block: Block, work: Work) -> int:
    """The variable whose reduced cost is the most attractive (Dantzig's rule), or -1."""
    chosen, best = -1, 0.0
    for variable in range(block.size):
        gain = -work.reduced_cost[variable] * work.direction[variable]
        if work.status[variable] == AT_ZERO:
            gain = abs(gain)
        if gain > best:
            tolerance = block.dual_noise[variable] + PIVOTING_TOLERANCE * abs(work.cost[variable])
            if gain > tolerance:
                chosen, best = variable, gain
    return chosen


@compiled
def _ratio_test(block: Block, work: Work, count: int, sign: float) -> tuple[int, float]:
    """The leaving position and the step, or -1 and infinity, by Harris's two passes."""
    column, longest_step = work.column, math.inf
    for each in range(count):
        position = column.nonzeros[each]
        variable, fall = work.factors.basic[position], sign * column.value[position]
        if abs(fall) > SMALLEST_PIVOT:
            slack = _distance_to_bound(work, variable, fall) + block.primal_noise[variable]
            longest_step = min(longest_step, slack / abs(fall))
    chosen, largest, chosen_step = -1, SMALLEST_PIVOT, math.inf
    for each in range(count):
        position = column.nonzeros[each]
        variable, fall = work.factors.basic[position], sign * column.value[position]
        step = _distance_to_bound(work, variable, fall) / abs(fall)
        if abs(fall) > largest and step <= longest_step and step < math.inf:
            chosen, largest, chosen_step = position, abs(fall), step
    return chosen, chosen_step


@compiled
def _distance_to_bound(work: Work, variable: int, fall: float) -> float:
    value = work.value[variable]
    return max(value - work.lower[variable] if fall > 0.0 else work.upper[variable] - value, 0.0)

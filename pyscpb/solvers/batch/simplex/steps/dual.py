"""The dual simplex method, with Devex pricing and a bound-flipping ratio test.

See Koberstein, "The dual simplex method, techniques for a fast and stable implementation" (2005).
"""

from __future__ import annotations

import math

from pyscpb.solvers.batch.simplex.records import AT_LOWER, AT_UPPER, AT_ZERO, BASIC, Block, Work
from pyscpb.solvers.batch.simplex.steps.basis import (
    FAR,
    SMALLEST_PIVOT,
    add_column,
    compute_pivot_row,
    exchange,
    ftran,
    move_basic_variables,
    put_at_bound,
    update_reduced_costs,
)
from pyscpb.solvers.batch.simplex.steps.compiler import compiled, trailing_zeros
from pyscpb.solvers.batch.simplex.steps.vectors import clear, words_for
from pyscpb.solvers.batch.simplex.steps.verification import PIVOTING_TOLERANCE

_HARRIS = 0.01  # of a variable's perturbation, by which its reduced cost may pass zero
_MOST_DRIFT = 1e-6  # a violation up to this may be rounding, which fresh factors remove
_AGREEMENT = 1e-6  # of the pivot as its row and as its column give it; past this, B⁻¹ is spoilt


@compiled
def make_dual_feasible(block: Block, work: Work) -> bool:
    """Put each nonbasic variable at the bound that its reduced cost asks for.

    Where there is no such bound, the cost is shifted; the result tells whether any was. All costs
    are perturbed, since ties between reduced costs make the method stall.
    """
    shifted = False
    for variable in range(block.size):
        status = work.status[variable]
        if status == BASIC:
            work.direction[variable] = 0.0
            continue
        reduced, tie = work.reduced_cost[variable], block.dual_noise[variable]
        has_lower = work.lower[variable] > (-math.inf if status == AT_LOWER else -FAR)
        has_upper = work.upper[variable] < (math.inf if status == AT_UPPER else FAR)
        if has_lower or has_upper:
            prefers_upper = reduced < (tie if status == AT_UPPER else -tie)
            put_at_bound(work, variable, has_upper and (prefers_upper or not has_lower))
            direction = work.direction[variable]
            shifted |= direction * reduced < -tie
            work.reduced_cost[variable] = direction * (abs(reduced) + block.perturbation[variable])
        else:
            work.status[variable] = AT_ZERO
            work.value[variable], work.direction[variable] = 0.0, 1.0
            shifted |= abs(reduced) > tie
            work.reduced_cost[variable] = 0.0
    return shifted


@compiled
def dual_simplex(block: Block, work: Work, most_pivots: int) -> bool:
    """Pivot until the basis is primal feasible, or its factors are too inexact to go on.

    False if the scenario is for HiGHS: it seems infeasible, the method stalls, or B is singular.
    """
    for _ in range(most_pivots):
        position = _choose_leaving_position(block, work)
        if position < 0:
            return True
        leaving = work.factors.basic[position]
        too_high = work.value[leaving] > work.upper[leaving]
        bound = work.upper[leaving] if too_high else work.lower[leaving]
        length, norm = compute_pivot_row(block, work, position)
        chosen, flips = _ratio_test(block, work, length, work.value[leaving] - bound)
        if chosen < 0:
            return abs(work.value[leaving] - bound) <= _MOST_DRIFT
        entering, pivot = work.row.variable[chosen], work.row.value[chosen]
        if flips:
            _flip_bounds(block, work, flips)
        add_column(block, work, entering, 1.0)
        count = ftran(work, work.column, block.rows)
        if not abs(work.column.value[position] - pivot) <= _AGREEMENT * abs(pivot):
            clear(work.column, count)
            return True

        reduced = work.reduced_cost[entering]
        if reduced * work.direction[entering] < 0.0:  # Harris's test lets this happen
            reduced = 0.0
        update_reduced_costs(work, length, reduced / pivot, leaving)
        step = (work.value[leaving] - bound) / work.column.value[position]
        move_basic_variables(work, count, step)
        work.value[entering] += step
        put_at_bound(work, leaving, too_high)
        _update_weights(work, count, norm / (pivot * pivot), entering)
        if not exchange(block, work, position, entering, count):
            break
    return False


@compiled
def _choose_leaving_position(block: Block, work: Work) -> int:
    """The position with the largest weighted violation, or -1 if there is no violation."""
    chosen, best = -1, 0.0
    for word in range(words_for(block.rows)):
        pending, violated = work.infeasible[word], 0
        while pending:
            bit = trailing_zeros(pending)
            pending ^= 1 << bit
            variable = work.factors.basic[64 * word + bit]
            value = work.value[variable]
            violation = max(work.lower[variable] - value, value - work.upper[variable])
            counts = violation > block.primal_noise[variable] + PIVOTING_TOLERANCE * abs(value)
            violated |= counts << bit
            merit = counts * max(violation, 0.0) ** 2 / work.weight[variable]
            if merit > best:
                chosen, best = 64 * word + bit, merit
        work.infeasible[word] = violated
    return chosen


@compiled
def _ratio_test(block: Block, work: Work, length: int, excess: float) -> tuple[int, int]:
    """The entry of the pivot row that enters (-1 if none can), and the number of flips.

    Reduced costs reach zero in groups (Harris, 1973). A group is passed, and its variables flip
    to their other bounds, as long as the leaving variable would still be violated. Otherwise the
    largest pivot of the group enters. The flips are the first of `work.row.candidates`.
    """
    variables, values, _, candidates = work.row
    sign, count = math.copysign(1.0, excess), 0
    for each in range(length):
        variable = variables[each]
        rate = sign * values[each] * work.direction[variable]
        if work.status[variable] == AT_ZERO:
            rate = abs(rate)
        candidates[count] = each
        count += rate > SMALLEST_PIVOT
    violation, flips = abs(excess), 0
    while flips < count:
        longest_step = math.inf
        for k in range(flips, count):
            variable = variables[candidates[k]]
            slack = max(work.reduced_cost[variable] * work.direction[variable], 0.0)
            slack += _HARRIS * block.perturbation[variable]
            longest_step = min(longest_step, slack / abs(values[candidates[k]]))
        chosen, largest, passed = -1, 0.0, flips
        for k in range(flips, count):
            each = candidates[k]
            variable, rate = variables[each], abs(values[each])
            if work.reduced_cost[variable] * work.direction[variable] <= longest_step * rate:
                width = work.upper[variable] - work.lower[variable]
                violation -= rate * width if width < FAR else math.inf
                candidates[k], candidates[passed] = candidates[passed], each
                passed += 1
                if rate > largest:
                    chosen, largest = each, rate
        if violation <= 0.0 or passed == count or chosen < 0:
            return chosen, flips
        flips = passed
    return -1, 0


@compiled
def _flip_bounds(block: Block, work: Work, flips: int) -> None:
    for k in range(flips):
        variable = work.row.variable[work.row.candidates[k]]
        before = work.value[variable]
        put_at_bound(work, variable, work.status[variable] == AT_LOWER)
        add_column(block, work, variable, work.value[variable] - before)
    count = ftran(work, work.column, block.rows)
    move_basic_variables(work, count, 1.0)
    clear(work.column, count)


@compiled
def _update_weights(work: Work, count: int, entering_weight: float, entering: int) -> None:
    """Devex's estimate of the squared norms of the rows of B⁻¹, which is exact in the pivot row."""
    for each in range(count):
        position = work.column.nonzeros[each]
        variable = work.factors.basic[position]
        estimate = work.column.value[position] ** 2 * entering_weight
        work.weight[variable] = max(work.weight[variable], estimate)
    work.weight[entering] = entering_weight

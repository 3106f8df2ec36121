"""The dual simplex method, with Devex pricing and a bound-flipping ratio test.

See Koberstein, "The dual simplex method, techniques for a fast and stable implementation" (2005).
"""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled, trailing_zeros
from pyscpb.solvers.simplex.records import AT_LOWER, AT_UPPER, AT_ZERO, BASIC, Block, Start, Work
from pyscpb.solvers.simplex.steps.basis import (
    FAR,
    SMALLEST_PIVOT,
    add_column,
    clear_pivot_row,
    compute_pivot_column,
    compute_pivot_row,
    exchange,
    ftran,
    move_basic_variables,
    put_at_bound,
    update_reduced_costs,
)
from pyscpb.solvers.simplex.steps.vectors import clear, words_for
from pyscpb.solvers.simplex.steps.verification import PIVOTING_TOLERANCE

_HARRIS = 0.01  # of a variable's perturbation, by which its reduced cost may pass zero
_MOST_DRIFT = 1e-6  # a violation up to this may be rounding, which fresh factors remove
_MANY_GROUPS, _FEW_CANDIDATES = 4, 12  # in a ratio test
_NO_LIMIT = 1e200  # a step that is longer than any, and unlike infinity can be multiplied by 0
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
def dual_simplex(block: Block, start: Start, work: Work, most_pivots: int) -> bool:
    """Pivot until the basis is primal feasible, or its factors are too inexact to go on.

    False if the scenario is for HiGHS: it seems infeasible, the method stalls, or B is singular.
    """
    for variable in range(block.size):
        work.weight[variable] = 1.0
    for _ in range(most_pivots):
        if work.stop[0]:
            return False
        position = _choose_leaving_position(block, work)
        if position < 0:
            return True
        leaving = work.factors.basic[position]
        too_high = work.value[leaving] > work.upper[leaving]
        bound = work.upper[leaving] if too_high else work.lower[leaving]
        length, norm = compute_pivot_row(block, start, work, position)
        entering, flips = _ratio_test(block, work, length, work.value[leaving] - bound)
        if entering < 0:
            clear_pivot_row(work, length)
            return abs(work.value[leaving] - bound) <= _MOST_DRIFT
        pivot = work.row.value[entering]
        if flips:
            _flip_bounds(block, work, flips)
        count = compute_pivot_column(block, start, work, entering)
        if not abs(work.column.value[position] - pivot) <= _AGREEMENT * abs(pivot):
            clear_pivot_row(work, length)
            clear(work.column, count)
            return True

        reduced = work.reduced_cost[entering]
        if reduced * work.direction[entering] < 0.0:  # Harris's test lets this happen
            reduced = 0.0
        update_reduced_costs(work, length, reduced / pivot)
        work.reduced_cost[leaving] = -reduced / pivot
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
            square = counts * max(violation, 0.0) ** 2
            if square > best * work.weight[variable]:
                chosen, best = 64 * word + bit, square / work.weight[variable]
        work.infeasible[word] = violated
    return chosen


@compiled
def _ratio_test(block: Block, work: Work, length: int, excess: float) -> tuple[int, int]:
    """The variable that enters (-1 if none can), and the number of flips.

    Reduced costs reach zero in groups (Harris, 1973). A group is passed, and its variables flip
    to their other bounds, as long as the leaving variable would still be violated. Otherwise the
    largest pivot of the group enters. The flips are the first of `work.row.candidates`.
    """
    values, _, candidates = work.row
    sign, violation = math.copysign(1.0, excess), abs(excess)
    chosen, flips, passed, groups, begin = -1, 0, 0, 0, 0
    while violation > 0.0:
        groups += 1
        if groups == _MANY_GROUPS and length > _FEW_CANDIDATES:
            begin, length, passed, violation = _pass_in_bulk(work, length, sign, passed, violation)
        end, longest_step = _nearest_breakpoints(block, work, begin, length, sign, passed)
        first, largest = passed, 0.0
        for k in range(first, end):
            variable = candidates[k]
            rate = abs(values[variable])
            if work.reduced_cost[variable] * work.direction[variable] <= longest_step * rate:
                violation -= rate * _flip_length(work, variable)
                work.direction[variable] *= -1.0  # which keeps it out of the next group
                candidates[passed] = variable
                passed += 1
                if rate > largest:
                    chosen, largest, flips = variable, rate, first
        if passed == first:
            break
    for k in range(passed):
        work.direction[candidates[k]] *= -1.0
    return chosen, flips


@compiled
def _flip_length(work: Work, variable: int) -> float:
    width = work.upper[variable] - work.lower[variable]
    return width if width < FAR and work.status[variable] != AT_ZERO else math.inf


@compiled
def _rate(work: Work, variable: int, sign: float) -> float:
    """How fast a variable's reduced cost falls towards zero as the dual step grows."""
    rate = sign * work.row.value[variable] * work.direction[variable]
    return abs(rate) if work.status[variable] == AT_ZERO else rate


@compiled
def _pass_in_bulk(
    work: Work, length: int, sign: float, passed: int, violation: float
) -> tuple[int, int, int, float]:
    """Pass most of the breakpoints that are to be passed, as quickselect would find them.

    Returns the range of the row's nonzeros that holds the rest, and the new `passed` and
    `violation`. Group by group, a row with many flips would take quadratic time.
    """
    values, nonzeros, candidates = work.row
    low = high = 0
    for each in range(length):
        if _rate(work, nonzeros[each], sign) >= SMALLEST_PIVOT:
            nonzeros[high], nonzeros[each] = nonzeros[each], nonzeros[high]
            high += 1
    ties = 0
    while high - low > _FEW_CANDIDATES and ties < _MANY_GROUPS:
        variable = nonzeros[low + (high - low) * (ties + 1) // (_MANY_GROUPS + 1)]
        step = work.reduced_cost[variable] * work.direction[variable] / abs(values[variable])
        middle, total = low, 0.0
        for each in range(low, high):
            other = nonzeros[each]
            rate = abs(values[other])
            if other != variable and work.reduced_cost[other] * work.direction[other] < step * rate:
                nonzeros[middle], nonzeros[each] = other, nonzeros[middle]
                middle, total = middle + 1, total + rate * _flip_length(work, other)
        if middle == low:
            ties += 1
        elif total >= violation:
            high = middle
        else:
            for each in range(low, middle):
                work.direction[nonzeros[each]] *= -1.0
                candidates[passed] = nonzeros[each]
                passed += 1
            low, violation = middle, violation - total
    return low, high, passed, violation


@compiled
def _nearest_breakpoints(
    block: Block, work: Work, begin: int, length: int, sign: float, end: int
) -> tuple[int, float]:
    """Append to `candidates` at least those variables whose reduced costs reach zero first.

    Returns the new end of that list, and the longest step that Harris's tolerance allows.
    """
    _, nonzeros, candidates = work.row
    longest_step = _NO_LIMIT
    for each in range(begin, length):
        variable = nonzeros[each]
        rate = _rate(work, variable, sign)
        slack = work.reduced_cost[variable] * work.direction[variable]
        if min(rate - SMALLEST_PIVOT, longest_step * rate - slack) >= 0.0:  # one rare branch
            slack = max(slack, 0.0) + _HARRIS * block.perturbation[variable]
            longest_step = min(longest_step, slack / rate)
            candidates[end] = variable
            end += 1
    return end, longest_step


@compiled
def _flip_bounds(block: Block, work: Work, flips: int) -> None:
    for k in range(flips):
        variable = work.row.candidates[k]
        before = work.value[variable]
        put_at_bound(work, variable, work.status[variable] == AT_LOWER)
        add_column(block, work, variable, work.value[variable] - before)
    count = ftran(work, work.column, block.rows)
    move_basic_variables(work, count, 1.0)
    clear(work.column, count)


@compiled
def _update_weights(work: Work, count: int, entering_weight: float, entering: int) -> None:
    """Devex's estimate of the squared edge norms, which is exact in the pivot row."""
    for each in range(count):
        position = work.column.nonzeros[each]
        variable = work.factors.basic[position]
        estimate = work.column.value[position] ** 2 * entering_weight
        work.weight[variable] = max(work.weight[variable], estimate)
    work.weight[entering] = entering_weight

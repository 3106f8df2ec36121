"""Row generation: a stage holds a few of its many lazy rows in slots, and swaps in the violated.

The rows are searched in *bundles* of neighbours. A bundle remembers its largest excess at the last
point where that was computed, and the range of each coefficient. Those bound its excess at any
other point, so most bundles are passed over, and more so if neighbouring rows are alike.
"""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import AT_ZERO, BASIC, BUNDLE, Block, LazyRows, Start, Work
from pyscpb.solvers.simplex.steps.basis import (
    compute_basic_values,
    compute_duals,
    compute_reduced_costs,
)
from pyscpb.solvers.simplex.steps.dual import dual_simplex, make_dual_feasible
from pyscpb.solvers.simplex.steps.scenario import begin_at_status, most_pivots, optimise
from pyscpb.solvers.simplex.steps.verification import proved_value

_PARTS = 4  # of the lazy rows, each of which offers its most violated one in a round
_MOST_ROUNDS = 400
_ALL_HOLD, _SWAPPED, _NO_SLOT = 0, 1, 2


@compiled
def take_rows(lazy: LazyRows, low: int, high: int) -> None:
    """Make the lazy rows from `low` up to `high` those that must hold."""
    lazy.current[0], lazy.current[1] = low, high
    for bundle in range((high - low + BUNDLE - 1) // BUNDLE):
        lazy.largest[bundle] = math.inf


@compiled
def begin_afresh(block: Block, work: Work, lazy: LazyRows) -> None:
    """Begin at the slack basis, with the leading lazy rows alone."""
    for variable in range(block.size):
        work.status[variable] = AT_ZERO if variable < block.columns else BASIC
    for slot in range(lazy.slots):
        _fill(block, work, lazy, slot, lazy.current[0] + min(slot, lazy.leading - 1))
        if slot >= lazy.leading:
            work.upper[block.size - lazy.slots + slot] = math.inf


@compiled
def optimise_lazily(
    block: Block, start: Start, work: Work, lazy: LazyRows, is_factorised: bool
) -> float:
    """Solve from `work.status` under all lazy rows. Return the proved optimal value, or NaN.

    Only the last round is verified, unless that fails or the basis is not dual feasible.
    """
    for _ in range(_MOST_ROUNDS):
        if not (is_factorised or begin_at_status(block, work)):
            break
        is_factorised = False
        shifted = make_dual_feasible(block, work)
        compute_basic_values(block, work)
        is_feasible = dual_simplex(block, start, work, most_pivots(block))
        if is_feasible and not shifted:
            found = _bring_in_violated(block, work, lazy)
            if found == _SWAPPED:
                continue
            compute_duals(block, work)
            value = proved_value(block, work)
            if found == _ALL_HOLD and not math.isnan(value):
                return value
        if is_feasible and shifted:
            compute_duals(block, work)
            compute_reduced_costs(block, work)
        elif not begin_at_status(block, work):
            break
        value = optimise(block, start, work)
        if math.isnan(value):
            break
        found = _bring_in_violated(block, work, lazy)
        if found != _SWAPPED:
            return value if found == _ALL_HOLD else math.nan
    return math.nan


@compiled
def _bring_in_violated(block: Block, work: Work, lazy: LazyRows) -> int:
    for each in range(lazy.width):
        lazy.point[each] = work.value[lazy.columns[each]]
    low, length = lazy.current[0], lazy.current[1] - lazy.current[0]
    size = min(max(length // _PARTS, 1), BUNDLE)
    bundles, found = (length + size - 1) // size, _ALL_HOLD
    for part in range(_PARTS):
        chosen, largest = -1, 0.0
        for bundle in range(part * bundles // _PARTS, (part + 1) * bundles // _PARTS):
            if size == BUNDLE and _excess_bound(lazy, bundle) <= largest:
                continue
            first = low + bundle * size
            count = min(size, low + length - first)
            row = _most_violated(lazy, first, count)
            if size == BUNDLE:
                _remember(lazy, bundle, first, count, lazy.excess[row])
            if lazy.excess[row] > largest:
                chosen, largest = first + row, lazy.excess[row]
        if chosen >= 0:
            is_in = _swap_in(block, work, lazy, chosen)
            found = _SWAPPED if is_in or found == _SWAPPED else _NO_SLOT
    return found


@compiled
def _excess_bound(lazy: LazyRows, bundle: int) -> float:
    bound, first = lazy.largest[bundle], bundle * lazy.width
    if bound < math.inf:
        for each in range(lazy.width):
            step = lazy.point[each] - lazy.last_points[first + each]
            bound += max(step * lazy.least[first + each], step * lazy.most[first + each])
    return bound


@compiled
def _most_violated(lazy: LazyRows, first: int, count: int) -> int:
    """Compute the excess of so many rows, and return the place of the largest among them."""
    excess, coefficients = lazy.excess, lazy.coefficients
    for row in range(count):
        excess[row] = -lazy.lenient_limits[first + row]
    for each in range(lazy.width):
        value, own = lazy.point[each], each * lazy.length + first
        if value != 0.0:
            for row in range(count):
                excess[row] += coefficients[own + row] * value
    chosen, largest = 0, excess[0]
    for row in range(1, count):
        if excess[row] > largest:
            chosen, largest = row, excess[row]
    return chosen


@compiled
def _remember(lazy: LazyRows, bundle: int, first: int, count: int, largest: float) -> None:
    for each in range(lazy.width):
        place = bundle * lazy.width + each
        lazy.last_points[place] = lazy.point[each]
        if lazy.largest[bundle] == math.inf:
            least, most = math.inf, -math.inf
            for row in range(first, first + count):
                coefficient = lazy.coefficients[each * lazy.length + row]
                least, most = min(least, coefficient), max(most, coefficient)
            lazy.least[place], lazy.most[place] = least, most
    lazy.largest[bundle] = largest


@compiled
def _swap_in(block: Block, work: Work, lazy: LazyRows, row: int) -> bool:
    """Take the slot with the most slack. Its logical variable is basic, so the basis stays one."""
    chosen, most, first = -1, -math.inf, block.size - lazy.slots
    for slot in range(lazy.slots):
        slack = work.upper[first + slot] - work.value[first + slot]
        if work.status[first + slot] == BASIC and slack > most:
            chosen, most = slot, slack
    if chosen < 0:
        return False
    _fill(block, work, lazy, chosen, row)
    work.value[first + chosen] = math.inf  # which keeps it for this round
    return True


@compiled
def _fill(block: Block, work: Work, lazy: LazyRows, slot: int, row: int) -> None:
    work.upper[block.size - lazy.slots + slot] = lazy.limits[row]
    for each in range(lazy.width):
        value, entry = lazy.coefficients[each * lazy.length + row], slot * lazy.width + each
        block.by_column.value[lazy.column_entries[entry]] = value
        block.by_row.value[lazy.row_entries[entry]] = value

"""Row generation: a stage holds a few of its many lazy rows in slots, and swaps in the violated."""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import AT_ZERO, BASIC, Block, LazyRows, Start, Work
from pyscpb.solvers.simplex.steps.scenario import begin_at_status, optimise

_PARTS = 4  # of the lazy rows, each of which offers its most violated one in a round
_MOST_ROUNDS = 400


@compiled
def begin_afresh(block: Block, work: Work, lazy: LazyRows) -> None:
    """Begin at the slack basis, with the first lazy row alone."""
    for variable in range(block.size):
        work.status[variable] = AT_ZERO if variable < block.columns else BASIC
    for slot in range(lazy.slots):
        _fill(block, work, lazy, slot, lazy.current[0])
        if slot:
            work.upper[block.size - lazy.slots + slot] = math.inf


@compiled
def optimise_lazily(block: Block, start: Start, work: Work, lazy: LazyRows) -> float:
    """Solve from `work.status` under all lazy rows. Return the proved optimal value, or NaN."""
    for _ in range(_MOST_ROUNDS):
        if not begin_at_status(block, work):
            break
        value = optimise(block, start, work)
        if math.isnan(value):
            break
        _compute_excess(work, lazy)
        violated, swapped = False, False
        for part in range(_PARTS):
            row = _most_violated(lazy, part)
            if row >= 0:
                violated = True
                swapped |= _swap_in(block, work, lazy, row)
        if not violated:
            return value
        if not swapped:
            break
    return math.nan


@compiled
def _compute_excess(work: Work, lazy: LazyRows) -> None:
    excess, coefficients, low = lazy.excess, lazy.coefficients, lazy.current[0]
    length = lazy.current[1] - low
    for row in range(length):
        excess[row] = -lazy.lenient_limits[low + row]
    for each in range(lazy.width):
        value, first = work.value[lazy.columns[each]], each * lazy.length + low
        if value != 0.0:
            for row in range(length):
                excess[row] += coefficients[first + row] * value


@compiled
def _most_violated(lazy: LazyRows, part: int) -> int:
    chosen, largest, excess = -1, 0.0, lazy.excess
    low, length = lazy.current[0], lazy.current[1] - lazy.current[0]
    for row in range(part * length // _PARTS, (part + 1) * length // _PARTS):
        if excess[row] > largest:
            chosen, largest = low + row, excess[row]
    return chosen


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

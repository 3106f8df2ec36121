"""The sparse LU factorisation of a basis.

Most of a basis is triangular once permuted, and is found by peeling off row singletons. What is
left, the nucleus, is eliminated column by column (Gilbert and Peierls, 1988), the sparsest column
first, with threshold pivoting in the sparsest row. The order of the pivots gives the positions.
"""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled, trailing_zeros
from pyscpb.solvers.simplex.records import BASIC, Block, Factors, Sparse, Triangle, Work
from pyscpb.solvers.simplex.steps.vectors import NEGLIGIBLE, copy, mark, transpose, words_for

_THRESHOLD = 0.1  # of a column's largest entry: the usual balance of sparsity and stability
_SINGULAR = 1e-11  # a smaller pivot is taken for zero
_NONE = -1


@compiled
def factorise(block: Block, work: Work) -> bool:
    """Factorise the basis in `work.status`. False if it is singular or its factors do not fit."""
    factors = work.factors
    work.holds_start[0] = False
    work.updates.length[0] = 0
    if not _count_entries(block, work):
        return False
    peeled = _peel_row_singletons(block, work)
    if peeled < block.rows and not _eliminate_nucleus(block, work, peeled):
        return False
    for row in range(block.rows):
        if math.isinf(factors.row_scale[row]):  # a singleton that is zero in this scenario
            return False
    start, at, value = factors.lower_columns.lines
    for k in range(start[block.rows]):
        value[k] *= factors.row_scale[at[k]]
        at[k] = factors.position_of_row[at[k]]
    _transpose(factors.lower_columns, factors.lower_rows, block.rows)
    _transpose(factors.upper_columns, factors.upper_rows, block.rows)
    return True


@compiled
def copy_triangles(source: Factors, target: Factors, rows: int) -> None:
    """Copy all of the factors but `basic`, which is the one part that pivots change."""
    copy(source.position_of_row, target.position_of_row, rows)
    copy(source.row_at, target.row_at, rows)
    copy(source.row_scale, target.row_scale, rows)
    _copy_triangle(source.lower_columns, target.lower_columns, rows)
    _copy_triangle(source.upper_columns, target.upper_columns, rows)
    _copy_triangle(source.lower_rows, target.lower_rows, rows)
    _copy_triangle(source.upper_rows, target.upper_rows, rows)


@compiled
def _copy_triangle(source: Triangle, target: Triangle, rows: int) -> None:
    entries = source.lines.start[rows]
    copy(source.lines.start, target.lines.start, rows + 1)
    copy(source.lines.at, target.lines.at, entries)
    copy(source.lines.value, target.lines.value, entries)
    copy(source.occupied, target.occupied, words_for(rows))


@compiled
def _count_entries(block: Block, work: Work) -> bool:
    """Count the basis's entries in each row. False if there is not one variable for each row.

    `row_members` is the exclusive or of a row's variables, so it names the last one that is left.
    """
    start, at, _ = block.by_column
    scratch, basics = work.scratch, 0
    for variable in range(block.size):
        scratch.unplaced[basics] = variable
        basics += work.status[variable] == BASIC
    if basics != block.rows:
        return False
    for row in range(block.rows):
        scratch.row_count[row] = 0
        scratch.row_members[row] = 0
        work.factors.position_of_row[row] = _NONE
    for each in range(basics):
        variable = scratch.unplaced[each]
        scratch.column_count[variable] = start[variable + 1] - start[variable]
        for k in range(start[variable], start[variable + 1]):
            scratch.row_count[at[k]] += 1
            scratch.row_members[at[k]] ^= variable
    return True


@compiled
def _peel_row_singletons(block: Block, work: Work) -> int:
    """Pivot in rows that have one entry left, which needs no arithmetic. Returns their number."""
    start, at, value = block.by_column
    factors, scratch, lower = work.factors, work.scratch, work.factors.lower_columns.lines
    stack, waiting = scratch.stack, 0
    for row in range(block.rows):
        stack[waiting] = row
        waiting += scratch.row_count[row] == 1
    position, entries = 0, 0
    while waiting:
        waiting -= 1
        pivot_row = stack[waiting]
        if scratch.row_count[pivot_row] != 1:  # another row took its variable: a singular basis
            continue
        variable = scratch.row_members[pivot_row]
        for k in range(start[variable], start[variable + 1]):
            row = at[k]
            scratch.row_count[row] -= 1
            scratch.row_members[row] ^= variable
            stack[waiting] = row
            waiting += scratch.row_count[row] == 1
            if row == pivot_row:
                factors.row_scale[row] = 1.0 / value[k]
            else:
                lower.at[entries], lower.value[entries] = row, value[k]
                entries += 1
        factors.basic[position], factors.row_at[position] = variable, pivot_row
        factors.position_of_row[pivot_row] = position
        scratch.column_count[variable] = _NONE
        position += 1
        lower.start[position] = entries
        factors.upper_columns.lines.start[position] = 0
    return position


@compiled
def _eliminate_nucleus(block: Block, work: Work, peeled: int) -> bool:
    """Give the remaining positions their pivots. `column_count` counts rows without a pivot."""
    factors, scratch = work.factors, work.scratch
    lower, upper = factors.lower_columns.lines, factors.upper_columns.lines
    unplaced, waiting = 0, 0
    for each in range(block.rows):
        variable = scratch.unplaced[each]
        scratch.unplaced[unplaced] = variable
        unplaced += scratch.column_count[variable] != _NONE
        scratch.stack[waiting] = variable
        waiting += scratch.column_count[variable] == 1
        scratch.last_seen[each] = _NONE
    for position in range(peeled, block.rows):
        if max(lower.start[position], upper.start[position]) + block.rows > work.room:
            return False
        if waiting:
            waiting -= 1
            variable = scratch.stack[waiting]
        else:
            variable, unplaced = _sparsest_column(work, unplaced)
        scratch.column_count[variable] = _NONE
        factors.basic[position] = variable
        count = _eliminate_column(block.by_column, work, variable, peeled, position)
        if not _pivot_in_column(work, position, count):
            return False
        pivot_row = factors.row_at[position]
        for k in range(block.by_row.start[pivot_row], block.by_row.start[pivot_row + 1]):
            other = block.by_row.at[k]
            if work.status[other] == BASIC and scratch.column_count[other] > 0:
                scratch.column_count[other] -= 1
                scratch.stack[waiting] = other
                waiting += scratch.column_count[other] == 1
    return True


@compiled
def _sparsest_column(work: Work, unplaced: int) -> tuple[int, int]:
    """The variable to eliminate next, and the length of the list without those that are placed."""
    variables, counts = work.scratch.unplaced, work.scratch.column_count
    best, kept = _NONE, 0
    for each in range(unplaced):
        variable = variables[each]
        if counts[variable] != _NONE:
            variables[kept] = variable
            kept += 1
            if best == _NONE or counts[variable] < counts[best]:
                best = variable
    return best, kept


@compiled
def _eliminate_column(matrix: Sparse, work: Work, variable: int, first: int, position: int) -> int:
    """Apply the pivots so far to a column, which gives its column of U.

    The rest of it stays in `work.column.value`, by row. Returns how many `open_rows` list that.
    """
    factors, scratch = work.factors, work.scratch
    lower, upper = factors.lower_columns.lines, factors.upper_columns.lines
    value, marks = work.column.value, work.column.marks
    count, entries = 0, upper.start[position]
    for k in range(matrix.start[variable], matrix.start[variable + 1]):
        scratch.row_count[matrix.at[k]] -= 1
        count = _add_to_row(work, matrix.at[k], matrix.value[k], position, count)
    for word in range(first >> 6, words_for(position)):
        while marks[word]:
            bit = trailing_zeros(marks[word])
            marks[word] ^= 1 << bit
            earlier = 64 * word + bit
            row = factors.row_at[earlier]
            multiple = value[row] * factors.row_scale[row]
            value[row] = 0.0
            if abs(multiple) > NEGLIGIBLE:
                upper.at[entries], upper.value[entries] = earlier, multiple
                entries += 1
                for k in range(lower.start[earlier], lower.start[earlier + 1]):
                    change = -multiple * lower.value[k]
                    count = _add_to_row(work, lower.at[k], change, position, count)
    upper.start[position + 1] = entries
    return count


@compiled
def _add_to_row(work: Work, row: int, change: float, position: int, count: int) -> int:
    work.column.value[row] += change
    if work.factors.position_of_row[row] != _NONE:
        mark(work.column.marks, work.factors.position_of_row[row])
    elif work.scratch.last_seen[row] != position:
        work.scratch.last_seen[row] = position
        work.scratch.open_rows[count] = row
        count += 1
    return count


@compiled
def _pivot_in_column(work: Work, position: int, count: int) -> bool:
    """Choose the pivot among the open rows, and store the other entries as a column of L."""
    factors, scratch, value = work.factors, work.scratch, work.column.value
    lower, largest = factors.lower_columns.lines, 0.0
    for each in range(count):
        largest = max(largest, abs(value[scratch.open_rows[each]]))
    pivot_row = _NONE
    for each in range(count):
        row = scratch.open_rows[each]
        large = abs(value[row]) >= max(_THRESHOLD * largest, _SINGULAR)
        if large and (pivot_row == _NONE or scratch.row_count[row] < scratch.row_count[pivot_row]):
            pivot_row = row
    entries = lower.start[position]
    for each in range(count):
        row = scratch.open_rows[each]
        if row == pivot_row:
            factors.row_at[position], factors.position_of_row[row] = row, position
            factors.row_scale[row] = 1.0 / value[row]
        elif abs(value[row]) > NEGLIGIBLE:
            lower.at[entries], lower.value[entries] = row, value[row]
            entries += 1
        value[row] = 0.0
    lower.start[position + 1] = entries
    return pivot_row != _NONE


@compiled
def _transpose(source: Triangle, target: Triangle, rows: int) -> None:
    """Fill in `target`, and mark the occupied lines of both."""
    transpose(source.lines, target.lines, rows, rows)
    _mark_occupied(source, rows)
    _mark_occupied(target, rows)


@compiled
def _mark_occupied(triangle: Triangle, rows: int) -> None:
    start = triangle.lines.start
    for word in range(words_for(rows)):
        bits = 0
        for line in range(64 * word, min(64 * word + 64, rows)):
            bits |= (start[line] < start[line + 1]) << (line & 63)
        triangle.occupied[word] = bits

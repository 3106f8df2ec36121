"""Solves with the basis matrix B, and the steps that the dual and the primal method share."""

from __future__ import annotations

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    MOST_UPDATES,
    Block,
    PivotRow,
    Sparse,
    Start,
    Vector,
    Work,
)
from pyscpb.solvers.simplex.steps.factorisation import factorise
from pyscpb.solvers.simplex.steps.vectors import (
    NEGLIGIBLE,
    clear,
    list_nonzeros,
    mark,
    solve_backward,
    solve_forward,
    words_for,
)

SMALLEST_PIVOT = 1e-9
# Past this size a bound may only stand for infinity. A variable is not sent there unless the
# optimum needs it, because all other values would lose their digits.
FAR = 1e8
# Each update makes every later solve slower, while a factorisation costs more with more rows.
_FEWEST_UPDATES, _ROWS_PER_UPDATE = 50, 16
_LISTED = 1e-100  # keeps an entry that cancels from being zero, and so from being listed twice


@compiled
def add_column(block: Block, work: Work, variable: int, multiple: float) -> None:
    """Add a multiple of a variable's column to `work.column`, ready for `ftran`."""
    start, at, value = block.by_column
    for k in range(start[variable], start[variable + 1]):
        position = work.factors.position_of_row[at[k]]
        work.column.value[position] += multiple * value[k] * work.factors.row_scale[at[k]]
        mark(work.column.marks, position)


@compiled
def ftran(work: Work, vector: Vector, rows: int) -> int:
    """Multiply a vector by the inverse of B, and return the number of its listed nonzeros."""
    solve_forward(work.factors.lower_columns, vector, rows)
    solve_backward(work.factors.upper_columns, vector, rows)
    _ftran_updates(work, vector)
    return list_nonzeros(vector, rows)


@compiled
def _ftran_updates(work: Work, vector: Vector) -> None:
    updates, value = work.updates, vector.value
    start, at, entry = updates.columns
    for update in range(updates.length[0]):
        position = updates.position[update]
        if abs(value[position]) > NEGLIGIBLE:
            multiple = value[position] * updates.inverse_pivot[update]
            value[position] = multiple
            for k in range(start[update], start[update + 1]):
                target = at[k]
                value[target] -= multiple * entry[k]
                mark(vector.marks, target)


@compiled
def btran(work: Work, vector: Vector, rows: int) -> int:
    """Multiply a vector by the inverse of Bᵀ, and return the number of its listed nonzeros.

    The entry for row `row_at[position]` is `value[position]` times that row's scale.
    """
    _btran_updates(work, vector)
    solve_forward(work.factors.upper_rows, vector, rows)
    solve_backward(work.factors.lower_rows, vector, rows)
    return list_nonzeros(vector, rows)


@compiled
def _btran_updates(work: Work, vector: Vector) -> None:
    updates, value = work.updates, vector.value
    start, at, entry = updates.columns
    for update in range(updates.length[0] - 1, -1, -1):
        position = updates.position[update]
        total = value[position]
        for k in range(start[update], start[update + 1]):
            total -= entry[k] * value[at[k]]
        value[position] = total * updates.inverse_pivot[update]
        vector.marks[position >> 6] |= (total != 0.0) << (position & 63)


@compiled
def compute_basic_values(block: Block, work: Work) -> None:
    """Solve for the basic variables, given the nonbasic ones."""
    for position in range(block.rows):
        work.value[work.factors.basic[position]] = 0.0
    for variable in range(block.size):
        if work.value[variable] != 0.0:
            add_column(block, work, variable, work.value[variable])
    for word in range(words_for(block.rows)):
        work.infeasible[word] = 0
    for position in range(block.rows):
        mark(work.infeasible, position)
    count = ftran(work, work.column, block.rows)
    move_basic_variables(work, count, 1.0)
    clear(work.column, count)


@compiled
def compute_duals(block: Block, work: Work) -> None:
    """Solve for the rows' duals under the true costs."""
    factors, vector = work.factors, work.inverse_row
    for position in range(block.rows):
        cost = work.cost[factors.basic[position]]
        vector.value[position] = cost
        vector.marks[position >> 6] |= (cost != 0.0) << (position & 63)
    count = btran(work, vector, block.rows)
    for row in range(block.rows):
        dual = vector.value[factors.position_of_row[row]] * factors.row_scale[row]
        work.dual[row] = 0.0 if work.status[block.columns + row] == BASIC else dual
    clear(vector, count)


@compiled
def compute_reduced_costs(block: Block, work: Work) -> None:
    """Compute the reduced costs that belong to `work.dual`, from the matrix itself."""
    start, at, value = block.by_row
    for variable in range(block.size):
        work.reduced_cost[variable] = work.cost[variable]
    for row in range(block.rows):
        dual = work.dual[row]
        if dual != 0.0:
            for k in range(start[row], start[row + 1]):
                work.reduced_cost[at[k]] -= dual * value[k]


@compiled
def compute_pivot_column(block: Block, start: Start, work: Work, variable: int) -> int:
    """Fill `work.column` with a column of the tableau, and return the number of its nonzeros."""
    if not (work.holds_start[0] and start.has_tableau[0]):
        add_column(block, work, variable, 1.0)
        return ftran(work, work.column, block.rows)
    first, at, entry = start.tableau_columns
    for k in range(first[variable], first[variable + 1]):
        work.column.value[at[k]] = entry[k]
        mark(work.column.marks, at[k])
    _ftran_updates(work, work.column)
    return list_nonzeros(work.column, block.rows)


@compiled
def compute_pivot_row(block: Block, start: Start, work: Work, position: int) -> tuple[int, float]:
    """Fill `work.row` with a row of the tableau. Returns its length, and its squared edge norm."""
    factors, vector = work.factors, work.inverse_row
    vector.value[position] = 1.0
    mark(vector.marks, position)
    length, norm = 0, 0.0
    if work.holds_start[0] and start.has_tableau[0]:
        _btran_updates(work, vector)
        for each in range(list_nonzeros(vector, block.rows)):
            line = vector.nonzeros[each]
            multiple, vector.value[line] = vector.value[line], 0.0
            norm += multiple * multiple
            length = _add_line(start.tableau_rows, line, multiple, work.row, length)
    else:
        for each in range(btran(work, vector, block.rows)):
            line = vector.nonzeros[each]
            row = factors.row_at[line]
            multiple, vector.value[line] = vector.value[line] * factors.row_scale[row], 0.0
            norm += multiple * multiple
            length = _add_line(block.by_row, row, multiple, work.row, length)
    return length, norm


@compiled
def _add_line(matrix: Sparse, line: int, multiple: float, row: PivotRow, length: int) -> int:
    """Add a multiple of a line to the pivot row, and return the new length of that."""
    for k in range(matrix.start[line], matrix.start[line + 1]):
        variable = matrix.at[k]
        before = row.value[variable]
        row.value[variable] = before + multiple * matrix.value[k] + _LISTED
        row.nonzeros[length] = variable
        length += before == 0.0  # counting spares a branch that is hard to predict
    return length


@compiled
def move_basic_variables(work: Work, count: int, step: float) -> None:
    """Subtract from the basic variables a multiple of `work.column`, with `count` nonzeros."""
    for each in range(count):
        position = work.column.nonzeros[each]
        work.value[work.factors.basic[position]] -= step * work.column.value[position]
        mark(work.infeasible, position)


@compiled
def update_reduced_costs(work: Work, length: int, step: float) -> None:
    """Subtract from the reduced costs a multiple of the pivot row, and clear that row."""
    for each in range(length):
        variable = work.row.nonzeros[each]
        work.reduced_cost[variable] -= step * work.row.value[variable]
        work.row.value[variable] = 0.0


@compiled
def clear_pivot_row(work: Work, length: int) -> None:
    for each in range(length):
        work.row.value[work.row.nonzeros[each]] = 0.0


@compiled
def put_at_bound(work: Work, variable: int, at_upper: bool) -> None:
    """Make a variable nonbasic at its lower or its upper bound."""
    lower, upper = work.lower[variable], work.upper[variable]
    work.status[variable] = AT_UPPER if at_upper else AT_LOWER
    work.value[variable] = upper if at_upper else lower
    work.direction[variable] = 0.0 if lower == upper else -1.0 if at_upper else 1.0


@compiled
def exchange(block: Block, work: Work, position: int, entering: int, count: int) -> bool:
    """Put a variable into the basis. Its column is `work.column`, which this clears.

    The leaving variable must be at its bound already. False if the new basis is singular.
    """
    updates, column = work.updates, work.column
    start, at, entry = updates.columns
    update = updates.length[0]
    updates.position[update] = position
    updates.inverse_pivot[update] = 1.0 / column.value[position]
    entries = start[update]
    for each in range(count):
        other = column.nonzeros[each]
        at[entries], entry[entries] = other, column.value[other]
        entries += other != position
        column.value[other] = 0.0
    start[update + 1] = entries
    updates.length[0] += 1
    work.pivots[0] += 1
    work.factors.basic[position] = entering
    work.status[entering] = BASIC
    work.direction[entering] = 0.0
    most = min(_FEWEST_UPDATES + block.rows // _ROWS_PER_UPDATE, MOST_UPDATES)
    if update + 1 < most and entries + block.rows <= work.room:
        return True
    return refactorise(block, work)


@compiled
def refactorise(block: Block, work: Work) -> bool:
    """Factorise the basis anew, which also rids the basic values of their rounding errors."""
    if not factorise(block, work):
        return False
    compute_basic_values(block, work)
    return True

"""The arrays that the compiled steps write to, which can allocate nothing themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_type_hints

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.solvers.simplex.records import (
    MOST_UPDATES,
    Block,
    Dependence,
    Factors,
    Floats,
    Integers,
    LazyRows,
    PivotRow,
    Scenarios,
    Scratch,
    Sparse,
    Start,
    Triangle,
    Updates,
    Vector,
    Work,
)

# The entries of a triangular factor for each entry of the matrix. A basis that fills in more than
# that is left to HiGHS.
_FILL = 12
_TABLEAU_FILL = 10  # the same for the tableau. With a denser one, L and U are the quicker way
_TABLEAU_ROWS = 50_000  # its time grows with the square of the rows, and nothing can stop it
_SPARE = 2  # a list that grows without a branch writes one place past its end
_NOTHING = {int: 0, Floats: np.zeros(0), Integers: np.zeros(0, dtype=np.int64)}
_NO_LAZY_ROWS = LazyRows._make(_NOTHING[kind] for kind in get_type_hints(LazyRows).values())


def new_work(blocks: Sequence[Block]) -> Work:
    """Allocate the working arrays for any one of these blocks."""
    rows, size = max(block.rows for block in blocks), max(block.size for block in blocks)
    room = max(map(_room, blocks))
    return Work(
        room=room,
        lower=np.zeros(size),
        upper=np.zeros(size),
        cost=np.zeros(size),
        value=np.zeros(size),
        reduced_cost=np.zeros(size),
        dual=np.zeros(rows),
        status=np.zeros(size, dtype=np.int8),
        direction=np.zeros(size),
        weight=np.ones(size),
        infeasible=_bits(rows),
        holds_start=_integers(1),
        pivots=_integers(1),
        stop=_integers(1),
        factors=_factors(rows, room),
        updates=Updates(
            length=_integers(1),
            position=_integers(MOST_UPDATES),
            inverse_pivot=np.zeros(MOST_UPDATES),
            columns=_sparse(MOST_UPDATES, room),
        ),
        column=Vector(np.zeros(rows), _bits(rows), _integers(rows)),
        inverse_row=Vector(np.zeros(rows), _bits(rows), _integers(rows)),
        row=PivotRow(np.zeros(size), _integers(size), _integers(size)),
        scratch=Scratch(
            unplaced=_integers(size),
            row_count=_integers(rows),
            row_members=_integers(rows),
            column_count=_integers(size),
            stack=_integers(rows),
            open_rows=_integers(rows),
            last_seen=_integers(rows),
            activity=np.zeros(rows),
            magnitude=np.zeros(rows),
        ),
    )


def new_start(block: Block, basis: Array, room: int, tableau: bool = True) -> Start:
    """Allocate a block's part of a start basis, whose factors may take `Work.room` entries."""
    status = np.ascontiguousarray(basis[block.members], dtype=np.int8)
    factors = _factors(block.rows, min(room, block.rows**2))
    entries = _TABLEAU_FILL * len(block.by_row.at) * (tableau and block.rows <= _TABLEAU_ROWS)
    return Start(
        factors=factors,
        status=status,
        reduced_cost=np.zeros(block.size),
        room=entries,
        has_tableau=_integers(1),
        tableau_rows=_sparse(block.rows, entries),
        tableau_columns=_sparse(block.size, entries),
    )


def new_scenarios(
    stage: Dependence, length: int, width: int, bases: bool, solutions: bool
) -> Scenarios:
    """Allocate the data and answers of `length` scenarios with `width` features each."""
    return Scenarios(
        length=length,
        width=width,
        keeps_bases=int(bases),
        keeps_solutions=int(solutions),
        input_stride=0,
        inputs=np.zeros(stage.inputs),
        features=np.empty(length * width),
        numbers=np.empty(length * stage.numbers),
        bases=np.zeros(length * (stage.variables + stage.rows) * bases, dtype=np.int8),
        proved=np.zeros(length, dtype=np.int8),
        values=np.zeros(length),
        subgradients=np.empty(length * stage.inputs),
        duals=np.zeros(length * stage.rows),
        solutions=np.zeros(length * stage.variables * solutions),
        lazy=_NO_LAZY_ROWS,
    )


def with_own_coefficients(block: Block) -> Block:
    """Return the block with a copy of its matrix, for one thread to write coefficients to."""
    by_column = block.by_column._replace(value=block.by_column.value.copy())
    by_row = block.by_row._replace(value=block.by_row.value.copy())
    return block._replace(by_column=by_column, by_row=by_row)


def _room(block: Block) -> int:
    return _FILL * len(block.by_row.at) + block.rows


def _factors(rows: int, room: int) -> Factors:
    triangles = [Triangle(_sparse(rows, room), _bits(rows)) for _ in range(4)]
    return Factors(_integers(rows), _integers(rows), _integers(rows), np.zeros(rows), *triangles)


def _sparse(lines: int, room: int) -> Sparse:
    return Sparse(_integers(lines + 1), np.empty(room, dtype=np.int64), np.empty(room))


def _integers(length: int) -> Array:
    return np.zeros(length + _SPARE, dtype=np.int64)


def _bits(length: int) -> Array:
    return np.zeros((length + 63) // 64, dtype=np.int64)

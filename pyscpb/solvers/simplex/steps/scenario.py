"""One block in one scenario, from its start to a proved answer."""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import AT_ZERO, BASIC, Block, Start, Work
from pyscpb.solvers.simplex.steps.basis import (
    clear_pivot_row,
    compute_basic_values,
    compute_duals,
    compute_pivot_row,
    compute_reduced_costs,
)
from pyscpb.solvers.simplex.steps.dual import dual_simplex, make_dual_feasible
from pyscpb.solvers.simplex.steps.factorisation import copy_triangles, factorise
from pyscpb.solvers.simplex.steps.primal import primal_simplex
from pyscpb.solvers.simplex.steps.vectors import NEGLIGIBLE, copy, transpose
from pyscpb.solvers.simplex.steps.verification import proved_value

_ATTEMPTS = 3  # each after the first begins with fresh factors and the true costs
# A cold solve takes one to three pivots for each row. Many more mean that the method stalls.
_PIVOTS_PER_ROW, _SPARE_PIVOTS = 5, 100


@compiled
def begin_at_status(block: Block, work: Work) -> bool:
    """Begin at the basis in `work.status`. False if that is no basis."""
    if not factorise(block, work):
        return False
    compute_duals(block, work)
    compute_reduced_costs(block, work)
    return True


@compiled
def begin_at_start(block: Block, start: Start, work: Work) -> None:
    """Begin at the shared basis, or at the slack basis if random coefficients make it singular."""
    copy(start.status, work.status, block.size)
    if block.column_changes.length:
        if not begin_at_status(block, work):
            for variable in range(block.size):
                work.status[variable] = AT_ZERO if variable < block.columns else BASIC
            begin_at_status(block, work)
        return
    if not work.holds_start[0]:
        copy_triangles(start.factors, work.factors, block.rows)
        work.holds_start[0] = True
    work.updates.length[0] = 0
    copy(start.factors.basic, work.factors.basic, block.rows)
    if block.cost_changes.length:
        compute_duals(block, work)
        compute_reduced_costs(block, work)
    else:
        copy(start.reduced_cost, work.reduced_cost, block.size)


@compiled
def store_start(block: Block, start: Start, work: Work) -> None:
    """Make the basis that has just been factorised the start, with its tableau if that fits."""
    copy_triangles(work.factors, start.factors, block.rows)
    copy(work.factors.basic, start.factors.basic, block.rows)
    copy(work.reduced_cost, start.reduced_cost, block.size)
    first, at, entry = start.tableau_rows
    entries = 0
    for position in range(block.rows):
        length = compute_pivot_row(block, start, work, position)[0]
        if entries + length > start.room:
            clear_pivot_row(work, length)
            return
        for each in range(length):
            variable = work.row.nonzeros[each]
            at[entries], entry[entries] = variable, work.row.value[variable]
            entries += abs(work.row.value[variable]) > NEGLIGIBLE
        clear_pivot_row(work, length)
        first[position + 1] = entries
    transpose(start.tableau_rows, start.tableau_columns, block.rows, block.size)
    start.has_tableau[0] = True


@compiled
def most_pivots(block: Block) -> int:
    return _PIVOTS_PER_ROW * block.rows + _SPARE_PIVOTS


@compiled
def optimise(block: Block, start: Start, work: Work) -> float:
    """Run the dual and then the primal simplex method. Return the proved optimal value, or NaN.

    One of the `begin_at` steps must have set the basis.
    """
    for attempt in range(_ATTEMPTS):
        if attempt and not begin_at_status(block, work):
            break
        shifted = make_dual_feasible(block, work)
        compute_basic_values(block, work)
        if not dual_simplex(block, start, work, most_pivots(block)):
            break
        compute_duals(block, work)
        if shifted or attempt:
            compute_reduced_costs(block, work)
            if not primal_simplex(block, start, work, most_pivots(block) + block.columns):
                break
            compute_duals(block, work)
        value = proved_value(block, work)
        if not math.isnan(value):
            return value
    return math.nan

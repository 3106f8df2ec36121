"""The proof that an answer is optimal. It uses the matrix and the answer, and nothing of the basis.

The variables are moved into their bounds, and duals of an impossible sign are set to zero. Then
the rows must hold, and the duality gap must vanish. Each row's tolerance follows its own side and
the terms that are active in it, so a large coefficient whose variable is zero excuses nothing.
The same goes for each reduced cost. Every test is written so that NaN fails it.
"""

from __future__ import annotations

import math

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import NOISE, Block, Work
from pyscpb.solvers.simplex.steps.basis import compute_reduced_costs

_TOLERANCE = 1e-9  # of a row's side, a variable's cost or the optimal value
PIVOTING_TOLERANCE = _TOLERANCE / 100  # the pivots aim well inside it
# A sum may also be off by rounding, in proportion to its terms. However large these are, it is
# never allowed more than HiGHS's own tolerance.
_ROUNDING, _MOST_ROUNDING = 1e-12, 1e-7


@compiled
def proved_value(block: Block, work: Work) -> float:
    """Return the optimal value if `work.value` and `work.dual` prove it, and otherwise NaN.

    A row whose terms are all noise can only hold within an absolute tolerance. That is granted once
    the noise is set to zero, so that no big-M elsewhere can turn it into something real.
    """
    value, terms = _compute_activities(block, work)
    if not _rows_hold(block, work, 0.0):
        for variable in range(block.columns):
            if abs(work.value[variable]) <= NOISE:
                work.value[variable] = 0.0
        value, terms = _compute_activities(block, work)
        if not _rows_hold(block, work, 1.0):
            return math.nan
    gap, rounding = _gap_of_rows(block, work)
    gap += _gap_of_variables(block, work)
    proved = gap <= _TOLERANCE * abs(value) + min(rounding + _ROUNDING * terms, _MOST_ROUNDING)
    return value if proved and abs(value) < math.inf else math.nan


@compiled
def _rows_hold(block: Block, work: Work, share_of_noise: float) -> bool:
    hold = True
    for row in range(block.rows):
        logical, activity = block.columns + row, work.scratch.activity[row]
        nearest = min(max(activity, work.lower[logical]), work.upper[logical])
        rounding = min(_ROUNDING * work.scratch.magnitude[row], _MOST_ROUNDING)
        noise = share_of_noise * block.primal_noise[logical]
        hold &= abs(activity - nearest) <= _TOLERANCE * abs(nearest) + rounding + noise
    return hold


@compiled
def _gap_of_rows(block: Block, work: Work) -> tuple[float, float]:
    """The sum of each dual times its row's slack, and how much of that rounding can explain."""
    gap, rounding = 0.0, 0.0
    for row in range(block.rows):
        logical = block.columns + row
        side = work.lower[logical] if work.dual[row] > 0.0 else work.upper[logical]
        if abs(side) == math.inf:
            work.dual[row] = 0.0
        else:
            gap += abs(work.dual[row] * (work.scratch.activity[row] - side))
            noise = _ROUNDING * work.scratch.magnitude[row] + block.primal_noise[logical]
            rounding += abs(work.dual[row]) * noise
    return gap, rounding


@compiled
def _compute_activities(block: Block, work: Work) -> tuple[float, float]:
    """Sum each row's terms and their magnitudes. Returns the same two sums for the objective."""
    start, at, entry = block.by_column
    activity, magnitude = work.scratch.activity, work.scratch.magnitude
    for row in range(block.rows):
        activity[row], magnitude[row] = 0.0, 0.0
    objective, terms = 0.0, 0.0
    for variable in range(block.columns):
        value = min(max(work.value[variable], work.lower[variable]), work.upper[variable])
        work.value[variable] = value
        if value != 0.0:
            objective += work.cost[variable] * value
            terms += abs(work.cost[variable] * value)
            for k in range(start[variable], start[variable + 1]):
                activity[at[k]] += entry[k] * value
                magnitude[at[k]] += abs(entry[k] * value)
    return objective, terms


@compiled
def _gap_of_variables(block: Block, work: Work) -> float:
    """What the Lagrangian would gain if each variable went where its reduced cost points."""
    start, at, entry = block.by_column
    compute_reduced_costs(block, work)
    gap = 0.0
    for variable in range(block.columns):
        reduced = work.reduced_cost[variable]
        bound = work.lower[variable] if reduced > 0.0 else work.upper[variable]
        tolerance = _TOLERANCE * abs(work.cost[variable]) + block.dual_noise[variable]
        if (abs(reduced) <= tolerance) | (work.value[variable] == bound):
            continue
        terms = 0.0
        for k in range(start[variable], start[variable + 1]):
            terms += abs(entry[k] * work.dual[at[k]])
        if not abs(reduced) <= tolerance + min(_ROUNDING * terms, _MOST_ROUNDING):
            gap += abs(reduced * (work.value[variable] - bound))
    return gap

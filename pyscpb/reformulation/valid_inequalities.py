"""Valid inequalities that tighten the LP relaxation: variable upper bounds, and covers.

Users write `sum(ship[site, :]) <= capacity * open[site]`. If another row keeps one shipment below
a demand, then `ship <= demand * open[site]` holds as well. With those rows a facility-location
relaxation is about 1% from the optimum; without them about 10%, which branching cannot close.

In `Σ size × assigned <= capacity`, tasks that together pass the largest capacity that the first
stage allows cannot all be assigned. HiGHS finds such cuts slowly if the capacity is a variable.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.big_m import feature_range, implied_bounds, range_of
from pyscpb.reformulation.extremes import EXTREME
from pyscpb.reformulation.problem import Problem

_LONGEST = 5  # binaries in a row, all of whose minimal covers are listed
_PASSED = 1e-5  # relative; a cover passes its capacity by more than any solver's tolerance


def with_implied_bounds(problem: Problem) -> Problem:
    """Return the problem with the variable upper bounds that its second-stage rows imply.

    Each is y ≤ b x, where an integer x holds y at 0 by being 0, and another row keeps y below b.
    """
    first, second = problem.first, problem.second
    if not len(first.integers) or second.kind != "linear":
        return problem
    sides, limits = upper_sides(second)
    own = sides.column >= second.inputs
    floor = np.append(np.full(second.inputs, -np.inf), _lowest(problem, second.lower))
    slope = sides.value.base
    adds_up = ~sides.value.random & (slope > 0) & (floor[sides.column] >= 0)
    others = np.bincount(sides.row, ~adds_up, len(limits))

    # Sides whose other terms all vanish with one switch x: at x = 0 they hold each y at 0.
    switch_of = np.append(_switches(first), np.full(second.variables, -1))[sides.column]
    switch = np.full(len(limits), -1)
    np.maximum.at(switch, sides.row, switch_of)
    stray = ~adds_up & (switch_of != switch[sides.row])
    switch[
        (np.bincount(sides.row, stray, len(limits)) > 0) | (limits.base != 0) | limits.random
    ] = -1
    sizes = np.bincount(sides.row, minlength=len(limits))
    switched = own & (switch[sides.row] >= 0)
    pairs = sides.column * second.inputs + switch[sides.row]
    direct = np.bincount(sides.row, sides.column == switch[sides.row], len(limits)) > 0
    present = pairs[switched & ((sizes == 2) & direct)[sides.row]]
    wanted = np.setdiff1d(pairs[switched], present)
    if not len(wanted):
        return problem
    column, switch = np.divmod(wanted, second.inputs)

    # Sides that bound a variable: Σ a y <= b, or a demand Σ a y >= b that nothing gains by passing.
    bounding = own & (others[sides.row] == 0)
    bounding |= _only_covers(problem, sides, limits, floor)
    bounding &= (_lowest(problem, limits[sides.row].times(np.sign(slope))) >= 0) | (slope > 0)
    # A limit that may stand for infinity would become a big-M.
    furthest = np.abs(range_of(limits, feature_range(problem))).max(axis=0)
    bounding &= ~(np.isfinite(furthest) & (furthest > EXTREME))[sides.row]
    source = np.full(second.columns, -1)
    entry = np.flatnonzero(bounding)
    entry = entry[np.argsort(limits.random[sides.row[entry]], kind="stable")]
    source[sides.column[entry]] = entry  # a random limit, which comes last, is most likely a demand
    known = source[column] >= 0
    column, switch, entry = column[known], switch[known], source[column[known]]
    if not len(column):
        return problem
    each = np.arange(len(column))
    switched_limits = Entries(each, switch, limits[sides.row[entry]].times(-1 / slope[entry]))
    rows = Entries.join([Entries.fixed(each, column, 1.0), switched_limits])
    return replace(problem, second=second.with_rows(rows, np.full(len(each), -np.inf), 0.0 * each))


def _switches(first: Stage) -> Array:
    """For each variable, an integer variable that holds it at 0 by being 0 itself, or else -1."""
    from_zero, switch = first.lower.base >= 0, np.full(first.variables, -1)
    integers = first.integers[from_zero[first.integers]]
    sides, limits = upper_sides(first)
    is_pair = (np.bincount(sides.row, minlength=len(limits)) == 2) & (limits.base == 0)
    pairs = sides[is_pair[sides.row]]  # such as size <= 400 * open
    pairs = pairs[~np.isin(pairs.row, first.nonlinear_rows)]
    pairs = pairs[np.lexsort((pairs.value.base, pairs.row))]
    opener, size = pairs.column[0::2], pairs.column[1::2]
    held = np.isin(opener, integers) & from_zero[size] & (pairs.value.base[1::2] > 0)
    switch[size[held]] = opener[held]
    switch[integers] = integers
    return switch


def upper_sides(stage: Stage) -> tuple[Entries, Affine]:
    """Return every finite side of the stage's rows, in the form `entries @ z <= limits`."""
    matrix, limits = stage.matrix, Affine.join(stage.row_upper, stage.row_lower.times(-1.0))
    both = Entries.join(
        [matrix, replace(matrix, value=matrix.value.times(-1.0)).shifted(stage.rows)]
    )
    return both[np.isfinite(limits.base[both.row])], limits


def _only_covers(problem: Problem, sides: Entries, limits: Affine, floor: Array) -> Array:
    """Entries of costly variables, from 0 up, that help in this one side, whose terms all help."""
    stage = problem.second
    helps = sides.value.random | (sides.value.base < 0)
    plain = helps & ~sides.value.random & (floor[sides.column] >= 0)
    from_zero = np.append(
        np.zeros(stage.inputs, bool), (stage.lower.base == 0) & ~stage.lower.random
    )
    free = from_zero & (_lowest(problem, stage.cost) >= 0)
    free[stage.inputs + stage.integers] = False  # an integer may have to pass the side
    free &= np.bincount(sides.column, helps, stage.columns) == 1
    return (
        plain & free[sides.column] & (np.bincount(sides.row, ~plain, len(limits)) == 0)[sides.row]
    )


def _lowest(problem: Problem, vector: Affine) -> Array:
    """A value that each entry never falls below."""
    (low, high), unknown = problem.sampler.ends(), np.full(problem.features.extra, np.inf)
    low, high = np.append(low, -unknown), np.append(high, unknown)
    slope = vector.slope.tocoo()
    ends = np.where(slope.data > 0, low[slope.col], high[slope.col])
    return vector.base + np.bincount(
        slope.row, slope.data * np.where(slope.data, ends, 0), len(vector)
    )


def with_covers(form: Stage, first: Stage) -> Stage:
    """Return an extensive form with the minimal cover inequalities of its short knapsack rows."""
    lower, upper = form.lower.base.copy(), form.upper.base.copy()
    count, binary = first.variables, np.zeros(form.columns, dtype=bool)
    lower[:count], upper[:count] = implied_bounds(first, free=np.zeros(count, dtype=bool))
    binary[form.integers] = ((lower == 0) & (upper == 1))[form.integers]

    sides, limits = upper_sides(form)
    sides = sides[(sides.value.base != 0) & (sides.row % form.rows >= first.rows)]
    sizes, column = sides.value.base, sides.column
    task = binary[column] & (column >= count) & (sizes > 0)
    least = np.where(task, 0.0, sizes * np.where(sizes > 0, lower[column], upper[column]))
    capacity = limits.base - np.bincount(sides.row, least, len(limits))
    shared = np.bincount(sides.row, (column < count) & ~binary[column], len(limits)) > 0
    lengths = np.bincount(sides.row[task], minlength=len(limits)) * (shared & np.isfinite(capacity))

    tasks = sides[task]
    tasks = tasks[np.argsort(tasks.row, kind="stable")]
    for length in range(1, _LONGEST + 1):
        own = tasks[lengths[tasks.row] == length]
        weights, columns = own.value.base.reshape(-1, length), own.column.reshape(-1, length)
        room = capacity[own.row[::length]]
        room = room + _PASSED * (np.abs(room) + weights.sum(axis=1))
        for members in (list(c) for n in range(length) for c in combinations(range(length), n + 1)):
            total = weights[:, members].sum(axis=1)
            minimal = (total > room) & (total - weights[:, members].min(axis=1) <= room)
            if found := int(minimal.sum()):
                entries = Entries.fixed(
                    np.arange(found)[:, None], columns[minimal][:, members], 1.0
                )
                form = form.with_rows(
                    entries, np.full(found, -np.inf), np.full(found, len(members) - 1)
                )
    return form

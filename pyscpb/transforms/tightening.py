"""Rows that change nothing at whole numbers, and make the relaxation much tighter.

Users write `sum(ship[site, :]) <= capacity * open[site]`. If another row keeps one shipment below
a demand, then `ship <= demand * open[site]` holds as well. With those rows a facility-location
relaxation is about 1% from the optimum; without them about 10%, which branching cannot close.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.arrays import Affine, Array, Entries
from pyscpb.problem import Problem
from pyscpb.stage import Stage


def tightened(problem: Problem) -> Problem:
    first, second = problem.first, problem.second
    switches = first.integers[first.lower.base[first.integers] >= 0]
    if not len(switches) or second.kind != "linear":
        return problem
    sides, limits = _upper_sides(second)
    own = sides.column >= second.inputs
    floor = np.append(np.full(second.inputs, -np.inf), _lowest(problem, second.lower))
    slope = sides.value.base
    adds_up = ~sides.value.random & (slope > 0) & (floor[sides.column] >= 0)
    others = np.bincount(sides.row, ~adds_up, len(limits))

    # Sides that read Σ a y <= u x: with the switch x at 0, they hold each y at 0.
    by_switch = np.isin(sides.column, switches) & (others[sides.row] == 1)
    by_switch &= ((limits.base == 0) & ~limits.random)[sides.row]
    switch = np.full(len(limits), -1)
    switch[sides.row[by_switch]] = sides.column[by_switch]
    sizes = np.bincount(sides.row, minlength=len(limits))
    switched = own & (switch[sides.row] >= 0)
    pairs = sides.column * second.inputs + switch[sides.row]
    present = pairs[switched & (sizes[sides.row] == 2)]
    wanted = np.setdiff1d(pairs[switched], present)
    column, switch = np.divmod(wanted, second.inputs)

    # Sides that bound a variable: Σ a y <= b, or a demand Σ a y >= b that nothing gains by passing.
    bounding = own & (others[sides.row] == 0)
    bounding |= _only_covers(problem, sides, limits, floor)
    bounding &= (_lowest(problem, limits[sides.row].times(np.sign(slope))) >= 0) | (slope > 0)
    source = np.full(second.columns, -1)
    entry = np.flatnonzero(bounding)
    entry = entry[np.argsort(limits.random[sides.row[entry]], kind="stable")]
    source[sides.column[entry]] = entry  # a random limit, which comes last, is most likely a demand
    known = source[column] >= 0
    column, switch, entry = column[known], switch[known], source[column[known]]
    if not len(column):
        return problem
    each = np.arange(len(column))
    reach = Entries(each, switch, limits[sides.row[entry]].times(-1 / slope[entry]))
    rows = Entries.join([Entries.fixed(each, column, 1.0), reach])
    return replace(problem, second=second.with_rows(rows, np.full(len(each), -np.inf), 0.0 * each))


def _upper_sides(stage: Stage) -> tuple[Entries, Affine]:
    """Every finite side of a row as `entries @ z <= limit`."""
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
    free &= np.bincount(sides.column, helps, stage.columns) == 1
    return (
        plain & free[sides.column] & (np.bincount(sides.row, ~plain, len(limits)) == 0)[sides.row]
    )


def _lowest(problem: Problem, vector: Affine) -> Array:
    """A value that each entry never falls below."""
    width = problem.sampler.size + problem.features.extra
    low, high = np.full(width, -np.inf), np.full(width, np.inf)
    for source, span in problem.sampler.spans():
        if (box := source.box()) is not None:
            low[span], high[span] = box
    slope = vector.slope.tocoo()
    ends = np.where(slope.data > 0, low[slope.col], high[slope.col])
    return vector.base + np.bincount(
        slope.row, slope.data * np.where(slope.data, ends, 0), len(vector)
    )

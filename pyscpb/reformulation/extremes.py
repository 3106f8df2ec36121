"""Stages without their extreme numbers, and stages with given values put in.

Leaving out a number that a solver cannot hold beside the others is a relaxation. It gives a lower
bound, and its optimum is the true one if it passes the check on the true stage.
The thresholds are in scaled units, where a variable is about 30 and a cost about 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Squares, Stage

INFINITE = 1e20  # a side from here on is no limit, as solvers and MPS files have it
# Past this, rounding errors in the last of a number's 53 bits outgrow a tolerance of 1e-7.
EXTREME = 2.0**27
# An integer is taken to be whole within 1e-7, which this coefficient turns into a real quantity.
BIG_M = 2.0**22


def with_limits_opened(stage: Stage, far: float) -> Stage:
    """Return the stage without the fixed bounds and sides that allow `far` or more."""

    def opened(side: Affine, way: float) -> Affine:
        chosen = (way * side.base >= far) & np.isfinite(side.base) & ~side.random
        if not chosen.any():
            return side
        return replace(side, base=np.where(chosen, way * np.inf, side.base))

    lower, upper = opened(stage.lower, -1), opened(stage.upper, 1)
    low, high = opened(stage.row_lower, -1), opened(stage.row_upper, 1)
    before = (stage.lower, stage.upper, stage.row_lower, stage.row_upper)
    if all(new is old for new, old in zip((lower, upper, low, high), before, strict=True)):
        return stage
    return replace(stage, lower=lower, upper=upper, row_lower=low, row_upper=high)


def with_costs_capped(stage: Stage, cap: float) -> Stage:
    """Return the stage in which no variable pays more than `cap` a unit for leaving its bound."""
    cost = stage.cost.base[stage.inputs :]
    cheapest = np.where(cost > 0, stage.lower.base, stage.upper.base)
    random = stage.cost.random[stage.inputs :] | stage.lower.random | stage.upper.random
    capped = (np.abs(cost) > cap) & np.isfinite(cheapest) & ~random
    if not capped.any():
        return stage
    lowered = np.where(capped, np.copysign(cap, cost), cost)
    constant = stage.constant.base + (cost - lowered)[capped] @ cheapest[capped]
    return replace(
        stage,
        cost=replace(stage.cost, base=np.append(stage.cost.base[: stage.inputs], lowered)),
        constant=replace(stage.constant, base=constant),
    )


def with_values_moved(stage: Stage, known: Array, values: Array) -> Stage:
    """Return a stage without randomness in which the `known` columns' terms are in the sides."""
    matrix = stage.matrix
    moved = known[matrix.column]
    if not moved.any():
        return stage
    terms = matrix.value.base[moved] * values[matrix.column[moved]]
    shift = np.bincount(matrix.row[moved], terms, stage.rows)
    return replace(
        stage,
        matrix=matrix[~moved],
        row_lower=Affine.fixed(stage.row_lower.base - shift),
        row_upper=Affine.fixed(stage.row_upper.base - shift),
    )


def with_integers_fixed(stage: Stage, point: Array) -> Stage:
    """Return a stage without inputs as a continuous one, with its integers as in `point`."""
    known = np.zeros(stage.columns, dtype=bool)
    known[stage.integers] = True
    return replace(
        with_values_moved(stage, known, point).relaxed(),
        lower=Affine.fixed(np.where(known, point, stage.lower.base)),
        upper=Affine.fixed(np.where(known, point, stage.upper.base)),
    )


def big_m_entries(stage: Stage, integer_columns: Array) -> Array:
    """Return, for each entry of the matrix, whether it is a big-M on one of these columns."""
    matrix = stage.matrix
    sizes = np.abs(matrix.value.base)
    if matrix.value.slope.nnz:
        sizes = sizes + abs(matrix.value.slope).sum(axis=1)
    return (sizes > BIG_M) & np.isin(matrix.column, integer_columns)


def without_rows(stage: Stage, rows: Array) -> Stage:
    """Return the stage in which these rows are empty and have no sides."""
    if not len(rows):
        return stage
    lower, upper = stage.row_lower.base.copy(), stage.row_upper.base.copy()
    lower[rows], upper[rows] = -np.inf, np.inf
    matrix = stage.matrix[~np.isin(stage.matrix.row, rows)]
    low, high = replace(stage.row_lower, base=lower), replace(stage.row_upper, base=upper)
    return replace(stage, matrix=matrix, row_lower=low, row_upper=high)


def limits_at(limits: Affine, way: float, features: Array) -> Array:
    """Return lower (`way` = -1) or upper (+1) limits in one scenario, or a row for each of many.

    A random value of 1e20 or more that loosens a limit makes it infinite.
    """
    values = limits.at(features)
    if not limits.slope.nnz or np.abs(features).max(initial=0.0) < INFINITE:
        return values
    signs = np.where(np.abs(features) >= INFINITE, np.sign(features), 0.0)
    pulls = replace(limits, base=np.zeros(len(limits))).at(signs)
    return np.where(way * pulls > 0, way * np.inf, values)


def in_scenario(stage: Stage, features: Array) -> Stage:
    """Return the stage with every random number at its value in one scenario."""

    def fixed(vector: Affine) -> Affine:
        return Affine.fixed(vector.at(features))

    def fixed_entries(entries: Entries) -> Entries:
        return replace(entries, value=fixed(entries.value))

    squares = stage.squares
    return replace(
        stage,
        cost=fixed(stage.cost),
        constant=fixed(stage.constant),
        lower=Affine.fixed(limits_at(stage.lower, -1, features)),
        upper=Affine.fixed(limits_at(stage.upper, 1, features)),
        matrix=fixed_entries(stage.matrix),
        row_lower=Affine.fixed(limits_at(stage.row_lower, -1, features)),
        row_upper=Affine.fixed(limits_at(stage.row_upper, 1, features)),
        squares=Squares(fixed_entries(squares.forms), fixed(squares.offset), squares.owner),
        smooth=tuple(replace(part, features=features) for part in stage.smooth),
    )


def at_inputs(stage: Stage, inputs: Array) -> Stage:
    """Return a linear stage without randomness as one without inputs, given their values."""
    count = stage.inputs
    moved = with_values_moved(stage, np.arange(stage.columns) < count, inputs)
    return replace(
        moved,
        inputs=0,
        cost=stage.cost[count:],
        constant=Affine.fixed(stage.constant.base + stage.cost.base[:count] @ inputs),
        matrix=moved.matrix.shifted(columns=-count),
    )


def largest_number(stage: Stage) -> float:
    """Return the largest finite cost, coefficient, bound or side of a stage without randomness."""
    vectors = (stage.cost, stage.matrix.value, stage.lower, stage.upper)
    sizes = np.abs(np.concatenate([v.base for v in (*vectors, stage.row_lower, stage.row_upper)]))
    return float(sizes.max(initial=0.0, where=np.isfinite(sizes)))


def has_extreme_costs(stage: Stage) -> bool:
    """Tell whether some cost is so large that its rounding errors hide the others."""
    return bool(np.abs(stage.cost.base).max(initial=0.0) > EXTREME)

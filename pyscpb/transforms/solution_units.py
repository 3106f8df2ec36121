"""Units taken from where a solution lives, whatever the extreme bounds and coefficients are.

A row's size is that of its terms at the solution. A variable's size is its value, or the least
value at which it would matter in a row that binds. What is 0 there takes its size from its
neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.stage.check import Check, Findings
from pyscpb.stage.stage import OBJECTIVE

TYPICAL = 32.0  # a scaled variable: far above the tolerances, with room for large ones
_LARGEST_TERM = 1024.0  # of the scaled objective, so that much smaller costs still count
_NEIGHBOURS = 6  # steps from row to variable to row; what lies further off keeps its unit
_NEGLIGIBLE = 2.0**-24  # a row is no smaller than this share of its largest possible term


@dataclass(frozen=True)
class Sizes:
    """The sizes of the columns, the rows and the objective's largest term, or 0 if unknown."""

    columns: Array
    rows: Array
    objective: float

    def corrections(self, held: Array, dead_zone: float) -> tuple[Array, Array]:
        """Return the columns' units and the rows' factors, as `Stage.rescaled` takes them.

        They are powers of 2. The `held` columns keep their units, and so does whatever is within
        the factor `dead_zone` of its proper size.
        """

        def power(sizes: Array, proper: float) -> Array:
            exponents = np.log2(np.where(sizes > 0, sizes, proper) / proper).round()
            return 2.0 ** np.where(np.abs(exponents) > np.log2(dead_zone), exponents, 0.0)

        objective = power(np.array([self.objective]), _LARGEST_TERM)
        units = np.where(held, 1.0, power(self.columns, TYPICAL))
        return units, 1 / np.append(power(self.rows, TYPICAL), objective)


def sizes_at(check: Check, findings: Findings) -> Sizes:
    """Return the sizes at a checked point of a stage without randomness."""
    stage = check.stage
    matrix = stage.matrix[(stage.matrix.value.base != 0) & ~check.integer[stage.matrix.column]]
    row, column, slope = matrix.row, matrix.column, np.abs(matrix.value.base)
    values = np.abs(findings.columns)
    slack = np.minimum(findings.above_lower, findings.below_upper)
    binding = ~(slack > findings.row_sizes / 1000)

    # Where nothing holds a variable or a nonlinear row, a small value may be an accident.
    rows, nonlinear = findings.row_sizes.copy(), stage.nonlinear_rows
    rows[nonlinear] = np.fmax(rows, slack.clip(max=TYPICAL))[nonlinear]
    mattering = _least(column, np.where(binding, rows, 0.0)[row] / slope, stage.columns)
    widths = np.append(np.zeros(stage.inputs), stage.upper.base - stage.lower.base)
    columns = np.maximum(values, np.where(widths > 0, np.minimum(mattering, widths), mattering))
    loose = (values > 0) & (mattering == 0)
    columns[loose] = np.maximum(values, widths.clip(max=TYPICAL))[loose]
    for _ in range(_NEIGHBOURS):
        if rows.all() and columns.all():
            break
        rows = np.where(rows > 0, rows, _median(row, slope * columns[column], stage.rows))
        columns = np.where(columns > 0, columns, _least(column, rows[row] / slope, stage.columns))
    own = column >= stage.inputs
    possible = np.zeros(stage.rows)
    terms = slope * np.where(columns > 0, columns, TYPICAL)[column]
    np.maximum.at(possible, row[own], terms[own])
    rows = np.where(rows > 0, np.maximum(rows, _NEGLIGIBLE * possible), possible)
    return Sizes(columns, rows, _objective_size(check, findings, columns))


def _objective_size(check: Check, findings: Findings, column_sizes: Array) -> float:
    """Return the largest term that is paid, or else the smallest that could be."""
    stage = check.stage
    cost, values = np.abs(stage.cost.base), np.abs(findings.columns)
    nonlinear = findings.objective_size - cost @ values
    count = np.count_nonzero(stage.squares.owner == OBJECTIVE) + len(stage.smooth)
    paid = (cost * values)[stage.inputs :].max(initial=nonlinear / count if count else 0.0)
    if paid > 0:
        return float(paid)
    possible = (cost * np.where(column_sizes > 0, column_sizes, TYPICAL))[stage.inputs :]
    return float(possible[possible > 0].min()) if possible.any() else 0.0


def _least(groups: Array, values: Array, count: int) -> Array:
    """Return the least positive value in each of `count` groups, or 0 where there is none."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups[values > 0], values[values > 0])
    return np.where(np.isfinite(least), least, 0.0)


def _median(groups: Array, values: Array, count: int) -> Array:
    """Return the lower median of each group's positive values, which one stray term cannot set."""
    groups, values = groups[values > 0], values[values > 0]
    members = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], 0.0)
    return np.where(members > 0, ordered[np.cumsum(members) - members + (members - 1) // 2], 0.0)

"""The choice of units, from a stage's coefficients or from the size of its solution.

A row's size is that of its terms at the solution. A variable's size is its value, or the least
value at which it would matter in a row that binds. What is 0 there takes its size from its
neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from pyscpb.core.arrays import Array, quickest
from pyscpb.core.stage.check import Check, Findings
from pyscpb.core.stage.stage import OBJECTIVE, Stage

TYPICAL = 32.0  # a scaled variable: far above the tolerances, with room for large ones
_LARGEST_TERM = 1024.0  # of the scaled objective, so that much smaller costs still count
_NEIGHBOURS = 6  # steps from row to variable to row; what lies further off keeps its unit
_NEGLIGIBLE = 2.0**-24  # a row is no smaller than this share of its largest possible term
_DEAD_ZONE = 3.0  # log2 of the deviation that is left alone; networks keep their ±1 entries
_HINT = 0.05  # the weight of a cost or a bound, which may be a penalty or a stand-in for infinity
_RIDGE = 1e-6  # holds an exponent that no number speaks of at 0
_OUTLIER = 4.0  # log2 of the misfit past which a coefficient counts for less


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
    """Return the sizes of the columns and rows at a solution of a stage without randomness."""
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


def exponents_of(stage: Stage, kept: Array) -> tuple[Array, Array]:
    """Fit scale factors to a stage's numbers by least squares (Curtis and Reid, 1972).

    Returns log2 of each column's unit, and of each row's factor with the objective's last. The
    `kept` columns keep the unit 1.
    """
    columns, rows = stage.columns, stage.rows
    row, column, power, wanted, weight = _equations(stage)
    free = np.ones(columns + 1, dtype=bool)
    free[kept] = free[columns] = False
    # The unknowns are the columns' exponents and then the rows'. Each equation holds one of each.
    places = np.array([column, columns + 1 + row])
    slopes = np.array([power * free[column], row <= rows], dtype=float)
    fit, trust = np.zeros(columns + rows + 3), weight
    for _ in range(2):
        fit = _least_squares(places, slopes, wanted, trust, fit)
        misfit = np.abs((slopes * fit[places]).sum(axis=0) - wanted)
        if misfit.max(initial=0.0) <= _OUTLIER:
            break
        trust = weight / np.maximum(misfit / _OUTLIER, 1.0) ** 2
    units = np.zeros(columns + 1)
    units[free] = _rounded(fit[: columns + 1][free])
    rest = wanted - power * units[column]
    totals = np.bincount(row, trust, rows + 2)
    factors = np.bincount(row, trust * rest, rows + 2) / np.where(totals > 0, totals, 1.0)
    costs = rest[row == rows]
    # The median ignores a few penalties, but no cost may grow past what a solver can hold.
    objective = max(np.median(costs), costs.max() - 13) if len(costs) else 0.0
    objective = min(objective, costs.min() + 30) if len(costs) else 0.0
    return units[:columns], np.append(_rounded(factors[:rows]), np.round(objective))


def _least_squares(
    places: Array, slopes: Array, wanted: Array, trust: Array, start: Array
) -> Array:
    """Solve the weighted normal equations by conjugate gradients."""
    count, each = len(start), np.arange(len(start))
    diagonal = np.bincount(places.ravel(), (trust * slopes**2).ravel(), count) + _RIDGE
    across = trust * slopes[0] * slopes[1]
    where = np.concatenate([places, places[::-1], [each, each]], axis=1)
    normal = quickest(
        sp.coo_array((np.concatenate([across, across, diagonal]), where), shape=(count, count))
    )
    right = np.bincount(places.ravel(), (trust * wanted * slopes).ravel(), count)
    jacobi = LinearOperator((count, count), matvec=lambda vector: vector / diagonal, dtype=float)
    return np.asarray(cg(normal, right, start, rtol=1e-5, maxiter=300, M=jacobi)[0])


def _rounded(exponents: Array) -> Array:
    if not len(exponents):
        return exponents
    common = np.round(np.median(exponents))
    return np.where(np.abs(exponents - common) > _DEAD_ZONE, np.round(exponents), common)


def _equations(stage: Stage) -> tuple[Array, ...]:
    """Return the equations `row factor + power × column unit = wanted` in log2, and their weights.

    The row `stage.rows` is the objective. The row after it, and the column `stage.columns`, are
    stand-ins for "none".
    """
    columns, rows = np.arange(stage.columns), np.arange(stage.rows)
    no_row, no_column, equations = stage.rows + 1, stage.columns, []

    def require(
        row: Array | int, column: Array | int, power: int, *, size: Array, weight: float
    ) -> None:
        """Add the equations which say that `size` is 1 once it is scaled."""
        usable = np.isfinite(size) & (size != 0)
        row = np.where(row == OBJECTIVE, stage.rows, row)
        parts = np.broadcast_arrays(row, column, power, np.abs(size), weight)
        equations.append([part[usable] for part in parts])

    typical, matrix, squares = TYPICAL, stage.matrix, stage.squares
    require(matrix.row, matrix.column, 1, size=matrix.value.base, weight=1.0)
    require(OBJECTIVE, columns, 1, size=stage.cost.base, weight=_HINT)
    for side in (stage.row_lower, stage.row_upper):
        require(rows, no_column, 1, size=side.base / typical, weight=0.5)
    for bound in (stage.lower, stage.upper):
        require(no_row, columns, -1, size=bound.base / typical, weight=_HINT)
    forms = squares.forms
    slopes = forms.value.base**2 * typical
    require(squares.owner[forms.row], forms.column, 2, size=slopes, weight=_HINT)
    require(squares.owner, no_column, 1, size=squares.offset.base**2 / typical, weight=_HINT)
    # A smooth term's size shows only in its values, so it is tried at two points.
    lower, upper = stage.lower.base, stage.upper.base
    for part in stage.smooth:
        near, far = (
            part.graph.evaluate({"variable": point[part.column], "feature": part.features})
            for point in (np.clip(1.0, lower, upper), np.clip(2.0, lower, upper))
        )
        with np.errstate(invalid="ignore"):  # a term may be infinite at both
            change = (np.array(far, dtype=float) - np.array(near, dtype=float)) * part.weight
        require(part.owner, no_column, 1, size=change, weight=_HINT)
        require(no_row, part.column, -1, size=np.ones(len(part.column)), weight=_HINT / 10)
    row, column, power, size, weight = (
        np.concatenate(part) for part in zip(*equations, strict=True)
    )
    return row, column, power, -np.log2(size), weight

"""The least-squares fit of units to the logarithms of a stage's numbers (Curtis and Reid, 1972)."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from pyscpb.common.arrays import Array, quickest
from pyscpb.stage.stage import OBJECTIVE, Stage
from pyscpb.transforms.solution_units import TYPICAL

_DEAD_ZONE = 3.0  # log2 of the deviation that is left alone; networks keep their ±1 entries
_HINT = 0.05  # the weight of a cost or a bound, which may be a penalty or a stand-in for infinity
_RIDGE = 1e-6  # holds an exponent that no number speaks of at 0
_OUTLIER = 4.0  # log2 of the misfit past which a coefficient counts for less


def exponents_of(stage: Stage, kept: Array) -> tuple[Array, Array]:
    """log2 of each column's unit, and of each row's factor with the objective's last."""
    columns, rows = stage.columns, stage.rows
    row, column, power, wanted, weight = _wishes(stage)
    free = np.ones(columns + 1, dtype=bool)
    free[kept] = free[columns] = False
    # The unknowns are the columns' exponents and then the rows'. Each wish holds one of each.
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


def _wishes(stage: Stage) -> tuple[Array, ...]:
    """Equations `row factor + power × column unit = wanted` in log2, and their weights.

    The row `stage.rows` is the objective. The row after it, and the column `stage.columns`, are
    stand-ins for "none".
    """
    columns, rows = np.arange(stage.columns), np.arange(stage.rows)
    no_row, no_column, wishes = stage.rows + 1, stage.columns, []

    def wish(
        row: Array | int, column: Array | int, power: int, *, size: Array, weight: float
    ) -> None:
        """That `size`, once scaled, be 1."""
        usable = np.isfinite(size) & (size != 0)
        row = np.where(row == OBJECTIVE, stage.rows, row)
        parts = np.broadcast_arrays(row, column, power, np.abs(size), weight)
        wishes.append([part[usable] for part in parts])

    typical, matrix, squares = TYPICAL, stage.matrix, stage.squares
    wish(matrix.row, matrix.column, 1, size=matrix.value.base, weight=1.0)
    wish(OBJECTIVE, columns, 1, size=stage.cost.base, weight=_HINT)
    for side in (stage.row_lower, stage.row_upper):
        wish(rows, no_column, 1, size=side.base / typical, weight=0.5)
    for bound in (stage.lower, stage.upper):
        wish(no_row, columns, -1, size=bound.base / typical, weight=_HINT)
    forms = squares.forms
    slopes = forms.value.base**2 * typical
    wish(squares.owner[forms.row], forms.column, 2, size=slopes, weight=_HINT)
    wish(squares.owner, no_column, 1, size=squares.offset.base**2 / typical, weight=_HINT)
    # A smooth term's size shows only in its values, so it is tried at two points.
    lower, upper = stage.lower.base, stage.upper.base
    for part in stage.smooth:
        near, far = (
            part.graph.evaluate({"variable": point[part.column], "feature": part.features})
            for point in (np.clip(1.0, lower, upper), np.clip(2.0, lower, upper))
        )
        with np.errstate(invalid="ignore"):  # a term may be infinite at both
            change = (np.array(far, dtype=float) - np.array(near, dtype=float)) * part.weight
        wish(part.owner, no_column, 1, size=change, weight=_HINT)
        wish(no_row, part.column, -1, size=np.ones(len(part.column)), weight=_HINT / 10)
    row, column, power, size, weight = (np.concatenate(part) for part in zip(*wishes, strict=True))
    return row, column, power, -np.log2(size), weight

"""A change of origin for variables that live far from 0, as y does in `(y - 1e7) ** 2`.

No choice of units helps there: the digits that matter are the last of y's, and the square is the
small difference of terms near 1e14. Measured from a point near its solution, y is small again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import OBJECTIVE, Stage

FAR = 1e4  # in the user's units; a square nearer to 0 loses fewer than eight digits
_CANCELLED = 2.0**-9  # a slope that is this small a share of one of its terms
_COMPARABLE = 2.0**-6  # a term that is this large a share of another may be what cancels it
_NEIGHBOURS = 4  # rows through which a far variable draws others with it


def may_be_far(stage: Stage) -> bool:
    """Tell whether a square, alone or with a linear term, is least far from 0."""
    squares, forms = stage.squares, stage.squares.forms
    if not len(squares):
        return False
    slopes = np.abs(forms.value.base)
    linear = np.abs(stage.cost.base)
    in_rows = stage.matrix[np.isin(stage.matrix.row, stage.nonlinear_rows)]
    np.maximum.at(linear, in_rows.column, np.abs(in_rows.value.base))
    pulls = np.abs(squares.offset.base)[forms.row] * slopes + linear[forms.column] / 2
    return bool(((pulls >= FAR * slopes**2) & (slopes > 0)).any())


def far_variables(stage: Stage, point: Array) -> Array:
    """Mark the variables of a deterministic stage that are far from 0 at a point.

    Such a variable's large terms cancel in a square, or it shares a row with one whose terms do.
    """
    forms, matrix, functions = stage.squares.forms, stage.matrix, Functions(stage)
    slopes = sp.vstack([functions.rows(point)[1], sp.csr_array(functions.cost(point)[1][None])])
    owners = stage.squares.owner[forms.row] % (stage.rows + 1)
    net = np.abs(slopes.tocsr()[owners, forms.column])
    far = np.zeros(stage.columns, dtype=bool)
    far[forms.column[net < _CANCELLED * forms.value.base**2 * np.abs(point[forms.column])]] = True

    rows = Entries.join([matrix, forms.shifted(rows=stage.rows)])
    terms = np.abs(rows.value.base * point[rows.column])
    for _ in range(_NEIGHBOURS):
        largest = np.zeros(stage.rows + len(stage.squares))
        np.maximum.at(largest, rows.row, terms * far[rows.column])
        far[rows.column[(largest[rows.row] > 0) & (terms > _COMPARABLE * largest[rows.row])]] = True
    for part in stage.smooth:  # such a term has no place for an offset
        far[part.column] = False
    return far


def moved_to(stage: Stage, origin: Array) -> Stage:
    """Return the stage in the columns `z - origin`."""
    squares, own = stage.squares, origin[stage.inputs :]
    shift = _product(stage.matrix, origin, stage.rows)
    costs = Entries(np.zeros(stage.columns, dtype=int), np.arange(stage.columns), stage.cost)
    offset = _sum(squares.offset, _product(squares.forms, origin, len(squares)))
    moved = replace(
        stage,
        constant=_sum(stage.constant, _product(costs, origin, 1)),
        lower=replace(stage.lower, base=stage.lower.base - own),
        upper=replace(stage.upper, base=stage.upper.base - own),
        row_lower=_less(stage.row_lower, shift),
        row_upper=_less(stage.row_upper, shift),
        squares=replace(squares, offset=offset),
    )
    # A square that was written out, as y² - 2e7 y + 1e14, has now got the large offset.
    grown = np.abs(offset.base) > np.abs(squares.offset.base)
    grown[squares.forms.row[squares.forms.value.random]] = False
    return _multiplied_out(moved, np.where(grown, offset.base, 0.0)) if grown.any() else moved


def _multiplied_out(stage: Stage, parts: Array) -> Stage:
    """Return the stage with these parts of the offsets taken out: (f + b)² = f² + 2 b f + b²."""
    squares, forms, height = stage.squares, stage.squares.forms, stage.rows + 1
    offset, owners = (
        replace(squares.offset, base=squares.offset.base - parts),
        squares.owner % height,
    )
    constants = _grouped(_sum(offset.times(2 * parts), Affine.fixed(parts**2)), owners, height)
    forms = forms[parts[forms.row] != 0]
    linear = Entries(owners[forms.row], forms.column, forms.value.times(2 * parts[forms.row]))
    costs = linear[linear.row == stage.rows]
    entries = Entries.join([stage.matrix, linear[linear.row < stage.rows]])
    places, group = np.unique(entries.row * stage.columns + entries.column, return_inverse=True)
    row, column = np.divmod(places, stage.columns)
    return replace(
        stage,
        cost=_sum(stage.cost, _grouped(costs.value, costs.column, stage.columns)),
        constant=_sum(stage.constant, constants[OBJECTIVE:]),
        matrix=Entries(row, column, _grouped(entries.value, group, len(places))),
        row_upper=_less(stage.row_upper, constants[:OBJECTIVE]),
        squares=replace(squares, offset=offset),
    )


def _product(entries: Entries, vector: Array, rows: int) -> Affine:
    return _grouped(entries.value.times(vector[entries.column]), entries.row, rows)


def _less(sides: Affine, shift: Affine) -> Affine:
    """Return `sides - shift`. A side that is infinite does not become random."""
    return _sum(sides, shift.times(-1.0 * np.isfinite(sides.base)))


def _sum(first: Affine, second: Affine) -> Affine:
    return _grouped(Affine.join(first, second), np.tile(np.arange(len(first)), 2), len(first))


def _grouped(vector: Affine, group: Array, count: int) -> Affine:
    """Return the sum of the entries in each of `count` groups."""
    places = group, np.arange(len(group))
    slope = sp.csr_array((np.ones(len(group)), places), shape=(count, len(group))) @ vector.slope
    slope.eliminate_zeros()
    return Affine(np.bincount(group, vector.base, count).astype(float), slope)

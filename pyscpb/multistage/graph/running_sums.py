"""Running sums, which carry what a row needs of earlier stages as one state.

They serve a row that uses an earlier random value, in which the cost to go need not be convex; a
row over many stages, such as a yearly budget, whose variables would each become a state; and a row
that alone needs several earlier variables, such as a stock and the order that joins it.
A big-M term stays out of a sum, in which it would drown the others: its integer is a state itself.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import Uses

_LONG = 3  # earlier stages, from which on a row counts as long
_DROWNING = 2.0**16  # a scaled coefficient of an integer, where a variable is about 30
_ONE = -1  # in place of a column or a feature
_Term = tuple[int, int, float]  # a column times a feature times a number


@dataclass(frozen=True)
class Summed:
    """The whole model with the rows and variables of its running sums after its own."""

    whole: Stage
    stages: Array  # of the variables
    source: Array  # a row of the model, or its number of rows plus a variable whose bound it is
    sums: Array  # the row for which each added variable sums
    drowned: Array  # the added variables that hold a big-M term all the same


def with_running_sums(
    whole: Stage, stages: Array, feature_stages: Array, in_rows: Array, sums_big_ms: bool = False
) -> Summed:
    """Return the model in which running sums carry what rows need of earlier stages.

    `stages` and `feature_stages` have the stage of each variable and feature. A bound with one of
    the features `in_rows` becomes a row. With `sums_big_ms`, big-M terms are summed too, which
    gives the states that some saved policies have.
    """
    whole, source = _with_lags_in_rows(whole, stages, feature_stages, in_rows)
    uses = Uses.of(whole, len(feature_stages))
    places = uses.epochs(stages, feature_stages)
    row_stages = places[: whole.rows]
    kinds = (
        _rows_with_lags(whole, stages, feature_stages, row_stages),
        _long_rows(whole, stages, row_stages),
        _rows_with_states_of_their_own(whole, stages, uses, places),
    )
    chosen = np.unique(np.concatenate(kinds))
    if not len(chosen):
        return Summed(whole, stages, source, chosen, chosen)
    new_rows: list[list[_Term]] = []  # each says that its terms add up to 0
    new_stages, sums, drowned, kept = [], [], [], {}
    integers = set(whole.integers.tolist())
    for row, terms in _terms(whole, chosen).items():
        by_stage: dict[int, list[_Term]] = defaultdict(list)
        drowned_from = np.inf
        for column, feature, value in terms:
            stage = max(
                stages[column] * (column != _ONE), 0 if feature == _ONE else feature_stages[feature]
            )
            if column in integers and abs(value) > _DROWNING:
                if feature == _ONE and not sums_big_ms:
                    stage = row_stages[row]
                drowned_from = min(drowned_from, stage)
            by_stage[stage].append((column, feature, value))
        carried: list[_Term] = []
        for stage in sorted(by_stage.keys() - {row_stages[row]}):
            column = whole.columns + len(new_rows)
            new_rows.append([*by_stage[stage], *carried, (column, _ONE, -1.0)])
            carried = [(column, _ONE, 1.0)]
            new_stages.append(stage)
            sums.append(source[row])
            if stage >= drowned_from:
                drowned.append(column)
        kept[row] = [*by_stage[row_stages[row]], *carried]
    count = len(new_rows)
    whole = whole.with_variables(np.zeros(count), -np.inf, np.inf)
    whole = whole.with_rows(Entries.fixed(), np.zeros(count), np.zeros(count))
    kept.update(enumerate(new_rows, whole.rows - count))
    return Summed(
        _with_terms(whole, kept, len(feature_stages)),
        np.append(stages, indices(new_stages)),
        np.append(source, indices(sums)),
        indices(sums),
        indices(drowned),
    )


def _is_lagged(vector: Affine, feature_stages: Array, stages: Array) -> Array:
    """Mark the entries that use a random value from before their stage."""
    revealed, found = feature_stages[vector.slope.indices], np.zeros(len(vector), dtype=bool)
    found[vector.slope_rows[(revealed > 0) & (revealed < stages[vector.slope_rows])]] = True
    return found


def _with_lags_in_rows(
    whole: Stage, stages: Array, feature_stages: Array, in_rows: Array
) -> tuple[Stage, Array]:
    """Make a row of each bound with a lag, and of each side of a range whose sides move apart."""
    lower, upper, source = whole.row_lower, whole.row_upper, np.arange(whole.rows)
    has_both = np.isfinite(lower.base) & np.isfinite(upper.base)
    apart = (
        np.flatnonzero(has_both & lower.plus(upper.times(-1.0)).random)
        if has_both.any()
        else source[:0]
    )
    rows, copies = whole.rows, whole.matrix.of_rows(apart, whole.rows)
    whole = replace(whole, row_lower=_opened(lower, apart, -np.inf))
    whole = whole.with_rows(copies, lower[apart], np.full(len(apart), np.inf))
    source = np.append(source, apart)
    for name, end in (("lower", -np.inf), ("upper", np.inf)):
        bounds = getattr(whole, name)
        lagged = np.flatnonzero(_is_lagged(bounds, feature_stages, stages))
        lagged = np.union1d(lagged, bounds.slope_rows[np.isin(bounds.slope.indices, in_rows)])
        sides = [bounds[lagged], np.full(len(lagged), -end)][:: 1 if end < 0 else -1]
        whole = whole.with_rows(Entries.fixed(np.arange(len(lagged)), lagged, 1.0), *sides)
        bounds = _opened(bounds, lagged, end)
        whole = replace(whole, lower=bounds) if end < 0 else replace(whole, upper=bounds)
        source = np.append(source, rows + lagged)
    return whole, source


def _opened(limits: Affine, chosen: Array, end: float) -> Affine:
    order = np.arange(len(limits))
    order[chosen] = len(limits)
    return Affine.join(limits, [end])[order]


def _rows_with_lags(whole: Stage, stages: Array, feature_stages: Array, row_stages: Array) -> Array:
    matrix = whole.matrix
    of_entries = row_stages[matrix.row]
    is_old = _is_lagged(matrix.value, feature_stages, of_entries)
    found = _is_lagged(whole.row_lower, feature_stages, row_stages)
    found |= _is_lagged(whole.row_upper, feature_stages, row_stages)
    found[matrix.row[is_old & (stages[matrix.column] < of_entries)]] = True
    return np.flatnonzero(found)


def _long_rows(whole: Stage, stages: Array, row_stages: Array) -> Array:
    """Return the rows over many stages, if they are far fewer than their earlier variables."""
    matrix = whole.matrix[stages[whole.matrix.column] < row_stages[whole.matrix.row]]
    pairs = np.unique(np.column_stack([matrix.row, stages[matrix.column]]), axis=0)
    rows = np.flatnonzero(np.bincount(pairs[:, 0], minlength=whole.rows) >= _LONG)
    variables = np.unique(matrix.column[np.isin(matrix.row, rows)])
    return rows if 2 * len(rows) < len(variables) else rows[:0]


def _rows_with_states_of_their_own(whole: Stage, stages: Array, uses: Uses, places: Array) -> Array:
    """Return the rows with several variables of the stage before that no other later place uses."""
    marks = uses.columns.tocoo()
    later_uses = np.bincount(
        marks.col[places[marks.row] > stages[marks.col]], minlength=whole.columns
    )
    matrix = whole.matrix[~whole.matrix.value.random]
    is_own = (later_uses[matrix.column] == 1) & (stages[matrix.column] == places[matrix.row] - 1)
    found = np.bincount(matrix.row[is_own], minlength=whole.rows) > 1
    found[whole.nonlinear_rows] = False
    return np.flatnonzero(found)


def _terms(whole: Stage, rows: Array) -> dict[int, list[_Term]]:
    """Return the linear terms of these rows, with the random part of the side moved among them."""
    found: dict[int, list[_Term]] = {row: [] for row in rows.tolist()}
    matrix = whole.matrix[np.isin(whole.matrix.row, rows)]
    value, entry = matrix.value, matrix.value.slope_rows
    has_lower = np.isfinite(whole.row_lower.base[rows])
    sides = Affine.join(whole.row_upper, whole.row_lower)[rows + whole.rows * has_lower]
    for part in (
        (matrix.row, matrix.column, _ONE, value.base),
        (matrix.row[entry], matrix.column[entry], value.slope.indices, value.slope.data),
        (rows[sides.slope_rows], _ONE, sides.slope.indices, -sides.slope.data),
    ):
        for row, column, feature, number in zip(
            *(a.tolist() for a in np.broadcast_arrays(*part)), strict=True
        ):
            if number:
                found[row].append((column, feature, number))
    return found


def _with_terms(whole: Stage, terms: dict[int, list[_Term]], width: int) -> Stage:
    """Return the stage in which these rows have just these terms, and fixed parts of sides."""
    table = np.array([(row, *term) for row, own in terms.items() for term in own]).T
    (row, column, feature), value = table[:3].astype(int), table[3]
    is_side, is_random = column == _ONE, feature != _ONE
    moved = sp.csr_array((-value[is_side], (row[is_side], feature[is_side])), (whole.rows, width))
    places, entry = np.unique(np.array([row, column])[:, ~is_side], axis=1, return_inverse=True)
    entry, feature, value, is_random = (
        entry.ravel(),
        feature[~is_side],
        value[~is_side],
        is_random[~is_side],
    )
    count, is_kept = places.shape[1], ~np.isin(np.arange(whole.rows), list(terms))
    values = Affine(
        np.bincount(entry, value * ~is_random, count),
        sp.csr_array((value[is_random], (entry[is_random], feature[is_random])), (count, width)),
    )

    def side(old: Affine) -> Affine:
        def rows_of(slope: sp.csr_array, chosen: Array) -> Affine:
            return Affine(np.zeros(whole.rows), sp.csr_array(sp.diags_array(1.0 * chosen) @ slope))

        both = rows_of(old.slope, is_kept).plus(rows_of(moved, np.isfinite(old.base)))
        return Affine(old.base, both.slope)

    matrix = Entries.join(
        [whole.matrix[is_kept[whole.matrix.row]], Entries(places[0], places[1], values)]
    )
    return replace(
        whole, matrix=matrix, row_lower=side(whole.row_lower), row_upper=side(whole.row_upper)
    )

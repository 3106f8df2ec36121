"""The hard rows of a second stage, as far as its signs and bounds show them. No solver is called.

A *limit* is one side of a row, or one bound of a variable. It is *soft* if some variable, such as
a shortage, can always make it hold. The other limits are *hard*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.stage.affine import Affine
from pyscpb.stage.stage import OBJECTIVE, Stage

_PASSES = 4  # a longer chain of soft limits counts as hard, which only costs a solve


@dataclass(frozen=True)
class Threats:
    """The hard limit at `place[k]` tightens as `feature[k]` moves in the direction `sign[k]`.

    A place is a row, or the number of rows plus a variable. Where `fatal[k]`, the bounds of the
    variables alone show that the limit fails once the feature has moved far enough.
    """

    place: Array
    feature: Array
    sign: Array
    fatal: Array


def threats_to(stage: Stage, values: int) -> Threats:
    """List how the features can break the stage. The first `values` of them are independent."""
    matrix, curved = stage.matrix, np.zeros(stage.rows, dtype=bool)
    if stage.kind in ("conic", "nonlinear"):
        curved[stage.nonlinear_rows] = True
    hard, limited = _hard_sides(stage, curved)
    plain = ~curved
    plain[matrix.row[matrix.value.random]] = False

    parts = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=bool))]

    def add(side: Affine, first: int, way: float, is_hard: Array, is_fatal: Array) -> None:
        entry, feature, slope = _slopes(side)
        tied = np.zeros(len(side), dtype=bool)  # a function of the values may undo their move
        tied[entry[feature >= values]] = True
        kept = is_hard[entry]
        fatal = (is_fatal & ~tied)[entry]
        parts.append((first + entry[kept], feature[kept], way * np.sign(slope[kept]), fatal[kept]))

    add(stage.row_lower, 0, 1.0, hard[0], limited[0] & plain)
    add(stage.row_upper, 0, -1.0, hard[1], limited[1] & plain)
    every = np.ones(stage.variables, dtype=bool)
    add(stage.lower, stage.rows, 1.0, every, _is_fixed(stage.upper))
    add(stage.upper, stage.rows, -1.0, every, _is_fixed(stage.lower))

    rows, features = coefficient_features(stage)
    square, offset_features, _ = _slopes(stage.squares.offset)
    in_a_row = stage.squares.owner[square] != OBJECTIVE
    rows = np.append(rows, stage.squares.owner[square][in_a_row])
    features = np.append(features, offset_features[in_a_row])
    kept = (hard[0] | hard[1])[rows]
    rows, features = rows[kept], features[kept]
    for sign in (1.0, -1.0):
        parts.append((rows, features, np.full(len(rows), sign), np.zeros(len(rows), dtype=bool)))
    return Threats(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def coefficient_features(stage: Stage) -> tuple[Array, Array]:
    """Return the pairs of a row and a feature in its coefficients or its smooth terms."""
    squares = stage.squares
    owned = [
        (stage.matrix.row, stage.matrix.value),
        (squares.owner[squares.forms.row], squares.forms.value),
    ]
    rows, features = [], []
    for owner, vector in owned:
        entry, feature, _ = _slopes(vector)
        rows.append(owner[entry])
        features.append(feature)
    for term in stage.smooth:
        owners, leaves = np.unique(term.owner), np.array(term.graph.leaves("feature"), dtype=int)
        rows.append(np.repeat(owners, len(leaves)))
        features.append(np.tile(leaves, len(owners)))
    row, feature = np.concatenate(rows), np.concatenate(features)
    return row[row != OBJECTIVE], feature[row != OBJECTIVE]


def _hard_sides(stage: Stage, curved: Array) -> tuple[Array, Array]:
    """Tell which sides are hard, and for which the variables' bounds limit the row's activity.

    Both arrays have a line for the lower sides and one for the upper sides.
    """
    own = stage.matrix.column >= stage.inputs
    row, variable = stage.matrix.row[own], stage.matrix.column[own] - stage.inputs
    coefficient, random = stage.matrix.value.base[own], stage.matrix.value.random[own]
    hard = np.isfinite([stage.row_lower.base, stage.row_upper.base])
    limited = np.ones_like(hard)

    # A variable that is in a nonlinear term of a row may harm that row whichever way it moves.
    squares, in_curve = stage.squares, np.zeros(stage.columns, dtype=bool)
    if curved.any():
        in_curve[squares.forms.column[squares.owner[squares.forms.row] != OBJECTIVE]] = True
        for term in stage.smooth:
            in_curve[term.column] |= (term.owner != OBJECTIVE).any()

    # For a move up and a move down: whether it has no limit, and the side that each entry helps.
    moves = []
    for way, bound in ((1.0, stage.upper), (-1.0, stage.lower)):
        helped = (way * coefficient < 0).astype(int)
        unlimited = ~_is_fixed(bound)[variable]
        limited[helped[unlimited], row[unlimited]] = False
        free = np.isinf(bound.base) & ~in_curve[stage.inputs :]
        moves.append((free[variable] & ~random & (coefficient != 0), helped))

    for _ in range(_PASSES):
        before = np.count_nonzero(hard)
        for free, helped in moves:
            harms = hard[1 - helped, row] | (random & hard[helped, row])
            elsewhere = np.bincount(variable, harms, stage.variables)[variable] - harms
            softens = free & (elsewhere == 0)
            hard[helped[softens], row[softens]] = False
        if np.count_nonzero(hard) in (0, before):
            break
    return hard, limited


def _is_fixed(bound: Affine) -> Array:
    return np.isfinite(bound.base) & ~bound.random


def _slopes(vector: Affine) -> tuple[Array, Array, Array]:
    """Return the entry, the feature and the size of each slope that is not 0."""
    slope = vector.slope
    kept = slope.data != 0
    return vector.slope_rows[kept], slope.indices[kept], slope.data[kept]

"""The split of the whole model into subproblems, and the states that pass between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.core.stage.terms import Uses


@dataclass(frozen=True)
class Subproblem:
    """One stage's optimisation problem, whose inputs are the states of the stage before.

    Its variables are the whole model's `columns`, and then copies of the states that only pass
    through. Its rows are the whole model's `rows`, and then those that define the copies. Its
    random numbers are the whole model's `features`, renumbered in that order.
    """

    stage: Stage
    columns: Array
    rows: Array
    features: Array
    states: Array  # the variables that it passes on, in ascending order
    state_columns: Array  # and their columns in the whole
    passing: Array  # the input that each copy stands for


def split(
    whole: Stage,
    stages: Array,
    feature_stages: Array,
    count: int,
    kept_until: Array,
    first: int = 0,
) -> Iterator[Subproblem]:
    """Split the whole model into the subproblems of `count` stages.

    `stages` and `feature_stages` have the stage of each variable and feature. Each row and cost
    term goes to the latest stage of what it uses. A variable is passed on while a later stage uses
    it, and at least to the stage in `kept_until`. No row or term goes to a stage before the
    `first`.
    """
    uses = Uses.of(whole, len(feature_stages))
    places = uses.epochs(stages, feature_stages).clip(min=first)
    marks, last_use = uses.columns.tocoo(), np.maximum(stages, kept_until)
    np.maximum.at(last_use, marks.col, places[marks.row])
    incoming = indices()
    for number in range(count):
        subproblem = _subproblem(
            whole, uses, places == number, incoming, stages == number, last_use > number
        )
        incoming = subproblem.state_columns
        yield subproblem


def with_copies(whole: Stage, columns: Array, factors: Array | float = 1.0) -> Stage:
    """Return the stage with a further variable for each of these columns, which is a multiple."""
    each, zeros = np.arange(len(columns)), np.zeros(len(columns))
    weights = [-np.broadcast_to(factors, len(each)), np.ones(len(each))]
    copies = Entries.fixed([each, each], [columns, whole.columns + each], np.array(weights))
    return whole.with_variables(zeros, -np.inf, np.inf).with_rows(copies, zeros, zeros)


def _subproblem(
    whole: Stage, uses: Uses, is_here: Array, incoming: Array, is_own: Array, is_needed: Array
) -> Subproblem:
    columns, rows = np.flatnonzero(is_own), np.flatnonzero(is_here[: whole.rows])
    features = np.unique(uses.features[np.flatnonzero(is_here)].indices)
    column_of, row_of = np.full(whole.columns, -1), np.full(whole.rows + 1, OBJECTIVE)
    column_of[np.append(incoming, columns)] = np.arange(len(incoming) + len(columns))
    row_of[rows] = np.arange(len(rows))
    feature_of = {old: new for new, old in enumerate(features.tolist())}

    def local(vector: Affine) -> Affine:
        return vector.with_features(features)

    def entries(found: Entries, row: Array) -> Entries:
        return Entries(row[found.row], column_of[found.column], local(found.value))

    def terms(vector: Affine, first: int) -> Affine:
        """Keep the terms that belong here. Their places begin at `first`, with the bases."""
        kept, slope = is_here[first : first + len(vector) + vector.slope.nnz], vector.slope
        slope = sp.csr_array(
            (slope.data * kept[len(vector) :], slope.indices, slope.indptr), slope.shape, copy=True
        )
        slope.eliminate_zeros()
        return Affine(vector.base * kept[: len(vector)], slope)

    cost, squares = terms(whole.cost, uses.costs.start), whole.squares[is_here[uses.squares]]
    stage = Stage(
        inputs=len(incoming),
        cost=local(cost[np.append(incoming, columns)]),
        constant=local(
            terms(whole.constant, uses.costs.start + whole.columns + whole.cost.slope.nnz)
        ),
        lower=local(whole.lower[columns]),
        upper=local(whole.upper[columns]),
        matrix=entries(whole.matrix[is_here[whole.matrix.row]], row_of),
        row_lower=local(whole.row_lower[rows]),
        row_upper=local(whole.row_upper[rows]),
        squares=Squares(
            entries(squares.forms, np.arange(len(squares))),
            local(squares.offset),
            row_of[squares.owner],
        ),
        smooth=tuple(
            replace(
                part,
                graph=part.graph.renumbered("feature", feature_of),
                column=column_of[part.column],
                owner=row_of[part.owner],
            )
            for part, place in zip(whole.smooth, uses.smooth, strict=True)
            if is_here[place]
        ),
        integers=np.flatnonzero(np.isin(columns, whole.integers)),
    )
    passing, own = np.flatnonzero(is_needed[incoming]), np.flatnonzero(is_needed[columns])
    return Subproblem(
        with_copies(stage, passing),
        columns,
        rows,
        features,
        np.append(own, len(columns) + np.arange(len(passing))),
        np.append(columns[own], incoming[passing]),
        passing,
    )

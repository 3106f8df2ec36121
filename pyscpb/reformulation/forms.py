"""The extensive, wait-and-see and elastic forms, each of which is one `Stage`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.reformulation.extremes import limits_at


def extensive_form(first: Stage, second: Stage, features: Array, weights: Array) -> Stage:
    """Return the extensive form (deterministic equivalent) of these weighted scenarios.

    It is the first stage with a copy of the second for each row of `features`. The variables and
    the rows are the first stage's, then each scenario's in turn.
    """
    inputs, each = second.inputs, np.arange(len(features))[:, None]

    def columns(column: Array) -> Array:
        return column + np.where(column >= inputs, each * second.variables, 0)

    def owners(owner: Array) -> Array:
        return np.where(owner == OBJECTIVE, OBJECTIVE, first.rows + owner + each * second.rows)

    def joined(head: Affine, limits: Affine, way: float) -> Affine:
        return Affine.join(head, limits_at(limits, way, features))

    cost = second.cost.at(features) * weights[:, None]
    matrix, squares = second.matrix, second.squares
    root = np.where(squares.owner == OBJECTIVE, np.sqrt(weights)[:, None], 1.0)
    forms = squares.forms
    copies = Squares(
        Entries.fixed(
            forms.row + each * len(squares),
            columns(forms.column),
            forms.value.at(features) * root[:, forms.row],
        ),
        Affine.fixed(squares.offset.at(features) * root),
        owners(squares.owner).ravel(),
    )
    smooth = [
        replace(
            part,
            column=column,
            owner=owner,
            weight=part.weight * np.where(owner == OBJECTIVE, weight, 1.0),
            features=scenario,
        )
        for part in second.smooth
        for column, owner, weight, scenario in zip(
            columns(part.column), owners(part.owner), weights, features, strict=True
        )
    ]
    entries = Entries.fixed(owners(matrix.row), columns(matrix.column), matrix.value.at(features))
    return Stage(
        inputs=0,
        cost=Affine.join(first.cost.base + cost[:, :inputs].sum(axis=0), cost[:, inputs:]),
        constant=Affine.fixed(first.constant.base + weights @ second.constant.at(features)),
        lower=joined(first.lower, second.lower, -1),
        upper=joined(first.upper, second.upper, 1),
        matrix=Entries.join([first.matrix, entries]),
        row_lower=joined(first.row_lower, second.row_lower, -1),
        row_upper=joined(first.row_upper, second.row_upper, 1),
        squares=Squares.join([first.squares, copies]),
        smooth=(*first.smooth, *smooth),
        integers=np.append(first.integers, columns(inputs + second.integers)),
    )


def with_foresight(first: Stage, second: Stage) -> Stage:
    """Return the wait-and-see problem: both stages as one, decided with the scenario known."""

    def moved(owner: Array) -> Array:
        return np.where(owner == OBJECTIVE, OBJECTIVE, first.rows + owner)

    cost = second.cost.base + np.pad(first.cost.base, (0, second.variables))
    return replace(
        first.with_rows(second.matrix, second.row_lower, second.row_upper),
        cost=replace(second.cost, base=cost),
        constant=replace(second.constant, base=first.constant.base + second.constant.base),
        lower=Affine.join(first.lower, second.lower),
        upper=Affine.join(first.upper, second.upper),
        squares=Squares.join(
            [first.squares, replace(second.squares, owner=moved(second.squares.owner))]
        ),
        smooth=(*first.smooth, *(replace(part, owner=moved(part.owner)) for part in second.smooth)),
        integers=np.append(first.integers, first.variables + second.integers),
    )


def elastic(stage: Stage) -> tuple[Stage, Array]:
    """Return the phase-one problem, which minimises the violation of rows, and its rows' sources.

    A source is a row of `stage`, or `stage.rows` plus a variable whose bounds might cross. Each
    side becomes a row of its own, since the two sides of a random range can cross as well.
    """
    crossing = stage.lower.random | stage.upper.random | (stage.lower.base > stage.upper.base)
    moved, kept = np.flatnonzero(crossing), ~crossing
    result = stage.without_objective().with_rows(
        Entries.fixed(np.arange(len(moved)), stage.inputs + moved, 1.0),
        stage.lower[moved],
        stage.upper[moved],
    )
    meaning = np.concatenate([np.arange(stage.rows), stage.rows + moved])
    low = np.isfinite(result.row_lower.base)
    copied = result.matrix[low[result.matrix.row]]
    copied = replace(copied, row=(np.cumsum(low) - 1)[copied.row])
    rows, lows = result.rows, int(low.sum())
    result = replace(
        result,
        lower=Affine.fixed(np.where(kept, stage.lower.base, -np.inf)),
        upper=Affine.fixed(np.where(kept, stage.upper.base, np.inf)),
        row_lower=Affine.fixed(np.full(rows, -np.inf)),
        integers=stage.integers[:0],
    ).with_rows(copied, result.row_lower[low], np.full(lows, np.inf))
    each = np.arange(rows + lows)
    slacks = Entries.fixed(each, result.columns + each, np.where(each < rows, -1.0, 1.0))
    result = result.with_variables(np.ones(len(each)), 0.0, np.inf)
    result = replace(result, matrix=Entries.join([result.matrix, slacks]))
    return result, np.concatenate([meaning, meaning[low]])

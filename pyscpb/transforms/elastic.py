"""The elastic, or phase-one, form of a stage, which minimises the violation of its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.stage.affine import Affine, Entries
from pyscpb.stage.stage import Stage


def elastic(stage: Stage) -> tuple[Stage, Array]:
    """The elastic stage, and what each of its rows stands for.

    That is a row of `stage`, or `stage.rows` plus a variable whose bounds might cross. Each side
    becomes a row of its own, since the two sides of a random range can cross as well.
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

"""A node's outcomes as the units see them: each random side at the means of a few cells.

The cost is convex in a side, so that lowers it (Jensen). In the relaxation, a unit with one random
number sees nothing but its marginal distribution. So all numbers may rise together from cell to
cell, and a few dozen outcomes stand for thousands.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from pyscpb.core.arrays import Array
from pyscpb.multistage.graph.node import Node, Outcomes

_REACH = 2.6  # the normal score of the outermost edge


@dataclass(frozen=True, eq=False)
class _CellMeans(Outcomes):
    """Outcomes that are known by their features alone."""

    means: Array = field(kw_only=True)

    @property
    def features(self) -> Array:  # type: ignore[override]
        return self.means


def has_one_side_each(node: Node, owner: Array, shared: Array) -> bool:
    """Tell whether each unit has at most one random number, and that in its sides and bounds.

    `owner` is the unit of each of the stage's columns. The `shared` rows do not count.
    """
    stage = node.stage
    if stage.cost.slope.nnz or stage.matrix.value.slope.nnz:
        return False
    of_row = np.zeros(stage.rows, dtype=int)
    of_row[stage.matrix.row] = owner[stage.matrix.column]
    of_row[shared] = -1
    owners = (of_row, of_row, owner[stage.inputs :], owner[stage.inputs :])
    sides = (stage.row_lower, stage.row_upper, stage.lower, stage.upper)
    pairs = [
        (own[side.slope_rows], side.slope.indices) for own, side in zip(owners, sides, strict=True)
    ]
    units = np.unique(np.hstack(pairs), axis=1)[0]
    return bool(np.bincount(units[units >= 0]).max(initial=0) <= 1)


def cell_means(outcomes: Outcomes, count: int) -> Outcomes:
    """Return so many outcomes for each branch, at which every feature has the mean of a cell."""
    weights = outcomes.weights
    if len(weights) <= count:
        return outcomes
    edges = np.concatenate([[0.0], ndtr(np.linspace(-_REACH, _REACH, count - 1)), [1.0]])
    branches = len(outcomes.features) // len(weights)
    means = np.empty((branches, count, outcomes.features.shape[1]))
    for own, features in zip(means, np.split(outcomes.features, branches), strict=True):
        for column, values in enumerate(features.T):
            order = np.argsort(values)
            masses, sums = (
                np.append(0.0, each[order].cumsum()) for each in (weights, weights * values)
            )
            own[:, column] = np.diff(np.interp(edges, masses, sums)) / np.diff(edges)
    return _CellMeans(
        outcomes.node, np.zeros((count, 0)), np.diff(edges), False, means=np.vstack(list(means))
    )

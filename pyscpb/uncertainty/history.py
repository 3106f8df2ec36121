"""A history: observed rows in their own order, and the finite distribution that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.uncertainty.sources import Finite


@dataclass(frozen=True)
class History:
    """The scenarios of a table in their own order, with their weights and any labels.

    `is_sample` tells whether they are a sample of an unknown distribution, or the whole of one.
    `is_short` tells whether they count as the whole only because they are few.
    """

    values: Array
    weights: Array
    labels: Any = None
    is_sample: bool = False
    is_short: bool = False

    @property
    def source(self) -> Observed:
        """The finite distribution of the rows, with equal rows merged."""
        rows, row_of = np.unique(self.values + 0.0, axis=0, return_inverse=True)
        totals = np.bincount(row_of.ravel(), self.weights / self.weights.max())
        probabilities = totals / totals.sum()
        possible = probabilities > 0
        return Observed(rows[possible], probabilities[possible], self)

    def part(self, rows: Array) -> History:
        """Return these rows as a whole distribution."""
        return History(self.values[rows], self.weights[rows])

    def as_observed(self) -> History:
        """Return the rows of positive weight, in an order that they could have been observed in.

        That is their own, unless somebody has sorted them. Then it is a fixed random one.
        """
        rows = np.flatnonzero(self.weights > 0)
        if is_arranged(self.values[rows]):
            rows = np.random.default_rng(0).permutation(rows)
        return self.part(rows)


@dataclass(frozen=True)
class Observed(Finite):
    """An empirical distribution. It keeps the `history` that it was made of.

    The solvers need only the distribution, so a worker is not sent the history.
    """

    history: History | None = None

    def marginal(self, chosen: Array) -> Observed:
        found, history = super().marginal(chosen), self.history
        history = history and replace(history, values=history.values[:, chosen])
        return Observed(found.values, found.probabilities, history)


def is_arranged(rows: Array) -> bool:
    """Tell whether some column that varies is sorted, or keeps each of a few values in one run."""
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    steps = np.diff(rows, axis=0)
    if (steps >= 0).all(axis=0).any() or (steps <= 0).all(axis=0).any():
        return True
    runs = np.count_nonzero(steps, axis=0) + 1
    return any(
        2 * count <= len(rows) and count == len(np.unique(column))
        for count, column in zip(runs, rows.T, strict=True)
    )

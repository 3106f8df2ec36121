"""Cuts on a large sample of a node's noise, from the solves of a small one.

The value is convex in noise that enters only the sides, so each solve gives a plane under it. Each
outcome of the large sample takes its highest plane, as in stochastic decomposition (Higle and Sen,
1991). That parts the sample into cells, and the cut needs only each cell's conditional mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.uncertainty.quantisation import first_centres, improved, nearest

_LLOYD_STEPS = 4
_PAIRS_AT_ONCE = 2**18  # of an outcome and a plane, which fit into a core's cache


@dataclass(frozen=True, eq=False)
class LargeSample:
    """A node's `noise`, the `features` that it moves, and the weights, with a row each."""

    size: int  # that was asked for; rare events and listed sources add rows
    noise: Array
    features: Array
    weights: Array

    @cached_property
    def _centre(self) -> Array:
        return self.weights @ self.features

    @cached_property
    def _centred(self) -> Array:
        """Single precision will do, since a plane that is not quite the highest is valid too."""
        ones = np.ones((len(self.features), 1))
        return np.hstack([self.features - self._centre, ones]).astype(np.float32)

    @cached_property
    def _weighted(self) -> Array:
        return np.vstack([self.weights, self.weights * self.features.T])

    def cells(self, features: Array, values: Array, gradients: Array) -> tuple[Array, Array]:
        """Return the chance of each plane's cell, and the step from its point to the cell's mean.

        Each row of `values` is one set of planes, which touch the value at the `features`.
        """
        (sets, planes), size = values.shape, len(self.weights)
        heights = values + (gradients * (self._centre - features)).sum(axis=2)
        heights -= heights.mean(axis=1, keepdims=True)
        rows = np.dstack([gradients, heights]).astype(np.float32).transpose(0, 2, 1).copy()
        sums, step = np.empty((len(self._weighted), sets, planes)), _PAIRS_AT_ONCE // planes
        together = max(step // size, 1)
        for first in range(0, sets, together):
            own = rows[first : first + together]
            cell = np.hstack(
                [(self._centred[k : k + step] @ own).argmax(axis=2) for k in range(0, size, step)]
            )
            cell = (cell + planes * np.arange(len(own))[:, None]).ravel()
            for total, weighted in zip(sums, self._weighted, strict=True):
                found = np.bincount(cell, np.tile(weighted, len(own)), len(own) * planes)
                total[first : first + together] = found.reshape(len(own), planes)
        chances, moments = sums[0], np.moveaxis(sums[1:], 0, 2)
        is_met = chances[..., None] > 0
        means = np.divide(moments, chances[..., None], out=features.copy(), where=is_met)
        return chances, means - features

    def representatives(
        self, count: int, bending: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return up to `count` rows whose planes should follow the value well, with weights.

        They are the rows nearest to the k-means centres. Distances count most in the directions in
        which the value bends, and `bending` is the covariance of its slopes.
        """
        spread = self.features.std(axis=0)
        sizes, axes = np.linalg.eigh(bending * np.outer(spread, spread))
        sizes = sizes.clip(min=0) + 1e-6 * sizes.max() + 1e-300
        points = (
            self.features / np.where(spread > 0, spread, 1.0) @ axes * (sizes / sizes.max()) ** 0.25
        )
        centres, cell = improved(points, first_centres(points, count, rng), _LLOYD_STEPS)
        return nearest(centres, points), np.bincount(cell, self.weights)

"""How a stage's optimal value moves with its random numbers, as its duals tell.

Where a feature enters only the rows' sides, the incoming states' coefficients and the constant, the
duals stay feasible whatever its value. So each solve gives a plane under the value in that feature.
"""

from __future__ import annotations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage


def features_beyond_the_sides(stage: Stage) -> Array:
    """Return the features in the variables' costs, coefficients or bounds, or in curved terms."""
    parts = [
        stage.cost[stage.inputs :],
        stage.own_matrix.value,
        stage.lower,
        stage.upper,
        stage.squares.forms.value,
        stage.squares.offset,
    ]
    curved = [leaf for part in stage.smooth for leaf in part.graph.leaves("feature")]
    return np.union1d(np.concatenate([part.slope.indices for part in parts]), curved).astype(int)


class Sensitivity:
    """The slopes of a stage's value in the chosen `features`, which enter only its sides."""

    def __init__(self, stage: Stage, features: Array) -> None:
        def slopes(vector: Affine) -> Array:
            width = max(vector.slope.shape[1], features.max(initial=-1) + 1)
            wide = vector.slope.copy()
            wide.resize((len(vector), width))
            return wide[:, features].toarray()

        self.features = features
        self._lower, self._upper = slopes(stage.row_lower), slopes(stage.row_upper)
        self._constant, self._costs = slopes(stage.constant)[0], slopes(stage.cost[: stage.inputs])
        links = stage.links[slopes(stage.links.value).any(axis=1)]
        self._links, self._rows, self._states = slopes(links.value), links.row, links.column
        self._by_state = 1.0 * (links.column[:, None] == np.arange(stage.inputs))

    def gradients(self, duals: Array, states: Array) -> Array:
        """Return the slopes in the features, for each row of duals and incoming states."""
        sides = duals.clip(min=0) @ self._lower + duals.clip(max=0) @ self._upper
        links = (duals[:, self._rows] * states[:, self._states]) @ self._links
        return sides - links + states @ self._costs + self._constant

    def slope_changes(self, duals: Array, steps: Array) -> Array:
        """Return how the slopes in the states change when the features move by these steps."""
        links = (duals[:, self._rows] * (steps @ self._links.T)) @ self._by_state
        return steps @ self._costs.T - links

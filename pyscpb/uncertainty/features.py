"""The features of a scenario: its random values, then the model's nonlinear functions of them.

Every coefficient of a stage is affine in the features.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.graph import LEAVES, Graph
from pyscpb.uncertainty.sampler import Sampler

# An eigenvalue this far below zero, relative to the largest, is more than rounding.
CURVATURE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Curvature:
    """The matrix of a random quadratic term, which must be positive semidefinite at every draw.

    `matrix` holds its entries row by row, and `order` is its number of rows.

    The entries of its root F, with FᵀF equal to the matrix, are the features from `start` on.
    """

    matrix: Affine
    order: int
    start: int
    term: str  # as the user wrote it


@dataclass(frozen=True)
class Features:
    """Computes the features of scenarios from their random values.

    Output `k` of `graph`, a function of the random values, is the feature `places[k]`. The other
    features are the factors of the `curvatures`.
    """

    extra: int = 0  # how many features follow the random values
    graph: Graph = field(default_factory=Graph)
    places: tuple[int, ...] = ()
    curvatures: tuple[Curvature, ...] = ()

    def of(self, scenarios: Array, sampler: Sampler) -> Array:
        """Return a row of features for each scenario. It starts with the scenario itself."""
        if not self.extra:
            return scenarios
        features = np.hstack([scenarios, np.zeros((len(scenarios), self.extra))])
        outputs = self.graph.evaluate({"random": scenarios.T})
        for place, values in zip(self.places, outputs, strict=True):
            features[:, place] = values
        if not np.isfinite(features).all():
            row, place = np.argwhere(~np.isfinite(features))[0]
            raise ModelError(
                f"A coefficient is {features[row, place]} when "
                f"{sampler.show(scenarios[row], self.origins([place], sampler.size))}: an "
                "expression of the random parameters is undefined there. Truncate the "
                "distribution, for example with scipy.stats.truncnorm."
            )
        for curvature in self.curvatures:
            self._factor(curvature, features, sampler)
        return features

    def origins(self, features: Array | list[int], size: int) -> Array:
        """The random values, of `size` in all, on which these features depend."""
        wanted = {int(feature) for feature in features}
        for curvature in self.curvatures:
            if any(0 <= i - curvature.start < curvature.order**2 for i in wanted):
                wanted.update(curvature.matrix.slope.indices.tolist())
        outputs = [o for o, p in zip(self.graph.outputs, self.places, strict=True) if p in wanted]
        wanted.update(Graph.extract(self.graph.nodes, outputs).leaves("random"))
        return np.array(sorted(i for i in wanted if i < size), dtype=int)

    def origin_marks(self, size: int) -> sp.csr_array:
        """Return a row for each feature that marks the random values on which it depends."""
        behind: list[set[int]] = [{value} for value in range(size)]
        behind += [set() for _ in range(self.extra)]
        nodes: list[set[int]] = []
        for kind, *arguments in self.graph.nodes:
            own = set(arguments) if kind == "random" else set()
            nodes.append(own if kind in LEAVES else own.union(*(nodes[k] for k in arguments)))
        for place, output in zip(self.places, self.graph.outputs, strict=True):
            behind[place] = nodes[output]
        for each in self.curvatures:
            entering: set[int] = set().union(*(behind[k] for k in each.matrix.slope.indices))
            behind[each.start : each.start + each.order**2] = [entering] * each.order**2
        values = indices([value for group in behind for value in sorted(group)])
        starts = np.cumsum([0, *map(len, behind)])
        return sp.csr_array((np.ones(len(values)), values, starts), shape=(len(behind), size))

    def _factor(self, curvature: Curvature, features: Array, sampler: Sampler) -> None:
        order = curvature.order
        roots, convex = matrix_roots(curvature.matrix.at(features).reshape(-1, order, order))
        if not convex.all():
            origins = self.origins(curvature.matrix.slope.indices, sampler.size)
            raise ModelError(
                f"{curvature.term} is not convex when "
                f"{sampler.show(features[np.argmin(convex)], origins)}. Truncate the distribution "
                "so that the term keeps its curvature, for example with scipy.stats.truncnorm."
            )
        features[:, curvature.start : curvature.start + order**2] = roots.reshape(len(roots), -1)


def matrix_roots(matrices: Array) -> tuple[Array, Array]:
    """For each symmetric matrix, F with FᵀF equal to it, and whether such an F exists."""
    # A unit diagonal makes the test independent of the variables' units.
    diagonal = np.abs(np.einsum("sii->si", matrices))
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrices / units[:, :, None] / units[:, None, :])
    noise = CURVATURE_TOLERANCE * np.abs(values).max(axis=1, keepdims=True)
    lengths = np.sqrt(np.where(values > noise, values, 0.0))
    roots = lengths[:, :, None] * vectors.transpose(0, 2, 1) * units[:, None, :]
    coupled = ((diagonal == 0) & matrices.any(axis=2)).any(axis=1)
    return roots, (values >= -noise).all(axis=1) & ~coupled

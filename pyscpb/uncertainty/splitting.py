"""Two finite distributions that enclose a continuous one, for a function that is concave.

*Splitting* each value between its neighbouring nodes, with its mean kept, lowers the function's
mean (Edmundson, 1956; Madansky, 1959). Replacing it by the mean of its cell raises it (Jensen).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pyscpb.core.arrays import Array
from pyscpb.core.records import storable
from pyscpb.uncertainty.sources import Finite, Marginals, Source, selected

_FURTHEST = 7.0  # normal score of the quadrature; the chance of anything beyond is 10⁻¹²
_POINTS = 2**18
_WIDEST = 1e4  # interquartile ranges, from the median to the furthest point
_NEGLIGIBLE = 1e-15  # probability


@storable
@dataclass(frozen=True)
class CellGrid:
    """A grid over the random values at these `places` of a scenario.

    `edges` has the inner edges of each value's intervals, and `means` a row for each cell.
    """

    places: list[int]
    edges: list[Array]
    means: Array

    def at_means(self, scenarios: Array) -> Array:
        """Return the scenarios with these values at the means of their cells."""
        moved = scenarios.copy()
        moved[:, self.places] = self.means[_cell_of(scenarios[:, self.places], self.edges)]
        return moved


@dataclass(frozen=True)
class Quadrature:
    """A distribution of one or two values as so many `points` that sums stand for its integrals."""

    points: Array
    weights: Array

    @staticmethod
    def of(source: Source) -> Quadrature:
        """Return the trapezoid rule in the normal scores of a source's uniform numbers."""
        line = np.linspace(-_FURTHEST, _FURTHEST, round(_POINTS ** (1 / source.uniforms)))
        scores = np.stack(np.meshgrid(*[line] * source.uniforms), axis=-1).reshape(
            -1, source.uniforms
        )
        weights = np.exp(-(scores**2).sum(axis=1) / 2)
        inside = weights >= 0.99 * math.exp(-(_FURTHEST**2) / 2)
        return Quadrature(
            source.transform(ndtr(scores[inside])), weights[inside] / weights[inside].sum()
        )

    @staticmethod
    def of_one(source: Source, place: int) -> Quadrature | None:
        """Return the ascending points of a value that is independent of a source's others.

        It is None if the value is not, or if its tails are too heavy or not known.
        """
        if source.size > 1 and not isinstance(source, Marginals):
            return None
        if isinstance(source, Finite):
            found = Quadrature(source.values, source.probabilities)
        elif source.uniforms != source.size:
            return None
        else:
            found = Quadrature.of(
                selected(source, np.array([place])) if source.size > 1 else source
            )
            if not found.has_thin_tails:
                return None
        order = found.points[:, 0].argsort(kind="stable")
        return Quadrature(found.points[order], found.weights[order])

    @cached_property
    def _running_sums(self) -> Array:
        terms = np.vstack([self.weights, self.weights * self.points[:, 0]])
        return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))

    def split_after(self, shifts: Array, nodes: Array) -> Array:
        """Return for each shift of one ascending value its chances, split between the nodes."""
        edges = nodes - shifts[:, None]
        ends = self.points[:, 0].searchsorted(edges)
        ends[:, 0], ends[:, -1] = 0, len(self.points)
        masses, moments = np.diff(self._running_sums[:, ends], axis=2)
        upwards = ((moments - masses * edges[:, :-1]) / np.diff(nodes)).clip(0, masses)
        chances = np.pad(masses - upwards, ((0, 0), (0, 1))) + np.pad(upwards, ((0, 0), (1, 0)))
        chances = chances * (chances > _NEGLIGIBLE) if len(nodes) > 1 else np.ones(edges.shape)
        return chances / chances.sum(axis=1, keepdims=True)

    @property
    def has_thin_tails(self) -> bool:
        """Tell whether the tails beyond the points add less to a mean than a solver can see."""
        low, median, high = self._quantiles(np.array([-0.67, 0.0, 0.67]))
        return bool((np.abs(self.points - median) <= _WIDEST * (high - low)).all())

    def nodes(self, inner: int) -> list[Array]:
        """Return each value's nodes: its two ends, and so many between them."""
        reach = 1.7 + 0.35 * math.log2(inner)
        scores = np.linspace(-reach, reach, inner) if inner > 2 else np.linspace(0.0, reach, inner)
        rows = [self.points.min(axis=0), *self._quantiles(scores), self.points.max(axis=0)]
        return [np.unique(column) for column in np.transpose(rows)]

    def split(self, nodes: list[Array]) -> Finite:
        """Share each point among the corners of its box of nodes, with its mean kept."""
        shape = [len(each) for each in nodes]
        sides = [
            _neighbours(each, values) for each, values in zip(nodes, self.points.T, strict=True)
        ]
        probabilities = np.zeros(math.prod(shape))
        for corner in itertools.product(*sides):
            places, shares = zip(*corner, strict=True)
            weights = self.weights * np.prod(shares, axis=0)
            probabilities += np.bincount(
                np.ravel_multi_index(places, shape), weights, len(probabilities)
            )
        return _finite(np.array(list(itertools.product(*nodes))), probabilities)

    def cells(self, count: int, places: list[int]) -> tuple[CellGrid, Finite]:
        """Cut each value's range into so many intervals. Return the cells, and their means' law."""
        reach = 0.6 * math.log2(count)
        edges = [
            np.unique(column) for column in self._quantiles(np.linspace(-reach, reach, count - 1)).T
        ]
        cell, total = _cell_of(self.points, edges), math.prod(len(each) + 1 for each in edges)
        probabilities = np.bincount(cell, self.weights, total)
        sums = np.column_stack(
            [np.bincount(cell, self.weights * each, total) for each in self.points.T]
        )
        is_met = probabilities > _NEGLIGIBLE
        means = np.tile(self.weights @ self.points, (total, 1))
        means[is_met] = sums[is_met] / probabilities[is_met, None]
        return CellGrid(places, edges, means), _finite(means, probabilities)

    def _quantiles(self, scores: Array) -> Array:
        return np.quantile(
            self.points, ndtr(scores), axis=0, weights=self.weights, method="inverted_cdf"
        )


def _neighbours(nodes: Array, values: Array) -> list[tuple[Array, Array]]:
    """Return the node below each value with its share, and then the node above with its own."""
    below = (nodes.searchsorted(values, side="right") - 1).clip(0, len(nodes) - 2)
    upwards = ((values - nodes[below]) / (nodes[below + 1] - nodes[below])).clip(0.0, 1.0)
    return [(below, 1 - upwards), (below + 1, upwards)]


def _cell_of(values: Array, edges: list[Array]) -> Array:
    intervals = [each.searchsorted(column) for each, column in zip(edges, values.T, strict=True)]
    return np.ravel_multi_index(intervals, [len(each) + 1 for each in edges])


def _finite(values: Array, probabilities: Array) -> Finite:
    is_met = probabilities > _NEGLIGIBLE
    return Finite(values[is_met], probabilities[is_met] / probabilities[is_met].sum())

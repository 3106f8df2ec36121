"""Coefficients that may depend on the scenario, and the features that they need.

A *feature* is a random value or a nonlinear function of some. Each coefficient is affine in them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.graph import NUMPY, Graph
from pyscpb.readers.pyomo.expressions.interval_arithmetic import (
    EVERYTHING,
    Interval,
    image,
    product,
)
from pyscpb.readers.pyomo.expressions.nodes import Nodes
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.features import Curvature, Features
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Coupled, Elementwise, Finite, Marginals, Normal, Source

# Enough scenarios to tell a coefficient's usual sign. Nothing is proved from them.
PILOT_SCENARIOS = 32


class Random:
    """A random coefficient: `base` plus a weighted sum of nodes of `space`.

    No weight is 0, and the object never changes.
    """

    __slots__ = ("base", "space", "weights")

    def __init__(self, space: Space, base: float, weights: dict[int, float]) -> None:
        self.space, self.base, self.weights = space, base, weights

    def __add__(self, other: Coefficient) -> Coefficient:
        return total((self, other))

    def __mul__(self, other: Coefficient) -> Coefficient:
        if isinstance(other, Random):
            return self.space.multiply(self, other)
        if other == 1:
            return self
        if other == 0:
            return 0.0
        weights = {node: weight * other for node, weight in self.weights.items()}
        return Random(self.space, self.base * other, weights)

    def __neg__(self) -> Coefficient:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


Coefficient = float | Random


def total(terms: Iterable[Coefficient]) -> Coefficient:
    """Return the sum of coefficients, as a plain number if their random parts cancel."""
    base, space = 0.0, None
    weights: dict[int, float] = {}
    for term in terms:
        if isinstance(term, Random):
            base, space = base + term.base, term.space
            for node, weight in term.weights.items():
                weights[node] = weights.get(node, 0.0) + weight
        else:
            base += term
    if space is None or math.isinf(base):
        return base
    weights = {node: weight for node, weight in weights.items() if weight}
    return Random(space, base, weights) if weights else base


def fixed_part(value: Coefficient) -> float:
    """Return a coefficient without its random terms."""
    return value.base if isinstance(value, Random) else value


def is_finite(value: Coefficient) -> bool:
    if isinstance(value, Random):
        return math.isfinite(value.base + sum(value.weights.values()))
    return math.isfinite(value)


def key(value: Coefficient) -> Hashable:
    """Return a key that is equal for coefficients that are written alike."""
    return (value.base, frozenset(value.weights.items())) if isinstance(value, Random) else value


class Space:
    """The functions of the random values that a model uses. Node `i` is random value `i`.

    A node becomes a feature only when the problem needs it, so that a step on the way, such as
    the unused branch of a condition, may be undefined.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.nodes = Nodes()
        self.values = [self._of(self.nodes.add("random", i)) for i in range(sampler.size)]
        self.used: set[int] = set()  # the features that the problem reads
        self._count = sampler.size
        self._places: dict[int, int] = {}
        self._curvatures: list[Curvature] = []
        self._guarded: set[Hashable] = set()
        self._ranges: list[Interval] = []

    def node(self, value: Coefficient) -> int:
        """Return the node that computes a coefficient."""
        if not isinstance(value, Random):
            return self.nodes.add("number", value)
        terms = [self.nodes.times(weight, node) for node, weight in sorted(value.weights.items())]
        return self.nodes.total(terms + ([self.node(value.base)] if value.base else []))

    def multiply(self, left: Random, right: Random) -> Coefficient:
        (a, first), (b, second) = self._scaled(left), self._scaled(right)
        if first == second:
            return self._of(self.nodes.add("power", first, self.node(2.0))) * (a * b)
        return self._of(self.nodes.add("product", *sorted((first, second)))) * (a * b)

    def apply(self, operation: str, *arguments: Coefficient) -> Coefficient:
        """Return the coefficient that an operation, such as "exp" or "max", makes of others."""
        if not any(isinstance(argument, Random) for argument in arguments):
            with np.errstate(all="ignore"):
                return float(NUMPY[operation](*np.array(arguments)))
        if operation in ("max", "min") and len(arguments) == 2:
            # A random bound that its variable's domain never cuts stays affine.
            for small, large in (arguments, arguments[::-1]):
                if self.range(small)[1] <= self.range(large)[0]:
                    return large if operation == "max" else small
        return self._of(self.nodes.add(operation, *map(self.node, arguments)))

    def range(self, value: Coefficient) -> Interval:
        """Return an interval that holds the coefficient in every scenario."""
        if not isinstance(value, Random):
            return value, value
        terms = [product((w, w), self.node_range(node)) for node, w in value.weights.items()]
        return image("sum", [(value.base, value.base), *terms])

    def usual_sign(self, value: Coefficient) -> float:
        """Return 1 or -1: the coefficient's sign in all scenarios, or in most of a few."""
        low, high = self.range(value)
        if low >= 0 or high <= 0:
            return 1.0 if low >= 0 else -1.0
        return -1.0 if np.mean(self.pilot_values(self.node(value)) < 0) > 0.5 else 1.0

    def pilot_values(self, node: int) -> Array:
        """Return a node's values in a small, fixed sample of scenarios."""
        return Graph.extract(self.nodes.items, [node]).evaluate({"random": self._pilot.T})[0]

    def require_non_negative(self, value: Coefficient, term: str) -> None:
        """Have every draw check that `term`'s weight is at least 0, unless the support shows it."""
        if self.range(value)[0] < 0 and key(value) not in self._guarded:
            self._guarded.add(key(value))
            self.root([value], 1, term)

    def root(self, matrix: Sequence[Coefficient], order: int, term: str) -> list[Random]:
        """Return the entries of F, with FᵀF equal to the random matrix; both row by row."""
        entries = self.affine(matrix)
        start, self._count = self._count, self._count + order**2
        self._curvatures.append(Curvature(entries, order, start, term))
        return [self._of(self.nodes.add("feature", i)) for i in range(start, self._count)]

    def feature(self, node: int) -> int:
        """Return the place of a node among the features, and make it one if it is none yet."""
        kind, place, *_ = self.nodes.items[node]
        if kind not in ("random", "feature"):
            place = self._places.setdefault(node, self._count)
            self._count += place == self._count
        self.used.add(place)
        return place

    def affine(self, values: Sequence[Coefficient]) -> Affine:
        """Return coefficients as a vector that is affine in the features."""
        base = list(values)
        rows, features, weights = [], [], []
        for row, value in enumerate(values):
            if isinstance(value, Random):
                base[row] = value.base
                for node, weight in value.weights.items():
                    rows.append(row)
                    features.append(self.feature(node))
                    weights.append(weight)
        shape = (len(base), max(features, default=-1) + 1)
        slope = sp.csr_array((weights, (rows, features)), shape) if rows else sp.csr_array(shape)
        return Affine(np.array(base, dtype=float), slope)

    def features(self) -> Features:
        """Return the recipe that computes the features from the random values."""
        graph = Graph.extract(self.nodes.items, self._places)
        extra = self._count - self.sampler.size
        return Features(extra, graph, tuple(self._places.values()), tuple(self._curvatures))

    def names(self, nodes: Iterable[int]) -> list[str]:
        """Return the names of the random values on which these nodes depend."""
        origins = Graph.extract(self.nodes.items, nodes).leaves("random")
        return [self.sampler.names[i] for i in origins]

    def text(self, node: int) -> str:
        text = self.nodes.text(node, lambda _, i: self.sampler.names[i])
        return f"({text})" if self.nodes.items[node][0] == "sum" else text

    @cached_property
    def continuous(self) -> list[bool]:
        """For each random value, whether it is known to have no atoms."""
        return [each for source in self.sampler.sources for each in _continuous(source)]

    @cached_property
    def _pilot(self) -> Array:
        return self.sampler.draw(np.random.default_rng(0), PILOT_SCENARIOS, "lhs")

    def _of(self, node: int) -> Random:
        return Random(self, 0.0, {node: 1.0})

    def _scaled(self, value: Random) -> tuple[float, int]:
        """A number times a node, so that all multiples of a product share one feature."""
        scale = value.weights[min(value.weights)]
        weights = {node: weight / scale for node, weight in value.weights.items()}
        return scale, self.node(Random(self, value.base / scale, weights))

    def node_range(self, node: int) -> Interval:
        """Return an interval that holds the node's value in every scenario."""
        if not self._ranges:
            self._ranges = _supports(self.sampler)
        for kind, *arguments in self.nodes.items[len(self._ranges) : node + 1]:
            if kind == "number":
                self._ranges.append((arguments[0], arguments[0]))
            elif kind == "feature":
                self._ranges.append(EVERYTHING)
            else:
                self._ranges.append(image(kind, [self._ranges[i] for i in arguments]))
        return self._ranges[node]


def _continuous(source: Source) -> list[bool]:
    if isinstance(source, Coupled):
        source = source.marginals
    if isinstance(source, Marginals):
        return [not scalar.is_discrete(distribution) for distribution in source.distributions]
    if isinstance(source, Elementwise):
        return [not scalar.is_discrete(source.distribution)] * source.size
    if isinstance(source, Normal):
        return source.factor.any(axis=1).tolist()
    return [False] * source.size


def _supports(sampler: Sampler) -> list[Interval]:
    supports: list[Interval] = []
    for source in sampler.sources:
        box = source.box()
        if isinstance(source, Finite):
            box = source.values.min(axis=0), source.values.max(axis=0)
        if box is None:
            supports += [EVERYTHING] * source.size
        else:
            supports += zip(box[0].tolist(), box[1].tolist(), strict=True)
    return supports

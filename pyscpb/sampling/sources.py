"""The forms in which the sampler takes a distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtri

from pyscpb.arrays import Array


class Source:
    """A distribution of `size` values, independent of every other source.

    With `uniforms > 0` it turns that many uniform numbers into a draw, so stratified designs
    apply. Otherwise it can only `draw`.
    """

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def uniforms(self) -> int:
        return 0

    def transform(self, uniforms: Array) -> Array:
        """A row of values for each row of uniforms."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        raise NotImplementedError

    def box(self) -> tuple[Array, Array] | None:
        """The support's ends, if all of that box's corners belong to the support."""
        return None


@dataclass(frozen=True)
class Finite(Source):
    """The rows of `values`, drawn whole. The probabilities are positive and sum to 1."""

    values: Array
    probabilities: Array

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def uniforms(self) -> int:
        return 1

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        # Stratifying pays when neighbouring rows are alike.
        order = np.argsort(self.values.sum(axis=1), kind="stable")
        return self.values[order], np.cumsum(self.probabilities[order])[:-1]

    def transform(self, uniforms: Array) -> Array:
        values, steps = self._sorted
        return values[steps.searchsorted(uniforms[:, 0], side="right")]


@dataclass(frozen=True)
class Marginals(Source):
    """Independent values, each from a scalar SciPy distribution, frozen or of the newer kind."""

    laws: Sequence[Any]

    @property
    def size(self) -> int:
        return len(self.laws)

    @property
    def uniforms(self) -> int:
        return len(self.laws)

    @cached_property
    def _groups(self) -> list[tuple[list[int], Callable[[Array], Array]]]:
        # One call to SciPy costs as much as thousands of quantiles, so a family shares one.
        members: dict[object, list[int]] = {}
        for position, law in enumerate(self.laws):
            members.setdefault(_family(law), []).append(position)
        return [(group, _quantiles([self.laws[i] for i in group])) for group in members.values()]

    def transform(self, uniforms: Array) -> Array:
        values = np.empty(uniforms.shape)
        for group, quantiles in self._groups:
            values[:, group] = quantiles(uniforms[:, group])
        return values

    def box(self) -> tuple[Array, Array]:
        low, high = np.array([law.support() for law in self.laws], dtype=float).T
        return low, high


@dataclass(frozen=True)
class Normal(Source):
    """The multivariate normal `mean + factor @ standard`."""

    mean: Array
    factor: Array

    @staticmethod
    def of(mean: Array, covariance: Array) -> Normal:
        # The largest components come first, where a Sobol design is most even.
        variances, axes = np.linalg.eigh(covariance)
        return Normal(mean, (axes * np.sqrt(variances.clip(min=0)))[:, ::-1])

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def uniforms(self) -> int:
        return len(self.mean)

    def transform(self, uniforms: Array) -> Array:
        return self.mean + ndtri(uniforms) @ self.factor.T


@dataclass(frozen=True)
class Drawn(Source):
    """Whatever `function(rng, count)` returns."""

    function: Callable[[np.random.Generator, int], Any]
    width: int

    @property
    def size(self) -> int:
        return self.width

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(self.function(rng, count), dtype=float)


def _family(law: Any) -> object:
    """Equal for laws whose parameters can be stacked into one call."""
    generator = getattr(law, "dist", None)
    if generator is None or type(getattr(scipy.stats, generator.name, None)) is not type(generator):
        return id(law)
    return generator.name, len(law.args), tuple(sorted(law.kwds))


def _quantiles(laws: Sequence[Any]) -> Callable[[Array], Array]:
    law = laws[0]
    if all(other is law for other in laws):
        return law.ppf if hasattr(law, "ppf") else law.icdf
    positional = [np.array(column) for column in zip(*(each.args for each in laws), strict=True)]
    named = {name: np.array([each.kwds[name] for each in laws]) for name in law.kwds}
    return partial(_stacked_quantiles, law.dist, positional, named)


def _stacked_quantiles(generator: Any, positional: Any, named: Any, uniforms: Array) -> Array:
    return generator.ppf(uniforms, *positional, **named)

"""Sources: the independent blocks of a joint distribution, in the forms that the sampler draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import gammainccinv, ndtr, ndtri

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import Matcher
from pyscpb.uncertainty.designs import EDGE
from pyscpb.uncertainty.inversion import Quantiles
from pyscpb.uncertainty.quantiles import grouped
from pyscpb.uncertainty.scalar import atoms, inverse_cdf, shape_of

_FEW_ATOMS = 16  # up to here, comparing with each is as fast as a binary search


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
        """How many uniform numbers make one draw, or 0 if there is no inverse transform."""
        return 0

    def transform(self, uniforms: Array) -> Array:
        """Map each row of uniform numbers to a row of values, by inverse transform sampling."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` independent rows of values. It is used where `uniforms` is 0."""
        raise NotImplementedError

    def box(self) -> tuple[Array, Array] | None:
        """Return the lower and upper ends of the support, or None if it lacks a corner of them."""
        return None


@dataclass(frozen=True)
class Finite(Source):
    """A finite distribution over the rows of `values`, with positive probabilities of sum 1."""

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

    def marginal(self, chosen: Array) -> Finite:
        """Return the distribution of the `chosen` values."""
        rows, row_of = np.unique(self.values[:, chosen], axis=0, return_inverse=True)
        return Finite(rows, np.bincount(row_of.ravel(), self.probabilities))

    def cells(self) -> tuple[Array, Array]:
        """Return the rows in the order of `transform`, and the uniforms that separate them."""
        values, steps = self._sorted
        return values, np.concatenate([[0.0], steps.clip(max=1.0), [1.0]])

    def __getstate__(self) -> dict[str, Any]:
        return {"values": self.values, "probabilities": self.probabilities}

    def transform(self, uniforms: Array) -> Array:
        values, steps = self._sorted
        return values[steps.searchsorted(uniforms[:, 0], side="right")]

    def box(self) -> tuple[Array, Array] | None:
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        if self.size == 1:
            return low, high
        at_corners = self.values[((self.values == low) | (self.values == high)).all(axis=1)]
        corners = 2 ** int((low < high).sum())
        if len(at_corners) < corners or len(np.unique(at_corners, axis=0)) < corners:
            return None
        return low, high


@dataclass(frozen=True)
class Tables(Source):
    """Independent small finite distributions, a column each, which are drawn together for speed.

    The draws are those of the separate `Finite` sources.
    """

    values: Array
    steps: Array

    @staticmethod
    def takes(source: Source) -> bool:
        """Tell whether a source is small enough to be one of the columns."""
        return isinstance(source, Finite) and source.size == 1 and len(source.values) <= _FEW_ATOMS

    @staticmethod
    def of(sources: Sequence[Any]) -> Tables:
        shape = max(len(source.values) for source in sources), len(sources)
        values, steps = np.zeros(shape), np.full(shape, np.inf)
        for column, source in enumerate(sources):
            atoms, ends = source._sorted
            values[: len(atoms), column], steps[: len(ends), column] = atoms[:, 0], ends
        return Tables(values, steps[:-1])

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def uniforms(self) -> int:
        return self.size

    def transform(self, uniforms: Array) -> Array:
        chosen = np.zeros(uniforms.shape, dtype=np.uint8)
        for step in self.steps:
            chosen += uniforms >= step
        return self.values[chosen, np.arange(self.size)]


@dataclass(frozen=True)
class Marginals(Source):
    """Independent values, each from a scalar SciPy distribution, frozen or of the newer kind."""

    distributions: Sequence[Any]

    @property
    def size(self) -> int:
        return len(self.distributions)

    @property
    def uniforms(self) -> int:
        return len(self.distributions)

    @cached_property
    def _groups(self) -> list[tuple[list[int], Quantiles]]:
        return grouped(self.distributions)

    def __getstate__(self) -> dict[str, Any]:
        # The tables are built again, and a pickle is the same before and after the first draw.
        return {"distributions": self.distributions}

    def transform(self, uniforms: Array) -> Array:
        values = np.empty(uniforms.shape)
        for group, quantiles in self._groups:
            values[:, group] = quantiles(uniforms[:, group])
        return values

    def box(self) -> tuple[Array, Array]:
        ends = {key: _ends(distribution) for key, distribution in self._distinct().items()}
        low, high = np.array(
            [ends[id(distribution)] for distribution in self.distributions], dtype=float
        ).T
        return low, high

    def _distinct(self) -> dict[int, Any]:
        return {id(distribution): distribution for distribution in self.distributions}


@dataclass(frozen=True)
class Elementwise(Source):
    """Independent values from one SciPy distribution whose parameters are arrays."""

    distribution: Any

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return shape_of(self.distribution)

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def uniforms(self) -> int:
        return self.size

    def transform(self, uniforms: Array) -> Array:
        return inverse_cdf(self.distribution)(uniforms.reshape(-1, *self._shape)).reshape(
            uniforms.shape
        )

    def box(self) -> tuple[Array, Array]:
        low, high = self.distribution.support()
        return np.ravel(low).astype(float), np.ravel(high).astype(float)


@dataclass(frozen=True)
class Normal(Source):
    """The multivariate normal `mean + factor @ standard`."""

    mean: Array
    factor: Array
    covariance: Array | None = None  # as it was given, without the factor's rounding

    @staticmethod
    def of(mean: Array, covariance: Array) -> Normal:
        """Factor a covariance matrix, which may be singular, by its principal components."""
        # Factoring the correlation keeps a small variance accurate beside a huge one.
        deviations = np.sqrt(covariance.diagonal().clip(min=0))
        units = np.where(deviations > 0, deviations, 1)
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        factor = deviations[:, None] * axes * np.sqrt(variances.clip(min=0))
        # The largest components come first, where a Sobol design is most even.
        return Normal(mean, factor @ np.linalg.eigh(factor.T @ factor)[1][:, ::-1], covariance)

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def uniforms(self) -> int:
        return len(self.mean)

    def transform(self, uniforms: Array) -> Array:
        return self.mean + ndtri(uniforms) @ self.factor.T


@dataclass(frozen=True)
class Coupled(Source):
    """A Gaussian copula: the quantiles of `marginals` at correlated standard normal `scores`."""

    marginals: Marginals
    scores: Normal
    singular: bool  # a singular correlation rules out some combinations of extremes

    @property
    def size(self) -> int:
        return self.marginals.size

    @property
    def uniforms(self) -> int:
        return self.size

    def transform(self, uniforms: Array) -> Array:
        return self.marginals.transform(ndtr(self.scores.transform(uniforms)).clip(EDGE, 1 - EDGE))

    def box(self) -> tuple[Array, Array] | None:
        return None if self.singular else self.marginals.box()


@dataclass(frozen=True)
class Drawn(Source):
    """A distribution known only by its draws, which `function(rng, count)` returns."""

    function: Callable[[np.random.Generator, int], Any]
    width: int
    distribution: Any = None  # the multivariate SciPy distribution behind the function, if any

    @property
    def size(self) -> int:
        return self.width

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(self.function(rng, count), dtype=float)


@dataclass(frozen=True)
class StudentT(Drawn):
    """SciPy's `multivariate_t`: centred normal values, all divided by one root of χ² over df.

    The first uniform gives that divisor. `draw` is SciPy's own, and identifies the distribution in
    checkpoints.
    """

    @property
    def uniforms(self) -> int:
        return 1 + self.width

    @cached_property
    def normal(self) -> Normal:
        return Normal.of(np.zeros(self.width), np.array(self.distribution.shape, dtype=float))

    def transform(self, uniforms: Array) -> Array:
        half = self.distribution.df / 2
        divisor = np.sqrt(gammainccinv(half, uniforms[:, :1]) / half)
        return self.distribution.loc + self.normal.transform(uniforms[:, 1:]) / divisor


def _ends(distribution: Any) -> tuple[float, float]:
    # SciPy's support counts values of probability 0, such as a histogram's empty outer bins.
    if (few := atoms(distribution)) is not None:
        return few[0].min(), few[0].max()
    if isinstance(getattr(distribution, "dist", None), scipy.stats.rv_histogram):
        return tuple(distribution.ppf([EDGE, 1 - EDGE]))
    return distribution.support()


def selected(source: Source, chosen: Array) -> Source:
    """Return the marginal distribution of the `chosen` values of a source.

    Where no formula gives that distribution, all values are drawn and the others dropped.
    """
    if isinstance(source, Finite):
        return source.marginal(chosen)
    if isinstance(source, Marginals):
        return _marginals(source, chosen)
    if isinstance(source, Normal):
        return _normal(source, chosen)
    if isinstance(source, Coupled):
        return Coupled(
            _marginals(source.marginals, chosen), _normal(source.scores, chosen), source.singular
        )
    return Drawn(partial(_drawn_columns, source, chosen), len(chosen))


def _marginals(source: Marginals, chosen: Array) -> Marginals:
    return Marginals(tuple(source.distributions[place] for place in chosen))


def _normal(source: Normal, chosen: Array) -> Normal:
    return Normal.of(source.mean[chosen], source.factor[chosen] @ source.factor[chosen].T)


def _drawn_columns(source: Source, chosen: Array, rng: np.random.Generator, count: int) -> Array:
    if source.uniforms and not isinstance(source, Drawn):
        return source.transform(rng.random((count, source.uniforms)).clip(EDGE))[:, chosen]
    return source.draw(rng, count).reshape(count, -1)[:, chosen]


class Joint:
    """Base of the distributions that are matched to a parameter's elements, like `Empirical`."""

    def _source(self, elements: Sequence[Element]) -> Source:
        raise NotImplementedError


def positions_of(
    given: Mapping[Any, Any] | Sequence[Any], elements: Sequence[Element], what: str
) -> list[int]:
    """For each element, the position of its entry in a dict by index or in a list."""
    who = listed([element.name for element in elements])
    if not isinstance(given, Mapping):
        if len(given) != len(elements):
            raise ModelError(
                f"There are {len(given):,} {what} for the {len(elements):,} values {who}. "
                "Give one for each, in that order, or a dict by index."
            )
        return list(range(len(elements)))
    # The keys of a ComponentMap are the parameters themselves.
    keys = [key.name if hasattr(key, "parent_component") else key for key in given]
    matcher = Matcher(elements)
    found = matcher.candidates(keys)
    used = {position for positions in found for position in positions}
    problems = [matcher.problem(keys, found, "key")]
    if unknown := [repr(key) for position, key in enumerate(keys) if position not in used]:
        problems.append(f"no element is left for the key {listed(unknown)}")
    if any(problems):
        raise ModelError(
            f"In the {what} of {who}, {', and '.join(filter(None, problems))}. Give one "
            f"key for each element: its index, or its full name such as {elements[0].name!r}."
        )
    return [position for (position,) in found]

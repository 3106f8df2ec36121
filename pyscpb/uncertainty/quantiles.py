"""Fast inverse CDFs. The choice among them depends on the distribution alone, so draws repeat."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtr, ndtri
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from pyscpb.core.arrays import Array
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.inversion import (
    MixtureQuantiles,
    Quantiles,
    continuous_quantiles,
    discrete_quantiles,
    lacks_quantiles,
    median,
    root_search,
    survival_function,
)

# Integration of a density.
_CDF_TOLERANCE = 1e-7  # what SciPy's quadrature of a density can confirm
_TAIL = 1e-6  # UNU.RAN is right to 1e-10 in probability, which is four digits of this
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_FIRST_CELLS = 1024
_WIDEST = 50.0  # an unbounded support is integrated up to sinh(50), or 2.6e21
_CELL_MASS_TOLERANCE = 1e-11  # of a cell's mass, relative to that mass
_NEGLIGIBLE_MASS = 1e-20  # far below the smallest level that is drawn
_JUMP = 1e-3  # a second difference of this share of the density may hide a jump
_MOST_HALVINGS = 200  # the mass beside a pole such as x**-0.7 is negligible by then
_MOST_CELLS = 2**15  # a density with rounding errors of its own would be split without end

# Tables of quantiles.
_CLOSED_FORMS = frozenset(
    {"norm", "lognorm", "uniform", "expon", "triang", "weibull_min", "gumbel_r", "pareto"}
)
_MOST_TABLES = 256  # in one family; more would cost more to build than a solve spends on draws
_TABLE_SCORE = 6.0  # the normal score at which a table ends: two draws in a billion lie beyond
_CELLS = 1024  # a cubic's error is then about 1e-9 for smooth distributions
_TOLERANCE = 1e-8  # of a quantile, relative to the spread and to the distance from the ends
_MASS_TOLERANCE = 1e-6  # SciPy's pmf is less exact than this for counts in the billions
_MOST_STEPS = 2**17  # of a discrete distribution's table: a megabyte


def grouped(members: Sequence[Any]) -> list[tuple[list[int], Quantiles]]:
    """Group scalar distributions that one call can invert.

    Return for each group its positions in `members`, and the inverse CDF for those columns of
    uniforms.
    """
    groups: list[tuple[list[int], Quantiles]] = []
    for variants in scalar.families(members):
        positions = [position for group in variants for position in group]
        if len(variants) > (
            1 if scalar.family(members[positions[0]]) in _CLOSED_FORMS else _MOST_TABLES
        ):
            together = scalar.stacked([members[position] for position in positions])
            groups.append((positions, _stacked_quantiles(together)))
        else:
            groups += [(group, _shared_quantiles(members[group[0]])) for group in variants]
    return groups


def inverted_density(distribution: Any) -> Quantiles | None:
    """Return an inverse CDF by polynomial inversion (Derflinger, Hörmann and Leydold, 2010).

    UNU.RAN integrates the density once. The result is None for a density that it cannot handle.
    """
    if scalar.family(distribution) == "vonmises":  # a periodic density has no finite integral
        return None
    body = _polynomials(distribution, distribution.support(), float(median(distribution)))
    # It overlooks a mode that lies beyond a stretch of no density.
    levels = ndtr(np.linspace(-4, 4, 17))
    with np.errstate(all="ignore"):
        if (
            body is None
            or not np.abs(distribution.cdf(body(levels)) - levels).max() <= _CDF_TOLERANCE
        ):
            return None
    return _WithTails(distribution, body)


def searched(distribution: Any) -> Quantiles:
    """Return an inverse CDF that searches the distribution's CDF, or its integrated density."""
    if type(distribution.dist)._cdf is scipy.stats.rv_continuous._cdf:
        integral = _Integral(distribution)
        if abs(integral.total - 1) <= _CDF_TOLERANCE:
            return integral.quantiles
    return partial(continuous_quantiles, distribution)


def _polynomials(distribution: Any, domain: tuple[float, float], centre: float) -> Quantiles | None:
    with contextlib.suppress(UNURANError, OverflowError, ValueError), np.errstate(all="ignore"):
        return NumericalInversePolynomial(_Density(distribution), center=centre, domain=domain).ppf
    return None


class _Density:
    """A frozen distribution's density, without the argument checks that slow `pdf` down."""

    def __init__(self, distribution: Any) -> None:
        shapes, self._shift, self._scale = scalar.standardized(distribution)
        self._shapes = [np.atleast_1d(shape) for shape in shapes]
        self._standard = distribution.dist._pdf

    def pdf(self, value: float) -> float:
        standard = np.array([(value - self._shift) / self._scale])
        return float(np.ravel(self._standard(standard, *self._shapes))[0])


class _WithTails:
    """UNU.RAN's inverse CDF, completed by the tails that it cuts off.

    Each tail is inverted as a conditional distribution when it is first needed.
    """

    def __init__(self, distribution: Any, body: Quantiles) -> None:
        self._distribution, self._body = distribution, body

    def __call__(self, levels: Array) -> Array:
        values = self._body(levels)
        if (lower := levels < _TAIL).any():
            values[lower] = self._lower(levels[lower])
        if (upper := levels > 1 - _TAIL).any():
            values[upper] = self._upper(levels[upper])
        return values

    @cached_property
    def _lower(self) -> Quantiles:
        return self._tail(0.0, _TAIL, self._distribution.support()[0])

    @cached_property
    def _upper(self) -> Quantiles:
        return self._tail(1 - _TAIL, 1 - _TAIL, self._distribution.support()[1])

    def _tail(self, first_level: float, inner_level: float, end: float) -> Quantiles:
        inner = float(self._body(np.array(inner_level)))
        conditional = _polynomials(self._distribution, (min(inner, end), max(inner, end)), inner)
        if conditional is None:
            return searched(self._distribution)
        return lambda levels: conditional((levels - first_level) / _TAIL)


class _Integral:
    """The integral of a density, by Gauss–Legendre rules on cells that are halved until they agree.

    SciPy integrates from the end of the support anew for every value.
    """

    def __init__(self, distribution: Any) -> None:
        shapes, self._shift, self._scale = scalar.standardized(distribution)
        self._density: Callable[[Array], Array] = scalar.on_arrays(
            lambda x: distribution.dist.pdf(x, *shapes)
        )
        with np.errstate(all="ignore"):
            self._edges = self._refined(_first_edges(*distribution.dist.support(*shapes)))
            masses = self._mass(self._edges[:-1], self._edges[1:])
        self.total = masses.sum()
        self._below = np.append(0, masses.cumsum())
        self._above = np.append(masses[::-1].cumsum()[::-1], 0)

    def quantiles(self, levels: Array) -> Array:
        support = self._edges[0], self._edges[-1]
        return self._shift + self._scale * root_search(self._cdf, self._survival, support, levels)

    def _cdf(self, x: Array) -> Array:
        edge = self._edges.searchsorted(x, side="right") - 1
        return (self._below[edge] + self._mass(self._edges[edge], x)) / self.total

    def _survival(self, x: Array) -> Array:
        edge = self._edges.searchsorted(x)
        return (self._above[edge] + self._mass(x, self._edges[edge])) / self.total

    def _mass(self, left: Array, right: Array) -> Array:
        half = (right - left) / 2
        densities = self._density(left[:, None] + half[:, None] * (1 + _NODES))
        # A node may round onto a pole, and a formula may overflow far out in a tail.
        return half * (np.where(np.isfinite(densities), densities, 0.0) @ _WEIGHTS)

    def _refined(self, edges: Array) -> Array:
        left, right = edges[:-1], edges[1:]
        for _ in range(_MOST_HALVINGS):
            middle = (left + right) / 2
            halves = self._mass(left, middle) + self._mass(middle, right)
            error = np.abs(halves - self._mass(left, right))
            rough = (error > _CELL_MASS_TOLERANCE * halves + _NEGLIGIBLE_MASS) | self._jumps(
                left, right
            )
            rough &= (left < middle) & (middle < right)
            if not rough.any() or len(edges) > _MOST_CELLS:
                break
            edges = np.append(edges, middle[rough])
            left = np.append(left[rough], middle[rough])
            right = np.append(middle[rough], right[rough])
        return np.unique(edges)

    def _jumps(self, left: Array, right: Array) -> Array:
        """Whether the density jumps between a cell's edge and the rule's outermost node."""
        points = np.array([left, (left + right) / 2, right])
        at_left, at_middle, at_right = self._density(points)
        bend = np.abs(at_left + at_right - 2 * at_middle)
        return (bend > _JUMP * at_middle) & (bend * (right - left) > _NEGLIGIBLE_MASS)


def _first_edges(low: float, high: float) -> Array:
    """Even cells on a bounded support. Otherwise they grow with their distance from its end."""
    if np.isfinite(high - low):
        return np.linspace(low, high, _FIRST_CELLS + 1)
    distances = np.sinh(np.linspace(0, _WIDEST, _FIRST_CELLS + 1))
    if np.isfinite(low):
        return low + distances
    if np.isfinite(high):
        return high - distances[::-1]
    return np.append(-distances[:0:-1], distances)


@dataclass(frozen=True)
class _Named:
    """A cache key for one of SciPy's own distributions: its name and its parameters."""

    key: tuple[object, ...]
    distribution: Any = field(compare=False)


def _shared_quantiles(distribution: Any) -> Quantiles:
    """Return a cached inverse CDF: a table takes milliseconds to build, and models repeat them."""
    if (name := scalar.family(distribution)) is None:
        return _quantiles(distribution)
    named = sorted((key, float(value)) for key, value in scalar.parameters(distribution).items())
    return _remembered(
        _Named((name, distribution.dist.a, distribution.dist.b, *named), distribution)
    )


@lru_cache(maxsize=32)
def _remembered(named: _Named) -> Quantiles:
    return _quantiles(named.distribution)


def _quantiles(distribution: Any) -> Quantiles:
    if scalar.is_discrete(distribution):
        return _Steps(distribution)
    if isinstance(distribution, scipy.stats.Mixture):
        return _Cubics(MixtureQuantiles(distribution), distribution.support())
    if not scalar.is_classic(distribution):
        return _Cubics(distribution.icdf, distribution.support())
    if scalar.family(distribution) in _CLOSED_FORMS or isinstance(
        distribution.dist, scipy.stats.rv_histogram
    ):
        return distribution.ppf
    if lacks_quantiles(distribution):
        return inverted_density(distribution) or _Cubics(
            searched(distribution), distribution.support()
        )
    return _Cubics(distribution.ppf, distribution.support())


def _stacked_quantiles(distribution: Any) -> Quantiles:
    """Return the inverse CDF for array parameters, with an entry for each column of uniforms."""
    if scalar.is_discrete(distribution):
        return partial(_stacked_counts, distribution)
    return (
        partial(continuous_quantiles, distribution)
        if lacks_quantiles(distribution)
        else distribution.ppf
    )


def _stacked_counts(distribution: Any, uniforms: Array) -> Array:
    values = distribution.ppf(uniforms)
    failed = np.isnan(values)
    if failed.any():
        members = scalar.split(distribution)
        for column in np.flatnonzero(failed.any(axis=0)):
            plain, shift = scalar.unshifted(members[column])
            rows = failed[:, column]
            values[rows, column] = shift + discrete_quantiles(plain, uniforms[rows, column])
    return values


class _Cubics:
    """Quantiles interpolated over normal scores, and exact wherever that fails a check."""

    def __init__(self, exact: Quantiles, support: tuple[float, float]) -> None:
        self._exact = exact
        scores = (np.arange(-2, 2 * _CELLS + 3) / _CELLS - 1) * _TABLE_SCORE
        with np.errstate(all="ignore"):
            values = exact(ndtr(scores))
            nodes, middles = values[::2], values[3:-3:2]
            before, left, right, after = nodes[:-3], nodes[1:-2], nodes[2:-1], nodes[3:]
            square = (before + right) / 2 - left
            cube = (after - before) / 6 + (left - right) / 2
            linear = right - left - square - cube
            error = np.abs(left + linear / 2 + square / 4 + cube / 8 - middles)
            lower, median, upper = exact(np.array([0.25, 0.5, 0.75]))
            to_an_end = np.minimum(middles - support[0], support[1] - middles)
            scale = np.minimum(upper - lower + np.abs(middles - median), to_an_end)
            table = np.where(error <= _TOLERANCE * scale, [cube, square, linear, left], np.nan)
        self._table = np.pad(table, ((0, 0), (1, 1)), constant_values=np.nan)

    def __call__(self, uniforms: Array) -> Array:
        place = ((ndtri(uniforms) / _TABLE_SCORE + 1) * (_CELLS / 2) + 1).clip(0, _CELLS + 1)
        cell = place.astype(np.intp)
        place -= cell
        values = self._table[0].take(cell)
        for coefficients in self._table[1:]:
            values *= place
            values += coefficients.take(cell)
        return _completed(values, uniforms, self._exact)


class _Steps:
    """A discrete inverse CDF, from a table of the CDF and by a search beyond the table."""

    def __init__(self, distribution: Any) -> None:
        self._plain, self._shift = scalar.unshifted(distribution)
        if (few := scalar.atoms(distribution)) is not None:
            values, masses, before, after = *few, 0.0, 0.0
        else:
            values, masses = self._body()
            before = float(self._plain.cdf(values[0] - 1))
            after = float(survival_function(self._plain)(values[-1]))
            values += self._shift
        # Each half is summed from its own end, so that rounding does not swamp a rare value.
        from_below = np.append(before, masses).cumsum()
        from_above = 1 - np.append(after, masses[::-1]).cumsum()[::-1]
        self._steps = np.maximum.accumulate(np.where(from_below <= 0.5, from_below, from_above))
        self._values = np.pad(values, 1, constant_values=np.nan)

    def __call__(self, uniforms: Array) -> Array:
        return _completed(self._values[self._steps.searchsorted(uniforms)], uniforms, self._exact)

    def _exact(self, levels: Array) -> Array:
        return self._shift + discrete_quantiles(self._plain, levels)

    def _body(self) -> tuple[Array, Array]:
        """The integers that hold nearly all of the mass, and their probabilities."""
        outside = ndtr(-_TABLE_SCORE)
        first, count = discrete_quantiles(self._plain, np.array([outside]))[0], 64
        while True:
            values = first + np.arange(count)
            masses = self._plain.pmf(values)
            if masses.sum() >= 1 - 2 * outside or count >= _MOST_STEPS:
                break
            count *= 2
        by_cdf = np.ptp(self._plain.cdf([first - 1, values[-1]]))
        if abs(masses.sum() - by_cdf) > _MASS_TOLERANCE * by_cdf:
            masses = np.diff(self._plain.cdf(np.append(first - 1, values)))
        return values, masses


def _completed(values: Array, uniforms: Array, exact: Quantiles) -> Array:
    missing = np.isnan(values)
    if missing.any():
        values[missing] = exact(uniforms[missing])
    return values

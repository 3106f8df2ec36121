"""Quantiles of a frozen continuous law that has no formula for them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtr
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from pyscpb.common.arrays import Array
from pyscpb.sampling import laws
from pyscpb.sampling.inversion import Quantiles, continuous_quantiles, median, root_search

_CDF_TOLERANCE = 1e-7  # what SciPy's quadrature of a density can confirm
_TAIL = 1e-6  # UNU.RAN is right to 1e-10 in probability, which is four digits of this
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_FIRST_CELLS = 1024
_WIDEST = 50.0  # an unbounded support is integrated up to sinh(50), or 2.6e21
_MASS_TOLERANCE = 1e-11  # of a cell's mass, relative to that mass
_NEGLIGIBLE_MASS = 1e-20  # far below the smallest level that is drawn
_JUMP = 1e-3  # a second difference of this share of the density may hide a jump
_MOST_HALVINGS = 200  # the mass beside a pole such as x**-0.7 is negligible by then
_MOST_CELLS = 2**15  # a density with rounding errors of its own would be split without end


def inverted_density(law: Any) -> Quantiles | None:
    """Quantiles by UNU.RAN's polynomial inversion (Derflinger, Hörmann and Leydold, 2010).

    It integrates the density once. The result is None for a density that it cannot handle.
    """
    if laws.family(law) == "vonmises":  # its density is periodic, and has no finite integral
        return None
    body = _polynomials(law, law.support(), float(median(law)))
    # It overlooks a mode that lies beyond a stretch of no density.
    levels = ndtr(np.linspace(-4, 4, 17))
    with np.errstate(all="ignore"):
        if body is None or not np.abs(law.cdf(body(levels)) - levels).max() <= _CDF_TOLERANCE:
            return None
    return _WithTails(law, body)


def searched(law: Any) -> Quantiles:
    """Quantiles by a root search, over the law's own CDF or else the integral of its density."""
    if type(law.dist)._cdf is scipy.stats.rv_continuous._cdf:
        integral = _Integral(law)
        if abs(integral.total - 1) <= _CDF_TOLERANCE:
            return integral.quantiles
    return partial(continuous_quantiles, law)


def _polynomials(law: Any, domain: tuple[float, float], centre: float) -> Quantiles | None:
    with contextlib.suppress(UNURANError, OverflowError, ValueError), np.errstate(all="ignore"):
        return NumericalInversePolynomial(_Density(law), center=centre, domain=domain).ppf
    return None


class _Density:
    """A frozen law's density, without the argument checks that take most of `pdf`'s time."""

    def __init__(self, law: Any) -> None:
        shapes, self._shift, self._scale = laws.standardized(law)
        self._shapes = [np.atleast_1d(shape) for shape in shapes]
        self._standard = law.dist._pdf

    def pdf(self, value: float) -> float:
        standard = np.array([(value - self._shift) / self._scale])
        return float(np.ravel(self._standard(standard, *self._shapes))[0])


class _WithTails:
    """UNU.RAN cuts the tails off, so each is inverted as a law of its own when first needed."""

    def __init__(self, law: Any, body: Quantiles) -> None:
        self._law, self._body = law, body

    def __call__(self, levels: Array) -> Array:
        values = self._body(levels)
        if (lower := levels < _TAIL).any():
            values[lower] = self._lower(levels[lower])
        if (upper := levels > 1 - _TAIL).any():
            values[upper] = self._upper(levels[upper])
        return values

    @cached_property
    def _lower(self) -> Quantiles:
        return self._tail(0.0, _TAIL, self._law.support()[0])

    @cached_property
    def _upper(self) -> Quantiles:
        return self._tail(1 - _TAIL, 1 - _TAIL, self._law.support()[1])

    def _tail(self, first_level: float, inner_level: float, end: float) -> Quantiles:
        inner = float(self._body(np.array(inner_level)))
        conditional = _polynomials(self._law, (min(inner, end), max(inner, end)), inner)
        if conditional is None:
            return searched(self._law)
        return lambda levels: conditional((levels - first_level) / _TAIL)


class _Integral:
    """The integral of a density, by Gauss–Legendre rules on cells that are halved until they agree.

    SciPy integrates from the end of the support anew for every value.
    """

    def __init__(self, law: Any) -> None:
        shapes, self._shift, self._scale = laws.standardized(law)
        self._density: Callable[[Array], Array] = laws.on_arrays(lambda x: law.dist.pdf(x, *shapes))
        with np.errstate(all="ignore"):
            self._edges = self._refined(_first_edges(*law.dist.support(*shapes)))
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
            rough = (error > _MASS_TOLERANCE * halves + _NEGLIGIBLE_MASS) | self._jumps(left, right)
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

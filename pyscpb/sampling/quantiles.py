"""Fast inverse CDFs. Which one a law gets depends on the law alone, so draws are repeatable."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtr, ndtri
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from pyscpb.common.arrays import Array
from pyscpb.sampling import laws

Quantiles = Callable[[Array], Array]

_CLOSED_FORMS = frozenset(
    {"norm", "lognorm", "uniform", "expon", "triang", "weibull_min", "gumbel_r", "pareto"}
)
_MOST_TABLES = 256  # in one family; more would cost more to build than a solve spends on draws
_REACH = 6.0  # of a table, in normal scores: two draws in a billion lie beyond
_CELLS = 1024  # a cubic's error is then about 1e-9 for smooth laws
_TOLERANCE = 1e-8  # of a quantile, relative to the law's spread and to the distance from its ends
_MOST_STEPS = 2**17  # of a discrete law's table: a megabyte
_CDF_TOLERANCE = 1e-7  # what SciPy's quadrature of a density can confirm


def grouped(members: Sequence[Any]) -> list[tuple[list[int], Quantiles]]:
    """Positions of laws, and the function that takes those columns of uniforms to quantiles."""
    # One call to SciPy costs as much as thousands of quantiles, so a family shares one.
    families: dict[object, dict[object, list[int]]] = {}
    for position, law in enumerate(members):
        name = laws.family(law)
        named = sorted(laws.parameters(law).items()) if name else []
        kind = (name, *(key for key, _ in named)) if name else id(law)
        variant = tuple(float(value) for _, value in named)
        families.setdefault(kind, {}).setdefault(variant, []).append(position)
    groups: list[tuple[list[int], Quantiles]] = []
    for variants in families.values():
        positions = [position for group in variants.values() for position in group]
        first = members[positions[0]]
        if len(variants) > (1 if laws.family(first) in _CLOSED_FORMS else _MOST_TABLES):
            each = [laws.parameters(members[position]) for position in positions]
            stacked = {key: np.array([named[key] for named in each]) for key in each[0]}
            groups.append((positions, laws.with_parameters(first, stacked).ppf))
        else:
            groups += [(group, _shared_quantiles(members[group[0]])) for group in variants.values()]
    return groups


@dataclass(frozen=True)
class _Named:
    """One of SciPy's own laws, equal to any other of that name and those parameters."""

    key: tuple[object, ...]
    law: Any = field(compare=False)


def _shared_quantiles(law: Any) -> Quantiles:
    """A table takes milliseconds to build, and models often repeat a law."""
    if (name := laws.family(law)) is None:
        return _quantiles(law)
    named = sorted((key, float(value)) for key, value in laws.parameters(law).items())
    return _remembered(_Named((name, law.dist.a, law.dist.b, *named), law))


@lru_cache(maxsize=32)
def _remembered(named: _Named) -> Quantiles:
    return _quantiles(named.law)


def _quantiles(law: Any) -> Quantiles:
    if laws.is_discrete(law):
        return _Steps(law)
    if not laws.is_classic(law):
        return _Cubics(law.icdf, law.support())
    if laws.family(law) in _CLOSED_FORMS or isinstance(law.dist, scipy.stats.rv_histogram):
        return law.ppf
    generic = type(law.dist)._ppf is scipy.stats.rv_continuous._ppf
    periodic = laws.family(law) == "vonmises"  # its density has no finite integral
    if generic and not periodic and (inverse := _inverted_density(law)):
        return inverse
    return _Cubics(law.ppf, law.support())


def _inverted_density(law: Any) -> Quantiles | None:
    """SciPy's generic `ppf` takes milliseconds a value. UNU.RAN integrates the density once."""
    with contextlib.suppress(UNURANError, OverflowError), np.errstate(all="ignore"):
        inverse = NumericalInversePolynomial(_Density(law), center=law.ppf(0.5)).ppf
        # It overlooks a mode that lies beyond a stretch of no density.
        levels = ndtr(np.linspace(-4, 4, 17))
        if np.abs(law.cdf(inverse(levels)) - levels).max() <= _CDF_TOLERANCE:
            return inverse
    return None


class _Density:
    """A frozen law's density, without the argument checks that take most of `pdf`'s time."""

    def __init__(self, law: Any) -> None:
        named = laws.parameters(law)
        self._shift, self._scale = named.pop("loc", 0.0), named.pop("scale", 1.0)
        order = (law.dist.shapes or "").replace(",", " ").split()
        self._shapes = [np.atleast_1d(named[name]) for name in order]
        self._standard, self.support = law.dist._pdf, law.support

    def pdf(self, value: float) -> float:
        standard = np.array([(value - self._shift) / self._scale])
        return float(np.ravel(self._standard(standard, *self._shapes))[0])


class _Cubics:
    """Quantiles interpolated over normal scores, and exact wherever that fails a check."""

    def __init__(self, exact: Quantiles, support: tuple[float, float]) -> None:
        self._exact = exact
        scores = (np.arange(-2, 2 * _CELLS + 3) / _CELLS - 1) * _REACH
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
        place = ((ndtri(uniforms) / _REACH + 1) * (_CELLS / 2) + 1).clip(0, _CELLS + 1)
        cell = place.astype(np.intp)
        place -= cell
        values = self._table[0].take(cell)
        for coefficients in self._table[1:]:
            values *= place
            values += coefficients.take(cell)
        return _completed(values, uniforms, self._exact)


class _Steps:
    """A discrete law's quantiles from a table of its CDF, and exact beyond the table."""

    def __init__(self, law: Any) -> None:
        self._exact = laws.inverse_cdf(law)
        if (few := laws.atoms(law)) is not None:
            values, steps = few[0], np.append(0, few[1].cumsum())
        else:
            plain, shift = laws.unshifted(law)
            first, count = float(laws.inverse_cdf(plain)(ndtr(-_REACH))), 64
            while True:
                values = first + np.arange(count)
                steps = np.append(plain.cdf(first - 1), plain.pmf(values)).cumsum()
                if steps[-1] >= ndtr(_REACH) or count >= _MOST_STEPS:
                    break
                count *= 2
            values += shift
            steps = steps.clip(max=ndtr(_REACH))  # further out, rounding in the sum would tell
        self._values, self._steps = np.pad(values, 1, constant_values=np.nan), steps

    def __call__(self, uniforms: Array) -> Array:
        return _completed(self._values[self._steps.searchsorted(uniforms)], uniforms, self._exact)


def _completed(values: Array, uniforms: Array, exact: Quantiles) -> Array:
    missing = np.isnan(values)
    if missing.any():
        values[missing] = exact(uniforms[missing])
    return values

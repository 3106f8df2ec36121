"""Fast inverse CDFs. Which one a law gets depends on the law alone, so draws are repeatable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtr, ndtri

from pyscpb.common.arrays import Array
from pyscpb.sampling import laws
from pyscpb.sampling.densities import inverted_density, searched
from pyscpb.sampling.inversion import (
    Quantiles,
    continuous_quantiles,
    discrete_quantiles,
    lacks_quantiles,
    survival_function,
)
from pyscpb.sampling.mixtures import MixtureQuantiles

_CLOSED_FORMS = frozenset(
    {"norm", "lognorm", "uniform", "expon", "triang", "weibull_min", "gumbel_r", "pareto"}
)
_MOST_TABLES = 256  # in one family; more would cost more to build than a solve spends on draws
_TABLE_SCORE = 6.0  # the normal score at which a table ends: two draws in a billion lie beyond
_CELLS = 1024  # a cubic's error is then about 1e-9 for smooth laws
_TOLERANCE = 1e-8  # of a quantile, relative to the law's spread and to the distance from its ends
_MASS_TOLERANCE = 1e-6  # SciPy's pmf is less exact than this for counts in the billions
_MOST_STEPS = 2**17  # of a discrete law's table: a megabyte


def grouped(members: Sequence[Any]) -> list[tuple[list[int], Quantiles]]:
    """Positions of laws, and the function that takes those columns of uniforms to quantiles."""
    groups: list[tuple[list[int], Quantiles]] = []
    for variants in laws.families(members):
        positions = [position for group in variants for position in group]
        if len(variants) > (
            1 if laws.family(members[positions[0]]) in _CLOSED_FORMS else _MOST_TABLES
        ):
            together = laws.stacked([members[position] for position in positions])
            groups.append((positions, _stacked_quantiles(together)))
        else:
            groups += [(group, _shared_quantiles(members[group[0]])) for group in variants]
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
    if isinstance(law, scipy.stats.Mixture):
        return _Cubics(MixtureQuantiles(law), law.support())
    if not laws.is_classic(law):
        return _Cubics(law.icdf, law.support())
    if laws.family(law) in _CLOSED_FORMS or isinstance(law.dist, scipy.stats.rv_histogram):
        return law.ppf
    if lacks_quantiles(law):
        return inverted_density(law) or _Cubics(searched(law), law.support())
    return _Cubics(law.ppf, law.support())


def _stacked_quantiles(law: Any) -> Quantiles:
    """For a law whose parameters are arrays, with an entry for each column of uniforms."""
    if laws.is_discrete(law):
        return partial(_stacked_counts, law)
    return partial(continuous_quantiles, law) if lacks_quantiles(law) else law.ppf


def _stacked_counts(law: Any, uniforms: Array) -> Array:
    values = law.ppf(uniforms)
    failed = np.isnan(values)
    if failed.any():
        members = laws.split(law)
        for column in np.flatnonzero(failed.any(axis=0)):
            plain, shift = laws.unshifted(members[column])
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
    """A discrete law's quantiles from a table of its CDF, and by a search beyond the table."""

    def __init__(self, law: Any) -> None:
        self._plain, self._shift = laws.unshifted(law)
        if (few := laws.atoms(law)) is not None:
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

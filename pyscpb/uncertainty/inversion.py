"""Numerical inversion of a CDF, for mixtures and others that have no formula for quantiles.

SciPy's generic `ppf` searches for one level at a time. Above the median the search uses the
survival function, which keeps its digits where the CDF rounds to 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
from scipy.optimize import elementwise
from scipy.special import ndtr, ndtri

from pyscpb.core.arrays import Array
from pyscpb.uncertainty import scalar

Quantiles = Callable[[Array], Array]

_ROOT_TOLERANCES = {"xrtol": 1e-14, "fatol": 0.0}  # the first is that of SciPy's own search
_LOST_IN_ROUNDING = 1e-9  # a sum of probabilities may stop short of 1 by this much
_LONGEST_STRIDE = 2.0**62  # past every count that a float can hold exactly
_FARTHEST_SCORE = 8.5  # beyond the normal score of every level that is drawn
_FIRST_LEVELS = ndtr(np.linspace(-_FARTHEST_SCORE, 0, 35))
_TOLERANCE = 1e-11  # of the normal score at an interpolated quantile
_MOST_HALVINGS = 60  # a cell is then as narrow as floats allow
_MOST_NODES = 2**15  # a CDF with rounding errors of its own would be split without end


def lacks_quantiles(distribution: Any) -> bool:
    """Whether its `ppf` is SciPy's generic search, which takes milliseconds a value."""
    return (
        scalar.is_classic(distribution)
        and type(distribution.dist)._ppf is scipy.stats.rv_continuous._ppf
    )


def median(distribution: Any) -> Array:
    """Return the median of a continuous distribution."""
    if scalar.family(distribution) == "genhyperbolic":
        # SciPy's search starts at ±10, where the CDF of a narrow one is wrong.
        return continuous_quantiles(distribution, np.array(0.5))
    return scalar.inverse_cdf(distribution)(0.5)


def continuous_quantiles(distribution: Any, levels: Array) -> Array:
    """Return quantiles of a frozen continuous distribution, whose parameters may be arrays."""
    shapes, shift, scale = scalar.standardized(distribution)
    generator = distribution.dist
    roots = root_search(generator.cdf, generator.sf, generator.support(*shapes), levels, *shapes)
    return shift + scale * roots


def root_search(
    cdf: Callable[..., Array],
    survival: Callable[..., Array],
    support: tuple[Any, Any],
    levels: Array,
    *shapes: Any,
) -> Array:
    """Solve `cdf(x, *shapes) = level` for each level, by Chandrupatla's method."""

    def excess(x: Array, level: Array, *shapes: Array) -> Array:
        x, level, *each = np.broadcast_arrays(x, level, *shapes)
        result, upper = np.empty(x.shape), level > 0.5
        lower = ~upper
        result[lower] = cdf(x[lower], *(shape[lower] for shape in each)) - level[lower]
        result[upper] = (1 - level[upper]) - survival(x[upper], *(shape[upper] for shape in each))
        return result

    low, high = (np.asarray(end, dtype=float) for end in support)
    left = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
    right = np.where(np.isfinite(high), high, np.maximum(low, -1.0) + 2)
    arguments = (levels, *shapes)
    with np.errstate(all="ignore"):
        found = elementwise.bracket_root(excess, left, right, xmin=low, xmax=high, args=arguments)
        return elementwise.find_root(
            excess, found.bracket, args=arguments, tolerances=_ROOT_TOLERANCES
        ).x


def discrete_quantiles(distribution: Any, levels: Array) -> Array:
    """Return the least integer at which the CDF attains each level, for a `loc` of 0.

    SciPy's own quantiles are NaN for a Poisson mean of 1e11, and its generic search never ends at a
    level that the rounded sum of the probabilities does not attain.
    """
    survival, upper = survival_function(distribution), levels > 0.5
    tail = np.where(upper, 1 - levels, levels)

    def mass_beyond(counts: Array) -> Array:
        masses = np.empty(levels.shape)
        masses[upper], masses[~upper] = survival(counts[upper]), distribution.cdf(counts[~upper])
        return masses

    def attained(masses: Array) -> Array:
        return np.where(upper, masses <= tail, masses >= tail)

    # Strides that double bracket each quantile, and bisection closes in on it.
    start = np.full(levels.shape, float(np.clip(0, *distribution.support())))
    masses, stride = mass_beyond(start), 1.0
    downward = attained(masses)
    near, far, moving = start, start, np.ones(levels.shape, dtype=bool)
    while moving.any() and stride <= _LONGEST_STRIDE:
        near = np.where(moving, far, near)
        far = np.where(moving, far + np.where(downward, -stride, stride), far)
        before, masses = masses, mass_beyond(far)
        # Where the survival function has stopped falling, the quantile is where it stopped.
        stalled = moving & upper & ~downward & (masses >= before) & (masses < _LOST_IN_ROUNDING)
        tail, near = np.where(stalled, masses, tail), np.where(stalled, start, near)
        moving &= attained(masses) == downward
        stride *= 2
    below, above = np.minimum(near, far), np.maximum(near, far)
    while True:
        middle = np.floor((below + above) / 2)
        unsettled = (below < middle) & (middle < above)
        if not unsettled.any():
            return above
        enough = attained(mass_beyond(middle))
        below = np.where(unsettled & ~enough, middle, below)
        above = np.where(unsettled & enough, middle, above)


def survival_function(distribution: Any) -> Callable[[Any], Array]:
    """Return the function k ↦ P(X > k) of a discrete distribution whose `loc` is 0."""
    if scalar.family(distribution) == "zipf":
        # SciPy would add up all the probabilities before the count, which may be billions.
        power = scalar.parameters(distribution)["a"]
        return lambda k: scipy.special.zeta(power, np.maximum(k, 0) + 1) / scipy.special.zeta(power)
    return distribution.sf if scalar.is_classic(distribution) else distribution.ccdf


class MixtureQuantiles:
    """The inverse CDF of a mixture, by Hermite interpolation (Hörmann and Leydold, 2003).

    The interpolation is over normal scores.

    The first nodes are quantiles of each component, so that none is overlooked however rare it is.
    A cell is halved until its cubic is right in the middle. Where that fails, a root is searched.
    """

    def __init__(self, mixture: Any) -> None:
        self._mixture = mixture
        self._total = mixture.weights.sum()  # SciPy lets it differ from 1 by 1e-5
        with np.errstate(all="ignore"):
            cells = self._cells()
        self._left, self._right = cells[:, :, np.argsort(cells[0, 0])]
        self._starts = np.maximum.accumulate(self._left[1])

    def __call__(self, levels: Array) -> Array:
        scores = ndtri(levels)
        cell = (self._starts.searchsorted(scores) - 1).clip(min=0)
        left, right = self._left[:, cell], self._right[:, cell]
        with np.errstate(all="ignore"):
            values = _hermite(left, right, scores)
        missing = ~((left[1] <= scores) & (scores <= right[1]) & np.isfinite(values))
        if missing.any():
            support = self._mixture.support()
            values[missing] = root_search(self._cdf, self._survival, support, levels[missing])
        return values

    def _cdf(self, values: Array) -> Array:
        return self._mixture.cdf(values) / self._total

    def _survival(self, values: Array) -> Array:
        return self._mixture.ccdf(values) / self._total

    def _nodes(self, values: Array) -> Array:
        """Three rows: the values, their normal scores, and the slope of value against score."""
        below = self._cdf(values)
        scores = np.where(below <= 0.5, ndtri(below), -ndtri(self._survival(values)))
        normal_density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        return np.array([values, scores, normal_density * self._total / self._mixture.pdf(values)])

    def _cells(self) -> Array:
        """The left nodes and the right nodes. A cell that failed its check has no slope."""
        components = self._mixture.components
        first = np.unique([[c.icdf(_FIRST_LEVELS), c.iccdf(_FIRST_LEVELS)] for c in components])
        nodes = self._nodes(first[np.isfinite(first)])
        left, right = nodes[:, :-1], nodes[:, 1:]
        done, count = [], len(first)
        for _ in range(_MOST_HALVINGS):
            middle = self._nodes((left[0] + right[0]) / 2)
            error = np.abs(_hermite(left, right, middle[1]) - middle[0])
            rounding = 4 * np.spacing(np.abs(middle[0]))
            good = np.isfinite(middle[2]) & (error <= _TOLERANCE * middle[2] + rounding)
            # These are all but never drawn, and a root search serves them.
            idle = ~(right[1] - left[1] > _TOLERANCE) | (right[0] - left[0] <= rounding)
            idle |= (right[1] < -_FARTHEST_SCORE) | (left[1] > _FARTHEST_SCORE)
            done += [np.array([left, right])[:, :, good], _unchecked(left, right, idle & ~good)]
            rough = ~good & ~idle
            left = np.hstack([left[:, rough], middle[:, rough]])
            right = np.hstack([middle[:, rough], right[:, rough]])
            count += rough.sum()
            if not rough.any() or count > _MOST_NODES:
                break
        done.append(_unchecked(left, right, np.ones(left.shape[1], dtype=bool)))
        return np.concatenate(done, axis=2)


def _unchecked(left: Array, right: Array, chosen: Array) -> Array:
    cells = np.array([left, right])[:, :, chosen]
    cells[:, 2] = np.nan
    return cells


def _hermite(left: Array, right: Array, scores: Array) -> Array:
    """The cubic with the nodes' values and slopes, at these scores."""
    width, rise = right[1] - left[1], right[0] - left[0]
    t = (scores - left[1]) / width
    bend = (1 - t) * (left[2] * width - rise) - t * (right[2] * width - rise)
    return (left[0] + t * rise + t * (1 - t) * bend).clip(left[0], right[0])

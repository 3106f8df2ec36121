"""Quantiles by a search over the CDF, for all levels at once.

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

from pyscpb.common.arrays import Array
from pyscpb.sampling import laws

Quantiles = Callable[[Array], Array]

_ROOT_TOLERANCES = {"xrtol": 1e-14, "fatol": 0.0}  # the first is that of SciPy's own search
_LOST_IN_ROUNDING = 1e-9  # a sum of probabilities may stop short of 1 by this much
_LONGEST_STRIDE = 2.0**62  # past every count that a float can hold exactly


def lacks_quantiles(law: Any) -> bool:
    """Whether its `ppf` is SciPy's generic search, which takes milliseconds a value."""
    return laws.is_classic(law) and type(law.dist)._ppf is scipy.stats.rv_continuous._ppf


def median(law: Any) -> Array:
    """The median of a continuous law of either kind."""
    if laws.family(law) == "genhyperbolic":
        # SciPy's search starts at ±10, where the CDF of a narrow one is wrong.
        return continuous_quantiles(law, np.array(0.5))
    return laws.inverse_cdf(law)(0.5)


def continuous_quantiles(law: Any, levels: Array) -> Array:
    """The quantiles of a frozen continuous law, whose parameters may be arrays."""
    shapes, shift, scale = laws.standardized(law)
    generator = law.dist
    roots = root_search(generator.cdf, generator.sf, generator.support(*shapes), levels, *shapes)
    return shift + scale * roots


def root_search(
    cdf: Callable[..., Array],
    survival: Callable[..., Array],
    support: tuple[Any, Any],
    levels: Array,
    *shapes: Any,
) -> Array:
    """Where `cdf(x, *shapes)` equals each level, by Chandrupatla's method."""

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


def discrete_quantiles(law: Any, levels: Array) -> Array:
    """The least integer at which the CDF attains each level. The law has no `loc`.

    SciPy's own quantiles are NaN for a Poisson mean of 1e11, and its generic search never ends
    at a level that the rounded sum of the probabilities does not attain.
    """
    survival, upper = survival_function(law), levels > 0.5
    tail = np.where(upper, 1 - levels, levels)

    def mass_beyond(counts: Array) -> Array:
        masses = np.empty(levels.shape)
        masses[upper], masses[~upper] = survival(counts[upper]), law.cdf(counts[~upper])
        return masses

    def attained(masses: Array) -> Array:
        return np.where(upper, masses <= tail, masses >= tail)

    # Strides that double bracket each quantile, and bisection closes in on it.
    start = np.full(levels.shape, float(np.clip(0, *law.support())))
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


def survival_function(law: Any) -> Callable[[Any], Array]:
    """The probability of a value above each count, for a discrete law with no `loc`."""
    if laws.family(law) == "zipf":
        # SciPy would add up all the probabilities before the count, which may be billions.
        power = laws.parameters(law)["a"]
        return lambda k: scipy.special.zeta(power, np.maximum(k, 0) + 1) / scipy.special.zeta(power)
    return law.sf if laws.is_classic(law) else law.ccdf

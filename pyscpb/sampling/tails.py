"""Whether a distribution has a mean and a variance, judged by how fast its tails fall.

A tail's exponent is the order from which on the moments are infinite: a density that falls like
x**-(1 + a) has the exponent a.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import ModelError, warn
from pyscpb.sampling import laws

_FAR = 2.0**100  # past the body of any law in practical units, where only a power tail is left
_DISTANCES = 4.0 ** np.arange(51)  # up to there
_ROUNDING = 1e-6  # in an exponent
_STEADY = 1e-4  # slopes that differ by less than this are those of one power
_VANISHED = -300.0  # a log density that no tail of infinite variance falls to within `_FAR`


def judge_tail(exponent: float, who: str) -> None:
    """Refuse or warn, given the `exponent` from which on the moments are infinite."""
    if exponent <= 1 + _ROUNDING:
        raise ModelError(
            f"The distribution of {who} has no finite mean, so an expected cost may not exist. "
            "Truncate it, or choose one with lighter tails."
        )
    if exponent <= 2 + _ROUNDING:
        warn(
            f"The distribution of {who} has an infinite variance. If the cost grows with it, "
            "intervals and gaps hold less often than they claim. Consider truncating it."
        )


def tail_exponents(law: Any) -> Array:
    """For each value of a univariate law, the exponent of its heavier tail.

    SciPy's formulas are trusted where they give a finite mean and variance. Elsewhere they may
    have overflowed, or give a symmetric law the mean 0, so the density decides if it can.
    """
    shape = laws.shape_of(law)
    if laws.family(law) == "vonmises":  # SciPy repeats its density along the line, but draws once
        return np.full(shape, np.inf)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about values that nobody will draw
        stated = _stated(law)
        if stated is not None and np.isinf(stated).all():
            return stated
        sides = []
        for direction, end in zip((-1.0, 1.0), law.support(), strict=True):
            side = np.where(np.isinf(end), np.nan, np.inf)
            log_density = _log_density(law, direction)
            if stated is None and np.isnan(side).any():
                side = np.where(np.isnan(side), _farthest_exponent(log_density), side)
            if np.isnan(side).any():
                side = np.where(np.isnan(side), _steady_exponent(log_density), side)
            sides.append(side)
    known = np.where(np.isnan(sides), np.inf if stated is None else stated, sides).min(axis=0)
    return known if stated is None else np.where(np.isinf(stated), np.inf, known)


def _stated(law: Any) -> Array | None:
    """The exponents that SciPy's formulas imply. Quadrature would find infinite moments finite."""
    # SciPy gives NaN for some moments of kappa4 that exist.
    if laws.family(law) in (None, "kappa4") or "_stats" not in vars(type(law.dist)):
        return None
    mean, variance = law.stats("mv")
    return np.where(np.isfinite(mean), np.where(np.isfinite(variance), np.inf, 2), 1)


def _log_density(law: Any, direction: float) -> Callable[[float], Array]:
    """The log density at a distance in this direction, without the law's `loc` and `scale`."""
    shape = laws.shape_of(law)
    if laws.is_classic(law):
        named = laws.parameters(law)
        law = laws.with_parameters(law, {k: named[k] for k in named.keys() - {"loc", "scale"}})
    function = law.logpmf if laws.is_discrete(law) else law.logpdf

    def at(distance: float) -> Array:
        try:
            return np.broadcast_to(function(direction * distance), shape)
        except OverflowError:
            return np.full(shape, np.nan)

    return at


def _farthest_exponent(log_density: Callable[[float], Array]) -> Array:
    """The exponent from the slope very far out, and NaN where the density has no slope there."""
    exponents = (log_density(_FAR) - log_density(2 * _FAR)) / np.log(2) - 1
    return np.where(exponents > 0, exponents, np.nan)


def _steady_exponent(log_density: Callable[[float], Array]) -> Array:
    """The exponent of the last stretch that falls like a power, and NaN where there is none.

    Many formulas underflow or cancel long before `_FAR`, and give noise from there on.
    """
    exponents, heights = np.array(np.nan), [log_density(_DISTANCES[0])]
    for distance in _DISTANCES[1:]:
        heights.append(log_density(distance))
        latest = -np.diff(heights[-4:], axis=0) / np.log(4) - 1
        spread = np.ptp(latest, axis=0)
        is_power = (len(latest) == 3) & (spread < _STEADY) & (latest[-1] > 0)
        # Erring on the heavy side keeps an exponent of exactly 1 or 2 from passing by noise.
        exponents = np.where(is_power, latest[-1] - 10 * spread, exponents)
        vanished = np.isfinite(heights[-1]) & (heights[-1] < _VANISHED) & (latest[-1] > 2)
        exponents = np.where(vanished, np.inf, exponents)
        if np.isinf(exponents).all():
            break
    return exponents

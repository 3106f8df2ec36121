"""The checks that a scalar SciPy distribution must pass, such as having a mean.

A tail's exponent is the order from which on the moments are infinite: a density that falls like
x**-(1 + a) has the exponent a.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import Error, ModelError
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.inversion import median

_FAR = 2.0**100  # in practical units, only a power tail is left this far out
_DISTANCES = 4.0 ** np.arange(51)  # up to there
_ROUNDING = 1e-6  # in an exponent
_STEADY = 1e-4  # slopes that differ by less than this are those of one power
_VANISHED = -300.0  # a log density that no tail of infinite variance falls to within `_FAR`


def checked(distribution: Any, names: Sequence[str]) -> Any:
    """Return the distribution frozen, or refuse it if it is invalid for `names` or has no mean."""
    who = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
    distribution = _frozen(distribution, who)
    try:
        with np.errstate(all="ignore"):
            _check(distribution, names, who)
    except Error:
        raise
    except Exception as error:
        raise ModelError(
            f"The distribution of {who} raised {error!r}. Check its parameters."
        ) from error
    return distribution


def check_tail(exponent: float, who: str, has_quantiles: bool = True) -> None:
    """Refuse a power tail that has no mean, or a thousandth of it where no search reaches.

    Beyond the probability p lies the share p ** (1 - 1 / exponent) of the mean. Rare events are
    sought down to 1e-12 along quantiles, and to 1e-6 among draws.
    """
    if exponent <= 1 + _ROUNDING:
        raise ModelError(
            f"The distribution of {who} has no finite mean, so an expected cost may not exist. "
            "Truncate it, or choose one with lighter tails."
        )
    if exponent <= (4 / 3 if has_quantiles else 2) + _ROUNDING:
        raise ModelError(
            f"The distribution of {who} has so heavy a tail that part of its mean lies in events "
            "too rare to find, and no interval would hold. Truncate it, or choose one with "
            "lighter tails."
        )


def tail_exponents(distribution: Any) -> Array:
    """For each value of a univariate distribution, the exponent of its heavier tail.

    SciPy's formulas are trusted where they give a finite mean and variance. Elsewhere they may
    have overflowed, or give a symmetric distribution the mean 0, so the density decides if it can.
    """
    shape = scalar.shape_of(distribution)
    # SciPy repeats this density along the line, but draws from one period.
    if scalar.family(distribution) == "vonmises":
        return np.full(shape, np.inf)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about values that nobody will draw
        stated = _stated(distribution)
        if stated is not None and np.isinf(stated).all():
            return stated
        sides = []
        for direction, end in zip((-1.0, 1.0), distribution.support(), strict=True):
            side = np.where(np.isinf(end), np.nan, np.inf)
            log_density = _log_density(distribution, direction)
            if stated is None and np.isnan(side).any():
                side = np.where(np.isnan(side), _farthest_exponent(log_density), side)
            if np.isnan(side).any():
                side = np.where(np.isnan(side), _steady_exponent(log_density), side)
            sides.append(side)
    known = np.where(np.isnan(sides), np.inf if stated is None else stated, sides).min(axis=0)
    return known if stated is None else np.where(np.isinf(stated), np.inf, known)


def _stated(distribution: Any) -> Array | None:
    """The exponents that SciPy's formulas imply. Quadrature would find infinite moments finite."""
    # SciPy gives NaN for some moments of kappa4 that exist.
    if scalar.family(distribution) in (None, "kappa4") or "_stats" not in vars(
        type(distribution.dist)
    ):
        return None
    mean, variance = distribution.stats("mv")
    return np.where(np.isfinite(mean), np.where(np.isfinite(variance), np.inf, 2), 1)


def _log_density(distribution: Any, direction: float) -> Callable[[float], Array]:
    """Return the standardised log density as a function of the distance in this direction."""
    shape = scalar.shape_of(distribution)
    if scalar.is_classic(distribution):
        named = scalar.parameters(distribution)
        distribution = scalar.with_parameters(
            distribution, {k: named[k] for k in named.keys() - {"loc", "scale"}}
        )
    function = distribution.logpmf if scalar.is_discrete(distribution) else distribution.logpdf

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


def _frozen(distribution: Any, who: str) -> Any:
    if isinstance(distribution, type):
        name = distribution.__name__
    elif not scalar.is_generator(distribution):
        return distribution
    elif hasattr(distribution, "xk") or not (
        distribution.numargs or scalar.stock_name(distribution)
    ):
        return distribution()  # a histogram or a table of values is complete as it is
    else:
        name = distribution.name
    raise ModelError(
        f"The distribution of {who} has no parameters yet. Call it with them: write {name}(...) "
        f"and not {name}."
    )


def _check(distribution: Any, names: Sequence[str], who: str) -> None:
    low, high = (np.ravel(end).astype(float) for end in distribution.support())
    if len(low) not in (1, len(names)):
        raise ModelError(
            f"The distribution of {who} has parameters for {len(low):,} values, and "
            f"{len(names):,} are needed. Give one for each element, or scalar parameters."
        )
    invalid = np.isnan(low) | np.isnan(high)
    if not invalid.any() and not scalar.is_discrete(distribution):
        invalid = ~np.isfinite(np.ravel(median(distribution)))
    if invalid.any():
        culprit = names[int(invalid.argmax())] if len(low) > 1 else who
        raise ModelError(
            f"The distribution of {culprit} has invalid "
            "parameters, such as a scale that is not positive or a NaN. For a value that does "
            "not vary, give a plain number in a dict by index."
        )
    if np.isfinite(high - low).all():
        _check_total(distribution, low, high, who)
        return
    exponents = np.ravel(tail_exponents(distribution))
    check_tail(exponents.min(), names[int(exponents.argmin())] if len(exponents) > 1 else who)


def _check_total(distribution: Any, low: Array, high: Array, who: str) -> None:
    """Refuse a user's own pmf that does not sum to 1, which SciPy does not check."""
    own = (
        scalar.is_classic(distribution)
        and scalar.is_discrete(distribution)
        and not scalar.family(distribution)
        and not hasattr(distribution.dist, "xk")
    )
    if own and len(low) == 1 and high[0] - low[0] < scalar.MOST_ATOMS:
        total = distribution.pmf(np.arange(low[0], high[0] + 1)).sum()
        if not abs(total - 1) <= _ROUNDING:
            raise ModelError(f"The probabilities of {who} sum to {total:.6g}. They must sum to 1.")

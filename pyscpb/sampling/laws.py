"""One view of SciPy's two kinds of scalar distribution, and the checks that each must pass."""

from __future__ import annotations

import copy
import copyreg
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.common.arrays import Array
from pyscpb.errors import Error, ModelError, warn

MOST_ATOMS = 10_000  # a law with more is sampled like a continuous one
_GENERATORS = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
_FAR = 2.0**100  # past the body of any law in practical units, where only a power tail is left
_ROUNDING = 1e-6  # in a tail's exponent, and in a sum of probabilities


def _reduced(law: Any) -> tuple[Any, ...]:
    return object.__new__, (type(law),), vars(law)


# SciPy's `Normal.__new__` makes a StandardNormal when it gets no arguments, as it does from pickle
# and copy. A worker's copy of Normal(mu=100) would then have the mean 0.
copyreg.pickle(scipy.stats.Normal, _reduced)


def is_law(candidate: object) -> bool:
    """Whether this is a univariate SciPy distribution, frozen or not."""
    return (
        isinstance(candidate, _GENERATORS)
        or is_classic(candidate)
        or (hasattr(candidate, "icdf") and hasattr(candidate, "support"))
    )


def is_generator(candidate: object) -> bool:
    """Whether it is a family such as `norm`, which gives a frozen distribution when called."""
    return isinstance(candidate, _GENERATORS)


def is_classic(law: object) -> bool:
    """Whether it is a frozen distribution such as `norm(0, 1)`, and not of the `Normal` kind."""
    return isinstance(getattr(law, "dist", None), _GENERATORS)


def is_discrete(law: Any) -> bool:
    if is_classic(law):
        return isinstance(law.dist, scipy.stats.rv_discrete)
    return any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)


def family(law: Any) -> str | None:
    """The name of a frozen law's family, if it is one of SciPy's own."""
    return stock_name(law.dist) if is_classic(law) else None


def parameters(law: Any) -> dict[str, Any]:
    """A frozen law's parameters by name."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, law.args, strict=False)) | law.kwds


def with_parameters(law: Any, named: dict[str, Any]) -> Any:
    # Freezing anew takes a millisecond, which thousands of elements would feel.
    other = copy.copy(law)
    other.args, other.kwds = (), named
    return other


def inverse_cdf(law: Any) -> Callable[[Any], Array]:
    return law.ppf if is_classic(law) else law.icdf


def unshifted(law: Any) -> tuple[Any, float]:
    """A discrete law without its `loc`, and that. Rounding would lose atoms at 0.1 + k."""
    if not is_classic(law):
        return law, 0.0
    named = parameters(law)
    shift = float(named.pop("loc", 0.0))
    return with_parameters(law, named), shift


def shape_of(law: Any) -> tuple[int, ...]:
    """The shape of its parameters."""
    return np.shape(law.support()[0])


def atoms(law: Any) -> tuple[Array, Array] | None:
    """The values and probabilities of a discrete law with few of them."""
    if not is_discrete(law):
        return None
    plain, shift = unshifted(law)
    if hasattr(getattr(law, "dist", None), "xk"):
        values, probabilities = law.dist.xk, law.dist.pk
    else:
        low, high = map(float, plain.support())
        if high - low >= MOST_ATOMS:
            return None
        values = np.arange(low, high + 1)
        probabilities = plain.pmf(values)
    possible = probabilities > 0
    return values[possible].astype(float) + shift, probabilities[possible] / probabilities.sum()


def checked(law: Any, names: Sequence[str]) -> Any:
    """The law, frozen, if it is valid for the elements with these names and has a mean."""
    who = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
    law = _frozen(law, who)
    try:
        with np.errstate(all="ignore"):
            _check(law, names, who)
    except Error:
        raise
    except Exception as error:
        raise ModelError(
            f"The distribution of {who} raised {error!r}. Check its parameters."
        ) from error
    return law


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


def stock_name(generator: Any) -> str | None:
    stock = getattr(scipy.stats, str(generator.name), None)
    return str(generator.name) if stock is not None and type(stock) is type(generator) else None


def _frozen(law: Any, who: str) -> Any:
    if isinstance(law, type):
        name = law.__name__
    elif not isinstance(law, _GENERATORS):
        return law
    elif hasattr(law, "xk") or not (law.numargs or stock_name(law)):
        return law()  # a histogram or a table of values is complete as it is
    else:
        name = law.name
    raise ModelError(
        f"The distribution of {who} has no parameters yet. Call it with them: write {name}(...) "
        f"and not {name}."
    )


def _check(law: Any, names: Sequence[str], who: str) -> None:
    low, high = (np.ravel(end).astype(float) for end in law.support())
    if len(low) not in (1, len(names)):
        raise ModelError(
            f"The distribution of {who} has parameters for {len(low):,} values, and "
            f"{len(names):,} are needed. Give one for each element, or scalar parameters."
        )
    invalid = np.isnan(low) | np.isnan(high)
    if not invalid.any() and not is_discrete(law):
        invalid = ~np.isfinite(np.ravel(inverse_cdf(law)(0.5)))
    if invalid.any():
        culprit = names[int(invalid.argmax())] if len(low) > 1 else who
        raise ModelError(
            f"The distribution of {culprit} has invalid "
            "parameters, such as a scale that is not positive or a NaN. For a value that does "
            "not vary, give a plain number in a dict by index."
        )
    if np.isfinite(high - low).all():
        _check_total(law, low, high, who)
        return
    exponents = np.ravel(_tail_exponents(law))
    judge_tail(exponents.min(), names[int(exponents.argmin())] if len(exponents) > 1 else who)


def _check_total(law: Any, low: Array, high: Array, who: str) -> None:
    """SciPy does not check that a pmf of the user's own sums to 1."""
    own = is_classic(law) and is_discrete(law) and not family(law) and not hasattr(law.dist, "xk")
    if own and len(low) == 1 and high[0] - low[0] < MOST_ATOMS:
        total = law.pmf(np.arange(low[0], high[0] + 1)).sum()
        if not abs(total - 1) <= _ROUNDING:
            raise ModelError(f"The probabilities of {who} sum to {total:.6g}. They must sum to 1.")


def _tail_exponents(law: Any) -> Array:
    # SciPy gives NaN for some moments of kappa4 that exist.
    if family(law) not in (None, "kappa4") and "_stats" in vars(type(law.dist)):
        mean, variance = law.stats("mv")
        return np.where(np.isfinite(mean), np.where(np.isfinite(variance), np.inf, 2), 1)
    # Moments by quadrature are slow, and come out finite where they are not.
    density = law.logpmf if is_discrete(law) else law.logpdf
    try:
        slopes = np.array([density(far) - density(2 * far) for far in (-_FAR, _FAR)]) / np.log(2)
    except OverflowError:
        return np.array(np.inf)
    return np.where(slopes > 1, slopes - 1, np.inf).min(axis=0)

"""One interface to SciPy's two kinds of univariate distribution.

The *classic* kind is a frozen `rv_continuous` or `rv_discrete`, such as `norm(0, 1)`. The newer
kind is a random variable such as `Normal(mu=0, sigma=1)`.
"""

from __future__ import annotations

import copy
import copyreg
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array

MOST_ATOMS = 10_000  # a distribution with more is sampled like a continuous one
_GENERATORS = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)


def _reduced(distribution: Any) -> tuple[Any, ...]:
    return object.__new__, (type(distribution),), vars(distribution)


# SciPy's `Normal.__new__` makes a StandardNormal when it gets no arguments, as it does from pickle
# and copy. A worker's copy of Normal(mu=100) would then have the mean 0.
copyreg.pickle(scipy.stats.Normal, _reduced)


def is_distribution(candidate: object) -> bool:
    """Whether this is a univariate SciPy distribution, frozen or not."""
    return (
        isinstance(candidate, _GENERATORS)
        or is_classic(candidate)
        or (hasattr(candidate, "icdf") and hasattr(candidate, "support"))
    )


def is_generator(candidate: object) -> bool:
    """Whether it is a family such as `norm`, which gives a frozen distribution when called."""
    return isinstance(candidate, _GENERATORS)


def is_classic(distribution: object) -> bool:
    """Whether it is a frozen distribution such as `norm(0, 1)`, and not of the `Normal` kind."""
    return isinstance(getattr(distribution, "dist", None), _GENERATORS)


def is_discrete(distribution: Any) -> bool:
    if is_classic(distribution):
        return isinstance(distribution.dist, scipy.stats.rv_discrete)
    return any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def family(distribution: Any) -> str | None:
    """The name of a frozen distribution's family, if it is one of SciPy's own."""
    return stock_name(distribution.dist) if is_classic(distribution) else None


def parameters(distribution: Any) -> dict[str, Any]:
    """A frozen distribution's parameters by name."""
    names = [*(distribution.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, distribution.args, strict=False)) | distribution.kwds


def given_parameters(distribution: Any) -> dict[str, Any]:
    """The parameters of a classic or a newer distribution, as the user passed them."""
    return (
        parameters(distribution)
        if is_classic(distribution)
        else dict(getattr(distribution, "_original_parameters", {}))
    )


def with_parameters(distribution: Any, named: dict[str, Any]) -> Any:
    """Return a copy of the distribution with these parameters."""
    # Freezing anew takes a millisecond, which thousands of elements would feel.
    other = copy.copy(distribution)
    if is_classic(distribution):
        other.args, other.kwds = (), named
    else:
        other._update_parameters(**named)
    return other


def standardized(distribution: Any) -> tuple[list[Any], Any, Any]:
    """A frozen distribution's shape parameters in SciPy's order, its `loc` and its `scale`."""
    named = parameters(distribution)
    shapes = [named[name] for name in (distribution.dist.shapes or "").replace(",", " ").split()]
    return shapes, named.get("loc", 0.0), named.get("scale", 1.0)


def lists_trials(distribution: Any, parameter: str) -> bool:
    """Whether the parameter's last axis runs over trials, and not over the random values."""
    return family(distribution) == "poisson_binom" and parameter == "p"


def split(distribution: Any) -> list[Any]:
    """Split a frozen distribution with array parameters into one for each of its values."""
    shape, columns = shape_of(distribution), {}
    for name, value in parameters(distribution).items():
        trials = np.shape(value)[-1:] if lists_trials(distribution, name) else ()
        columns[name] = np.broadcast_to(value, shape + trials).reshape(-1, *trials)
    rows = zip(*columns.values(), strict=True)
    return [with_parameters(distribution, dict(zip(columns, row, strict=True))) for row in rows]


def stacked(members: Sequence[Any]) -> Any:
    """Join frozen distributions of one family into one whose parameters are arrays."""
    each = [parameters(distribution) for distribution in members]
    columns = {name: np.array([named[name] for named in each]) for name in each[0]}
    return with_parameters(members[0], columns)


def families(members: Sequence[Any]) -> list[list[list[int]]]:
    """Group the positions of scalar distributions by family, and then by parameter values.

    One call to SciPy costs as much as thousands of values, so a family can share one.
    """
    groups: dict[object, dict[object, list[int]]] = {}
    for position, distribution in enumerate(members):
        name = family(distribution)
        named = sorted(parameters(distribution).items()) if name else []
        kind = (name, *(key for key, _ in named)) if name else id(distribution)
        variant = tuple(float(value) for _, value in named)
        groups.setdefault(kind, {}).setdefault(variant, []).append(position)
    return [list(variants.values()) for variants in groups.values()]


def on_arrays(function: Callable[[Any], Array]) -> Callable[[Array], Array]:
    """Vectorise a user's density if it takes one number at a time, which SciPy's CDF allows."""

    def applied(values: Array) -> Array:
        try:
            return function(values)
        except (TypeError, ValueError):
            return np.vectorize(function, otypes=[float])(values)

    return applied


def inverse_cdf(distribution: Any) -> Callable[[Any], Array]:
    return distribution.ppf if is_classic(distribution) else distribution.icdf


def unshifted(distribution: Any) -> tuple[Any, float]:
    """Return a discrete distribution with `loc` 0, and the `loc` that it had.

    With the shift left in, rounding would lose atoms at 0.1 + k.
    """
    if not is_classic(distribution):
        return distribution, 0.0
    named = parameters(distribution)
    shift = float(named.pop("loc", 0.0))
    return with_parameters(distribution, named), shift


def shape_of(distribution: Any) -> tuple[int, ...]:
    """The shape of its parameters."""
    return np.shape(distribution.support()[0])


def atoms(distribution: Any) -> tuple[Array, Array] | None:
    """Return the values and probabilities of a small discrete distribution, and otherwise None."""
    if not is_discrete(distribution):
        return None
    plain, shift = unshifted(distribution)
    if hasattr(getattr(distribution, "dist", None), "xk"):
        values, probabilities = distribution.dist.xk, distribution.dist.pk
    else:
        low, high = map(float, plain.support())
        if high - low >= MOST_ATOMS and family(distribution) != "poisson_binom":
            return None
        values = np.arange(low, high + 1)
        probabilities = plain.pmf(values)
    possible = probabilities > 0
    return values[possible].astype(float) + shift, probabilities[possible] / probabilities.sum()


def stock_name(generator: Any) -> str | None:
    """Return the name of a family in `scipy.stats`, or None for a family of the user's own."""
    stock = getattr(scipy.stats, str(generator.name), None)
    return str(generator.name) if stock is not None and type(stock) is type(generator) else None

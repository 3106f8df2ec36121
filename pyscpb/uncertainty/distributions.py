"""Converts what a user passes as a distribution into the sources that the sampler draws from."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array
from pyscpb.core.errors import Error, ModelError, listed, warn
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import Matcher
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.labelled import aligned, entries, is_labelled
from pyscpb.uncertainty.sampler import check_finite
from pyscpb.uncertainty.sources import (
    Drawn,
    Elementwise,
    Finite,
    Joint,
    Marginals,
    Normal,
    Source,
    StudentT,
    positions_of,
)
from pyscpb.uncertainty.validation import check_tail, checked

Function = Callable[[np.random.Generator, int], Any]

_SHORT_PILOT = 64
_LONG_PILOT = 16_384  # enough to tell a Cauchy tail from a lognormal one
_PILOT_VALUES = 2**23  # 64 MB; a wider sampler goes without the test of its tails
_TAIL_RANKS = np.array([8, 32, 128, 512])
# From one rank to the next, a Cauchy sample's deviations shrink fourfold. A rare jump does so once.
_TYPICAL_SHRINKING, _LEAST_SHRINKING = 2.9, 1.6
_MULTIVARIATE_NORMAL = type(scipy.stats.multivariate_normal())
_MULTIVARIATE_T = type(scipy.stats.multivariate_t())


def sources_for(distribution: Any, elements: Sequence[Element]) -> list[Source]:
    """Convert a user's distribution for `elements` into independent sources.

    The values of the sources, side by side, are those of the elements in their order.
    """
    if not elements:
        raise ModelError("The random parameter has no elements. Give it an index that has some.")
    merged: list[Source] = []
    for kind, run in itertools.groupby(_sources(distribution, elements), type):
        if kind is Marginals:
            members = (
                each
                for source in run
                if isinstance(source, Marginals)
                for each in source.distributions
            )
            merged.append(Marginals(tuple(members)))
        else:
            merged.extend(run)
    return merged


def drawn_by(function: Function, elements: Sequence[Element]) -> Drawn:
    """Return the source for a user's sampling function, after checking a few pilot samples.

    Draws that are not finite, or are the same for every generator, are refused. Draws that cannot
    be repeated, or have a tail as heavy as Cauchy's, give a warning.
    """
    who = listed([element.name for element in elements])
    source = Drawn(partial(_rows, function, Matcher(elements), who), len(elements))
    short = _SHORT_PILOT + (source.size == _SHORT_PILOT)  # a square would hide a transposed result
    long = max(short, min(_LONG_PILOT, _PILOT_VALUES // source.size))

    def pilot(seed: int, count: int) -> Array:
        values = source.draw(np.random.default_rng(seed), count).copy()
        check_finite(values, [element.name for element in elements])
        return values

    first, many = pilot(0, short), pilot(1, long)
    if not np.array_equal(first, pilot(0, short)):
        warn(
            f"The sampler of {who} gives other draws for the same rng, so runs cannot be "
            "repeated. Draw from the rng that it is given, as in rng.normal(size=size)."
        )
    else:
        repeated = (first == pilot(2, short)).all(axis=0)
        if repeated.any():
            repeated &= (many == pilot(3, long)).all(axis=0) & (many != many[0]).any(axis=0)
        if repeated.any():
            name = elements[int(repeated.argmax())].name
            raise ModelError(
                f"The sampler of {name} gives the same draws for every "
                "rng, so no scenario would be fresh. Draw from the rng that it is given and set "
                "no seed inside it. For a fixed list of scenarios, use pyscpb.Empirical."
            )
    if long == _LONG_PILOT and (heavy := _cauchy_like(many)).any():
        warn(
            f"The draws of {elements[int(heavy.argmax())].name} have a tail as heavy as a Cauchy "
            "distribution's, which has no mean. Intervals and gaps cannot be trusted if the cost "
            "grows with it. Consider truncating it."
        )
    return source


def _rows(
    function: Function, matcher: Matcher, who: str, rng: np.random.Generator, count: int
) -> Array:
    width = len(matcher.elements)
    try:
        values = np.asarray(_in_order(function(rng, count), matcher, who))
        if values.dtype.kind == "c":
            raise TypeError("the draws are complex numbers")
        values = values.astype(float, copy=False)
    except Error:
        raise
    except Exception as error:
        raise ModelError(
            f"The sampler of {who} raised {error!r} when asked for {count:,} draws. It is called "
            "as sampler(rng, size), with a NumPy Generator and an integer, and returns numbers."
        ) from error
    if values.size != count * width or (count > 1 and len(values) != count):
        wanted = "(size,)" if width == 1 else f"(size, {width})"
        raise ModelError(
            f"The sampler of {who} gave an array of shape {values.shape} for size={count}. It must "
            f"give the shape {wanted}, a row for each draw, as rng.normal(size={wanted}) does."
        )
    return values.reshape(count, width)


def _in_order(result: Any, matcher: Matcher, who: str) -> Any:
    """Put a sampler's named columns into the order of the elements."""
    if not isinstance(result, Mapping) and not hasattr(result, "columns"):
        return result
    labels = list(result.keys())
    found = matcher.candidates(labels)
    if problem := matcher.problem(labels, found, "column"):
        if len(labels) > 1 and labels != list(range(len(labels))):
            raise ModelError(f"In the draws of {who}, {problem}. Name each column by its index.")
        found = [[position] for position in range(len(labels))]
    return np.column_stack([result[labels[position]] for (position,) in found])


def _cauchy_like(values: Array) -> Array:
    deviations = np.sort(np.abs(values - np.median(values, axis=0)), axis=0)[-_TAIL_RANKS]
    with np.errstate(all="ignore"):
        shrinking = deviations[:-1] / deviations[1:]
        typical = np.median(shrinking, axis=0) > _TYPICAL_SHRINKING
    return typical & (shrinking.min(axis=0) > _LEAST_SHRINKING) & (deviations[-1] > 0)


def _sources(distribution: Any, elements: Sequence[Element]) -> list[Source]:
    if isinstance(distribution, Joint):
        return [distribution._source(elements)]
    if is_labelled(distribution):
        if any(map(_is_random, np.asarray(distribution, dtype=object).flat)):
            return _one_each(entries(distribution, elements, "distributions"), elements)
    elif scalar.is_distribution(distribution):
        return _independent(aligned(distribution, elements), [element.name for element in elements])
    if isinstance(distribution, Mapping) or (
        isinstance(distribution, list | tuple) and any(map(_is_random, distribution))
    ):
        return _one_each(distribution, elements)
    if hasattr(distribution, "rvs") or isinstance(distribution, scipy.stats.gaussian_kde):
        return [_multivariate(distribution, elements)]
    if callable(distribution) and not hasattr(distribution, "parent_component"):
        return [drawn_by(distribution, elements)]
    raise ModelError(
        f"What was given for {listed([element.name for element in elements])} is of type "
        f"{type(distribution).__name__}, which is not a distribution. Pass a SciPy distribution, "
        "a dict of them by index or a sampler(rng, size). For observed values or a file of them, "
        "pass pyscpb.Empirical(data)."
    )


def _one_each(
    given: Mapping[Any, Any] | Sequence[Any], elements: Sequence[Element]
) -> list[Source]:
    members = list(given.values() if isinstance(given, Mapping) else given)
    pairs = zip(positions_of(given, elements, "distributions"), elements, strict=True)
    return [source for position, element in pairs for source in _entry(members[position], element)]


def _is_random(entry: object) -> bool:
    return (
        isinstance(entry, Joint)
        or scalar.is_distribution(entry)
        or callable(entry)
        or hasattr(entry, "rvs")
    )


def _entry(entry: Any, element: Element) -> list[Source]:
    if not isinstance(entry, numbers.Real):
        return _sources(entry, [element])
    if not math.isfinite(entry):
        raise ModelError(f"The value of {element.name} is {entry}. It must be a finite number.")
    return [Finite(np.array([[float(entry)]]), np.ones(1))]


def _independent(distribution: Any, names: Sequence[str]) -> list[Source]:
    distribution = checked(distribution, names)
    shape = scalar.shape_of(distribution)
    if not shape:
        return [_scalar(distribution)] * len(names)
    if math.prod(shape) == 1 and len(names) > 1:
        return _split(distribution, shape) * len(names)
    return _split(distribution, shape)


def _split(distribution: Any, shape: tuple[int, ...]) -> list[Source]:
    """The sources of a distribution whose parameters are arrays."""
    if scalar.is_classic(distribution):
        return [_scalar(member) for member in scalar.split(distribution)]
    low, high = Elementwise(distribution).box()
    if not scalar.is_discrete(distribution) or high.max() - low.min() >= scalar.MOST_ATOMS:
        return [Elementwise(distribution)]
    values = np.arange(low.min(), high.max() + 1)
    masses = distribution.pmf(values.reshape(-1, *[1] * len(shape))).reshape(len(values), -1)
    return [Finite(values[mass > 0, None], mass[mass > 0] / mass.sum()) for mass in masses.T]


def _scalar(distribution: Any) -> Source:
    few = scalar.atoms(distribution)
    return Marginals((distribution,)) if few is None else Finite(few[0][:, None], few[1])


def _multivariate(distribution: Any, elements: Sequence[Element]) -> Source:
    who = listed([element.name for element in elements])
    if type(distribution).__name__.endswith("_gen"):
        name = type(distribution).__name__.removesuffix("_gen")
        raise ModelError(
            f"The distribution of {who} has no parameters yet. Call it with them: write "
            f"{name}(...) and not {name}."
        )
    try:
        width = _variates(distribution, np.random.default_rng(0), 2).shape[1]
    except Exception as error:
        raise ModelError(
            f"The distribution of {who} raised {error!r}. Check its parameters."
        ) from error
    if width != len(elements):
        raise ModelError(
            f"The distribution of {who} has {width:,} dimensions, and {len(elements):,} are "
            "needed: one for each element, in that order."
        )
    if isinstance(distribution, _MULTIVARIATE_NORMAL):
        return _normal(
            np.array(distribution.mean, dtype=float), np.array(distribution.cov, dtype=float), who
        )
    is_student = type(distribution) is _MULTIVARIATE_T and math.isfinite(distribution.df)
    check_tail(_joint_tail_exponent(distribution), who, has_quantiles=is_student)
    drawn = replace(drawn_by(partial(_variates, distribution), elements), distribution=distribution)
    if is_student:
        return StudentT(drawn.function, drawn.width, distribution)
    return drawn


def _joint_tail_exponent(distribution: Any) -> float:
    """The order from which on a multivariate distribution's moments are infinite."""
    kind = type(distribution).__name__
    if kind in ("multivariate_t_frozen", "matrix_t_frozen"):
        return distribution.df
    if kind == "invwishart_frozen":  # its diagonal is inverse gamma, of this shape
        return (distribution.df - distribution.dim + 1) / 2
    if kind == "normal_inverse_gamma_frozen":
        _, _, shape, _ = distribution._shapes
        return np.min(shape)
    return math.inf


def _normal(mean: Array, covariance: Array, who: str) -> Normal:
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        raise ModelError(f"The mean and the covariance of {who} must be finite numbers.")
    # SciPy reads one triangle for the density and the whole matrix for its draws.
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    if (np.abs(covariance - covariance.T) > 1e-8 * np.outer(deviations, deviations)).any():
        raise ModelError(f"The covariance of {who} is not symmetric. Fill in both triangles alike.")
    return Normal.of(mean, covariance)


def _variates(distribution: Any, rng: np.random.Generator, count: int) -> Array:
    if isinstance(distribution, scipy.stats.gaussian_kde):
        return distribution.resample(count, seed=rng).T
    draws = distribution.rvs(size=count, random_state=rng)
    if isinstance(draws, tuple):  # an array of draws for each variable
        return np.hstack([np.reshape(part, (count, -1)) for part in draws])
    return np.reshape(draws, (count, -1))

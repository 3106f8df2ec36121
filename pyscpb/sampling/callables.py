"""A user's `sampler(rng, size)`, tried out before a solve depends on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.phrases import listed
from pyscpb.errors import Error, ModelError, warn
from pyscpb.sampling.sampler import check_finite
from pyscpb.sampling.sources import Drawn
from pyscpb.stage.labels import Element
from pyscpb.tables.names import Matcher

Function = Callable[[np.random.Generator, int], Any]

_SHORT_PILOT = 64
_LONG_PILOT = 16_384  # enough to tell a Cauchy tail from a lognormal one
_PILOT_VALUES = 2**23  # 64 MB; a wider sampler goes without the look at its tails
_TAIL_RANKS = np.array([8, 32, 128, 512])
# From one rank to the next, a Cauchy sample's deviations shrink fourfold. A rare jump does so once.
_TYPICAL_SHRINKING, _LEAST_SHRINKING = 2.9, 1.6


def drawn_by(function: Function, elements: Sequence[Element]) -> Drawn:
    """The source for a sampler, which is refused or warned about if its pilot draws are wrong."""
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
    """Columns that have names are taken by name."""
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

"""The survey of a distribution that has no inverse CDF: millions of draws, and their extremes.

The draws are cut into blocks, and only each block's most extreme draw in each direction is kept.
The share of the blocks that pass a score gives that score's tail probability.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import now
from pyscpb.uncertainty.strata import Score

_DRAWS = 2**22  # they hold an event of 1e-6 in 98.5% of surveys
_NUMBERS = 2**25  # draws times their values; about half a second for a function that uses NumPy
_FEWEST_DRAWS, _MOST_NUMBERS = 2**19, 2**26  # for many values, as far as those numbers allow
_BLOCK = 1024
_FIRST_DRAWS, _FIRST_NUMBERS = 2**14, 2**21  # which standardise the values, and are all ranked
_CHUNK = 2**16  # numbers that are drawn together, which stay in the processor's cache
_GROWTH = 4  # of the survey between two looks at the clock
_GROUPS = 16  # past so many values, neighbours share a direction
_LEAST_DEVIATION = 1e-9  # relative; that of a value which the first draws show as a constant


@dataclass(frozen=True)
class Ladder:
    """Draws that lie ever less far out in one direction, down to the median.

    Each of the `draws` has its score in `scores`, and the probability of a score at least as high
    in `probabilities`. That about doubles from one to the next.
    """

    score: Score
    draws: Array
    scores: Array
    probabilities: Array


@dataclass(frozen=True)
class Survey:
    """The `ladders` that so many `draws` of a source have shown."""

    draws: int
    ladders: list[Ladder]


def survey_size(values: int) -> int:
    """Return how many draws to survey of each source, if all together have so many values."""
    return power_below(
        min(_DRAWS, max(_NUMBERS / values, min(_FEWEST_DRAWS, _MOST_NUMBERS / values), _BLOCK))
    )


def chunk_size(width: int) -> int:
    """Return how many rows to ask of a sampler at once: no more than when it was first checked."""
    return min(max(power_below(_CHUNK / width), _BLOCK), _FIRST_DRAWS)


def survey_of(
    function: Callable[[int], Array], width: int, count: int, patience: float, seconds: float
) -> Survey:
    """Survey `count` rows of `width` values, which `function` returns when asked for so many.

    A slow function gets a quarter of the rows, or a sixteenth, and so on. It is slow if they would
    take more than the `patience` at the pace of its quickest call, which the load on the machine
    does not change. The survey also ends within the `seconds` that a time limit leaves it.
    """
    began, pace = now(), math.inf

    def draw(rows: int) -> Array:
        nonlocal pace
        before, draws = now(), function(rows)
        pace = min(pace, (now() - before) / rows)
        return draws

    def has_time(drawn: int) -> bool:
        return _GROWTH * drawn * pace < patience and _GROWTH * (now() - began) < seconds

    first = draw(_BLOCK).copy()
    wanted = min(power_below(_FIRST_NUMBERS / width), _FIRST_DRAWS, count)
    while len(first) < wanted and has_time(len(first)):
        first = np.vstack([first, draw(min(_GROWTH * len(first), wanted) - len(first))])
    scores, chunk = _directions(first), chunk_size(width)
    extremes, drawn = [_block_extremes(scores, first)], len(first)
    while drawn < count and has_time(drawn):
        end = min(_GROWTH * drawn, count)
        for start in range(drawn, end, chunk):
            extremes.append(_block_extremes(scores, draw(min(chunk, end - start))))
        drawn = end
    by_direction = np.concatenate(extremes, axis=1)
    return Survey(drawn, [_ladder(*each, first) for each in zip(scores, by_direction, strict=True)])


def _directions(first: Array) -> list[Score]:
    """Return the upper and lower tails of the values' total, and then those of the values."""
    centre, every = np.median(first, axis=0), np.arange(first.shape[1])
    weights = 1 / (first.std(axis=0) + _LEAST_DEVIATION * (1 + np.abs(centre)))
    groups = [(every, True)] * (len(every) > 1)
    groups += [(group, False) for group in np.array_split(every, min(len(every), _GROUPS))]
    return [
        Score(group, centre[group], sign * weights[group], is_sum)
        for group, is_sum in groups
        for sign in (1.0, -1.0)
    ]


def _block_extremes(scores: list[Score], draws: Array) -> Array:
    """Return for each score the draw that has the highest one in each block."""
    starts, draws = np.arange(0, len(draws), _BLOCK), np.asfortranarray(draws)
    places = []
    for upper in scores[::2]:
        if upper.is_sum:
            high = low = (draws @ upper.weights).reshape(-1, _BLOCK)
        elif len(upper.columns) == 1:  # standardising keeps the order of one value
            high = low = draws[:, upper.columns[0]].reshape(-1, _BLOCK)
        else:
            values = (draws[:, upper.columns] - upper.centre) * upper.weights
            high, low = (end.reshape(-1, _BLOCK) for end in (values.max(1), values.min(1)))
        places += [starts + high.argmax(axis=1), starts + low.argmin(axis=1)]
    return draws[np.array(places)]


def _ladder(score: Score, extremes: Array, first: Array) -> Ladder:
    """Take the far rungs from the blocks' extremes, and the near ones from the first draws."""
    far, near = score.of(extremes), score.of(first)
    far_ranks = _doubling(1, max(len(far) // 4, 1))
    near_ranks = _doubling(max(len(near) // (4 * _BLOCK), 1), len(near) // 2)
    draws = np.vstack(
        [extremes[np.argsort(-far)[far_ranks - 1]], first[np.argsort(-near)[near_ranks - 1]]]
    )
    negated, places = np.unique(-score.of(draws), return_index=True)
    blocks, common = ((each >= -negated[:, None]).mean(axis=1) for each in (far, near))
    rare = -np.log1p(-blocks.clip(max=0.5)) / _BLOCK
    probabilities = np.maximum.accumulate(np.where(blocks <= 0.5, rare, common))
    return Ladder(score, draws[places], -negated, probabilities)


def _doubling(first: int, last: int) -> Array:
    return first << np.arange(int(math.log2(last / first)) + 1)

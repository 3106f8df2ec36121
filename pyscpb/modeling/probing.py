"""A seeded search for a segment, within the bounds, whose midpoint lies above its chord."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyscpb.arrays import Array
from pyscpb.graph import Graph
from pyscpb.modeling.algebra import Algebra
from pyscpb.modeling.intervals import Interval

_SEGMENTS = 512
# The terms that fail alone are tried one by one against the rest, up to this many.
_MOST_SUSPECTS = 16
# An excess is real if it is far above the rounding of the values, and of numbers near 1 inside.
_RELATIVE_EXCESS = 1e-9
_ABSOLUTE_EXCESS = 1e-12
# Powers of ten: how far the points lie from a bound, and the share of a segment that is kept.
_DISTANCES = (-2.0, 4.0)
_SHARES = (-2.0, 0.0)


def counterexample(
    algebra: Algebra, terms: list[int], bounds: Callable[[int], Interval]
) -> int | None:
    """A term along whose variables the sum of all these nodes is seen not to be convex."""
    graph = algebra.graph(terms)
    rng = np.random.default_rng(0)
    features = {
        node: np.resize(algebra.space.pilot_values(node), _SEGMENTS)
        for node in graph.leaves("feature")
    }
    variables = graph.leaves("variable")
    starts, ends = _segments(rng, np.array([bounds(variable) for variable in variables]))

    def excesses(ends: Array) -> tuple[Array, Array]:
        points = (starts, (starts + ends) / 2, ends)
        return _excesses(graph, [dict(zip(variables, p, strict=True)) for p in points], features)

    with np.errstate(all="ignore"):
        excess, noise = excesses(ends)
        for suspect in np.flatnonzero((excess > noise).any(axis=1))[:_MOST_SUSPECTS]:
            own = np.isin(variables, algebra.graph([terms[suspect]]).leaves("variable"))
            alone = excesses(np.where(own[:, None], ends, starts))
            if (alone[0].sum(axis=0) > alone[1].sum(axis=0)).any():
                return terms[suspect]
        failing = excess.sum(axis=0) > noise.sum(axis=0)
    return terms[np.argmax(excess[:, np.argmax(failing)])] if failing.any() else None


def _segments(rng: np.random.Generator, bounds: Array) -> tuple[Array, Array]:
    """Long and short segments at many scales, with a row for each variable."""
    low, high = bounds[:, :1], bounds[:, 1:]
    reach = 10 ** rng.uniform(*_DISTANCES, _SEGMENTS)
    centre = np.clip(0.0, low, high)
    whole = np.isfinite(high - low) & (np.arange(_SEGMENTS) % 3 == 0)
    left = np.where(whole, low, np.maximum(low, centre - reach))
    right = np.where(whole, high, np.minimum(high, centre + reach))
    starts, ends = left + (right - left) * rng.random((2, *left.shape))
    return starts, starts + (ends - starts) * 10 ** rng.uniform(*_SHARES, _SEGMENTS)


def _excesses(
    graph: Graph, points: list[dict[int, Array]], features: dict[int, Array]
) -> tuple[Array, Array]:
    """For each term and segment, the midpoint's height above the chord, and its rounding error.

    A term that does not change adds no error, and one that is undefined gives NaN.
    """
    start, middle, end = (
        np.array(graph.evaluate({"variable": point, "feature": features})) for point in points
    )
    size = abs(start) + abs(middle) + abs(end)
    noise = _RELATIVE_EXCESS * size + _ABSOLUTE_EXCESS
    still = (start == middle) & (middle == end) & np.isfinite(middle)
    return np.where(still, 0.0, middle - (start + end) / 2), np.where(still, 0.0, noise)

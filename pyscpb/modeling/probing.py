"""A seeded search for a segment, within the bounds, whose midpoint lies above its chord."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.modeling.algebra import Algebra
from pyscpb.modeling.coefficients import Coefficient, Random
from pyscpb.modeling.variables import Domain
from pyscpb.stage.graph import Graph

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
    algebra: Algebra, terms: list[int], domain: Callable[[int], Domain]
) -> int | None:
    """A term along whose variables the sum of all these nodes is seen not to be convex."""
    graph = algebra.graph(terms)
    variables, space = graph.leaves("variable"), algebra.space

    def drawn(value: Coefficient) -> Array:
        """Its value in the scenario of each segment."""
        values = space.pilot_values(space.node(value)) if isinstance(value, Random) else [value]
        return np.resize(values, _SEGMENTS)

    features = {n: np.resize(space.pilot_values(n), _SEGMENTS) for n in graph.leaves("feature")}
    bounds = np.array([(drawn(d.lower), drawn(d.upper)) for d in map(domain, variables)])
    starts, ends = _segments(np.random.default_rng(0), bounds[:, 0], bounds[:, 1])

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


def _segments(rng: np.random.Generator, low: Array, high: Array) -> tuple[Array, Array]:
    """Long and short segments at many scales, with a row for each variable."""
    half_length = 10 ** rng.uniform(*_DISTANCES, _SEGMENTS)
    high = np.where(low <= high, high, np.nan)  # an infeasible scenario shows nothing
    centre = np.clip(0.0, low, high)
    end_to_end = np.isfinite(high - low) & (np.arange(_SEGMENTS) % 3 == 0)
    left = np.where(end_to_end, low, np.maximum(low, centre - half_length))
    right = np.where(end_to_end, high, np.minimum(high, centre + half_length))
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

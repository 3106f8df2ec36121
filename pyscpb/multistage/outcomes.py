"""The finite set of outcomes that stands for a stage's laws: all of them, or a sample."""

from __future__ import annotations

from itertools import product

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.multistage.graph.node import Node, Outcomes
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite

_MOST_LISTED = 256  # outcomes of finite noise that are used in full, however small the sample
_MOST_CROSSED = 8  # outcomes of finite sources, each of which gets the whole sample of the others
_MOST_CORNERS = 64
_MOST_TOURED = 1024


def outcomes_of(node: Node, count: int, rng: np.random.Generator, toured: bool = True) -> Outcomes:
    """Return every outcome if they are few, and otherwise an unbiased sample of about `count`."""
    noise, weights, is_exact = noise_of(node.noise.sampler, count, 1, rng)
    order = _tour(noise[0]) if toured else np.arange(len(weights))
    return Outcomes(node, noise[0][order], weights[order], is_exact)


def noise_of(
    sampler: Sampler,
    count: int,
    copies: int,
    rng: np.random.Generator,
    most_listed: int = _MOST_LISTED,
) -> tuple[Array, Array, bool]:
    """Return so many even samples, their common weights, and whether they are exact.

    Finite sources with few outcomes, such as an outage, are listed in full beside the sample.
    """
    total = sampler.scenario_count
    if total is not None and total <= max(count, most_listed):
        values, weights = sampler.enumerate()
        return np.broadcast_to(values, (copies, *values.shape)), weights, True
    spans, listed, combined = sampler.spans(), [], 1
    finite = [
        (source.probabilities.min(), k)
        for k, (source, _) in enumerate(spans)
        if isinstance(source, Finite)
    ]
    for _, k in sorted(finite):  # the rarest first
        source = spans[k][0]
        assert isinstance(source, Finite)
        if combined * len(source.values) <= _MOST_CROSSED:
            listed.append(k)
            combined *= len(source.values)
    drawn = [k for k in range(len(spans)) if k not in listed]
    (few, few_places), (rest, rest_places) = _part(sampler, listed), _part(sampler, drawn)
    values, weights = few.enumerate()
    noise = np.empty((copies, combined, count, sampler.size))
    noise[..., few_places] = values[:, None, :]
    noise[..., rest_places] = rest.draw(rng, copies * count).reshape(copies, 1, count, -1)
    return noise.reshape(copies, -1, sampler.size), np.repeat(weights / count, count), False


def _part(sampler: Sampler, chosen: list[int]) -> tuple[Sampler, Array]:
    spans = sampler.spans()
    places = indices([p for k in chosen for p in range(spans[k][1].start, spans[k][1].stop)])
    names = tuple(sampler.names[place] for place in places)
    return Sampler(tuple(spans[k][0] for k in chosen), names, sampler.design), places


def corners(node: Node, rng: np.random.Generator) -> Array:
    """Return corners of the noise's support. A value without an end there keeps a drawn one."""
    sampler = node.noise.sampler
    ends = np.array(sampler.ends())
    ends = np.where(np.isfinite(ends), ends, sampler.draw(rng, 1))
    if 2**sampler.size <= _MOST_CORNERS:
        sides = indices(list(product((0, 1), repeat=sampler.size)))
    else:
        sides = rng.integers(2, size=(_MOST_CORNERS, sampler.size))
        sides[0], sides[1] = 0, 1
    return np.unique(ends[sides, np.arange(sampler.size)], axis=0)


def _tour(points: Array) -> Array:
    """Return an order in which each point is near the one before, so that its solve is short."""
    spread = points.std(axis=0)
    scaled = points / np.where(spread > 0, spread, 1.0)
    if len(points) > _MOST_TOURED or points.shape[1] < 2:
        return np.argsort(scaled.sum(axis=1), kind="stable")
    order, visited = [int(scaled.sum(axis=1).argmin())], np.zeros(len(points))
    while len(order) < len(points):
        visited[order[-1]] = np.inf
        order.append(int((((scaled - scaled[order[-1]]) ** 2).sum(axis=1) + visited).argmin()))
    return indices(order)

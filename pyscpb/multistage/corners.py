"""The corners of bounded supports, at which a policy can fail though no draw would show it."""

from __future__ import annotations

from contextlib import suppress
from itertools import product

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import Error
from pyscpb.core.stage.affine import Affine
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.simulation import Failed, walk
from pyscpb.solvers.oracle import Failure

_MOST_CORNERS, _FEWEST_PATHS = 64, 8
# A corner itself has the probability 0, and a yield of exactly 0 may fail where no other does.
_INSIDE = 1e-6  # of the way from a corner to an ordinary draw


def corners(node: Node, rng: np.random.Generator) -> Array:
    """Return corners of the support of a node's noise. An unbounded side gets a drawn value.

    If there are many, some are chosen at random, beside those that tighten the node's rows most.
    """
    sampler = node.noise.sampler
    ends = np.array(sampler.ends())
    ends = np.where(np.isfinite(ends), ends, sampler.draw(rng, 1))
    if 2**sampler.size <= _MOST_CORNERS:
        sides = indices(list(product((0, 1), repeat=sampler.size)))
    else:
        sides = rng.integers(2, size=(_MOST_CORNERS, sampler.size))
        sides[0], sides[1], sides[2:4] = 0, 1, _tightest_sides(node, ends)
    return np.unique(ends[sides, np.arange(sampler.size)], axis=0)


def _tightest_sides(node: Node, ends: Array) -> Array:
    """Return the two corners that leave the least room: with equalities raised, and lowered."""
    stage, size = node.stage, ends.shape[1]
    noise = np.vstack([ends[0], np.where(np.eye(size, dtype=bool), ends[1], ends[0])])
    features = node.features_of(node.values_of(np.zeros(size + 1, dtype=int), noise))

    def rise(side: Affine) -> Array:
        at = np.broadcast_to(side.at(features), (size + 1, len(side)))
        at = np.where(np.isfinite(at), at, 0.0)
        return at[1:] - at[0]

    lower, upper = rise(stage.row_lower), rise(stage.row_upper)
    tightening = (lower - upper).sum(axis=1) + (rise(stage.lower) - rise(stage.upper)).sum(axis=1)
    of_equalities = np.where(lower == upper, lower, 0.0).sum(axis=1)
    return np.where(tightening != 0, tightening, [of_equalities, -of_equalities]) > 0


def failures_at_corners(
    graph: PolicyGraph, policy: MultistagePolicy, rng: np.random.Generator, deadline: Deadline
) -> list[Failed]:
    """Follow a policy along paths of corners, and return the stages that fail.

    Half of the paths keep to one corner in every period, which drives the states to their extremes.
    The others mix corners with ordinary draws.
    """
    found = {
        number: corners(node, rng)
        for number, node in enumerate(graph.nodes)
        if np.isfinite(node.noise.sampler.ends()).any()
    }
    if not found:
        return []
    half = max(*map(len, found.values()), _FEWEST_PATHS // 2)
    paths = graph.sampler.draw(rng, 2 * half)
    for node in graph.nodes:
        if node.recall.moves:  # the paths hold innovations, until all corners are in place
            paths[:, node.noise.places] = node.noise.sampler.draw(rng, len(paths))
    for number, own in found.items():
        places = graph.nodes[number].noise.places
        chosen = own[np.append(np.arange(half) % len(own), rng.integers(len(own), size=half))]
        drawn = paths[:, places]
        if graph.nodes[number].noise.sampler.scenario_count is None:
            chosen = chosen + _INSIDE * (drawn - chosen)
        is_corner = (np.arange(2 * half) < half) | (rng.random(2 * half) < 0.5)
        paths[:, places] = np.where(is_corner[:, None], chosen, drawn)
    with suppress(Error, Failure):  # such as a logarithm that is undefined at the very end
        return walk(graph, policy, graph.realised(paths), deadline).failures
    return []

"""Trial points that come from no forward pass: an earlier policy's, and opening states."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import Error
from pyscpb.multistage.cycle import opening_bounds
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.grid import Grid
from pyscpb.multistage.hindsight import Hindsight, trials_on_paths
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.sddp import Trials
from pyscpb.multistage.simulation import walk
from pyscpb.solvers.oracle import Failure

_LATER_PASSES = 3  # of a cycle, after which the states have spread


def visited_states(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    grid: Grid | None,
    count: int,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Trials:
    """Return the states on so many paths of a policy, as far as it can be followed."""
    with suppress(Error, Failure):
        found = walk(graph, policy, graph.sampler.draw(rng, count), deadline)
        for _ in range(_LATER_PASSES * graph.is_cyclic):
            paths = graph.continued(found.end.regimes, found.end.memory, rng)
            found = walk(graph, policy, paths, deadline, start=found.end)
        if len(whole := np.flatnonzero(np.isfinite(found.costs).all(axis=1))):
            return trials_on_paths(graph, grid, found.paths[whole], found.variables[whole])
    return []


def thinned(trials: Trials, most: int, rng: np.random.Generator | None = None) -> Trials:
    """Return about so many points of each stage: evenly spaced in their order, or else drawn."""
    found = []
    for stage in trials:
        each = max(most // max(len(stage), 1), 1)
        own = {k: points if rng is None else rng.permutation(points) for k, points in stage.items()}
        found.append({k: points[:: max(len(points) // each, 1)] for k, points in own.items()})
    return found


def opening_range(graph: PolicyGraph, hindsight: Hindsight) -> tuple[Array, Array] | None:
    """Return the range of the opening states that a training is to cover, if any is declared.

    It is that of the variables' bounds. Where one is missing, it reaches as far from the opening
    value as any state of a plan in hindsight is large.
    """
    if not graph.horizon.initial:
        return None
    opening, count = graph.opening, len(graph.horizon.initial)
    states = np.concatenate([graph.incoming(k) for k in range(len(graph.nodes))])
    sizes = np.abs(hindsight.plans[:, states[states < graph.written.columns]])
    reach = np.maximum(np.abs(opening), sizes.max(initial=1.0)) * (np.arange(len(opening)) < count)
    low, high = opening_bounds(graph)
    is_far = np.abs(np.array([low, high]) - opening) > 64 * reach
    return np.where(is_far[0], opening - reach, low), np.where(is_far[1], opening + reach, high)

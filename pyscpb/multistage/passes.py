"""A policy followed round a cycle, in which each path ends at random.

After each pass it goes on with the discount as its chance, so its plain total has the mean of the
discounted one. The cuts' cost to go is a control variate for that chance too.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.simulation import ControlDraws, Walk, walk


def pass_counts(graph: PolicyGraph, batches: int, size: int, rng: np.random.Generator) -> Array:
    """Draw how many passes each path takes. The geometric counts are stratified in each batch."""
    if not graph.is_cyclic:
        return np.ones(batches * size)
    strata = rng.permuted(np.tile(np.arange(size), (batches, 1)), axis=1)
    shares = (strata + 1 - rng.random(strata.shape)).ravel() / size
    return 1 + np.floor(np.log(shares) / np.log(graph.nodes[-1].discount))


def passes(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    paths: Array,
    counts: Array,
    deadline: Deadline,
    controls: ControlDraws | None,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Walk]]:
    """Yield the walk of each pass, with the paths that take it. Without a cycle there is one."""
    rows, found = np.arange(len(paths)), walk(graph, policy, paths, deadline, controls)
    for done in itertools.count(1) if graph.is_cyclic else ():
        discount, end = graph.nodes[-1].discount, found.end
        alive = np.flatnonzero(np.isfinite(found.costs).all(axis=1))
        goes_on = counts[rows[alive]] > done
        slopes = np.zeros(end.states.shape)
        if controls is not None and len(alive):
            values, slopes = _cost_to_go(graph, policy, found)
            if done == 1:
                error = _error_of_a_pass(policy, found, alive, discount * values)
                found.controls[alive] += error * (counts[alive] - graph.passes)
            found.controls[alive] += (goes_on - discount) * values
            if controls.with_penalties:
                closing = graph.nodes[-1].subproblem.state_columns
                found.penalties[np.ix_(alive, closing)] -= discount * slopes
        yield rows, found
        if not goes_on.any():
            return
        end, taken = end.of(goes_on), alive[goes_on]
        controls = controls and replace(controls, streams=[controls.streams[k] for k in taken])
        paths, rows = graph.continued(end.regimes, end.memory, rng), rows[taken]
        found = walk(graph, policy, paths, deadline, controls, start=end)
        if controls is not None and controls.with_penalties:
            found.penalties[:, graph.incoming(graph.first)] += slopes[goes_on]
    yield rows, found


def _error_of_a_pass(policy: MultistagePolicy, found: Walk, alive: Array, later: Array) -> float:
    """Return by how much a first pass, with the `later` cost to go, passes the cuts' forecast.

    That is large if the policy was trained on other distributions, and recurs in every pass.
    """
    root, totals = policy.costs_to_go[0][0], found.costs[alive].sum(axis=1) - found.controls[alive]
    forecast = root.at(np.zeros((1, 0)))[0] if root.is_bounded else np.nan
    return float(np.nan_to_num(np.mean(totals + later) - forecast, posinf=0.0, neginf=0.0))


def _cost_to_go(graph: PolicyGraph, policy: MultistagePolicy, found: Walk) -> tuple[Array, Array]:
    """Return the cuts' value and slopes where a pass ends. They are 0 if there are no cuts."""
    end = found.end
    values, slopes = np.zeros(len(end.states)), np.zeros(end.states.shape)
    regimes = policy.regimes(len(graph.nodes) - 1, end.regimes, end.memory)
    for regime in np.unique(regimes).tolist():
        if (cuts := policy.costs_to_go[graph.first][regime]).is_bounded:
            own = regimes == regime
            values[own], slopes[own] = cuts.at(end.states[own]), cuts.slopes_at(end.states[own])
    return values, slopes

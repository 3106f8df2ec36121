"""A bound by information relaxation, with gradient penalties (Brown and Smith, 2014).

A planner who sees the whole path pays for each state at the slope that the path's stage has in it,
less that slope's conditional mean. Any real policy pays nothing on average, so the planner's mean
cost is a lower bound. It is near the optimum if the slopes come from a good policy, and it holds
whatever they come from.

In a cycle, the planner buys each later pass's opening states, and sells its closing ones, at the
cuts' slopes. That relaxes the rows between the passes, and lowers the bound further.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.cycle import opening_bounds
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.simulation import Walk
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for


def regrets(
    graph: PolicyGraph, found: Walk, rows: Array, deadline: Deadline, is_later: bool = False
) -> Array:
    """Return for these paths of a walk how much less the penalised planner pays than the policy.

    That is +inf where the planner's problem is unbounded or has not been solved. If the pass
    `is_later` than a cycle's first, the planner may choose its opening states.
    """
    problem, whole = graph.problem, graph.whole.relaxed()
    penalties, plans = found.penalties[rows], found.variables[rows]
    features = np.hstack([problem.features.of(found.paths[rows], problem.sampler), penalties])
    prices = Affine.features(features.shape[1] - whole.columns + np.arange(whole.columns))
    is_priced = np.abs(penalties).any(axis=0)
    planner = replace(whole, cost=whole.cost.plus(prices.times(-1.0 * is_priced)))
    if is_later:
        planner, features = _with_free_openings(graph, planner, features, plans)
    # The kernel is made for many solves of a small LP, and these are a few of a large one.
    oracle = oracle_for(planner, deadline, replace(problem.tuning, kernel_work=sys.maxsize))
    costs = found.costs[rows].sum(axis=1) - (penalties * plans).sum(axis=1)
    least = np.full(len(rows), -np.inf)
    for row in np.flatnonzero(np.isfinite(costs)).tolist():
        deadline.check()
        with suppress(Failure):
            least[row] = oracle.solve(np.zeros(0), features[row]).value
    return np.where(np.isfinite(least), (costs - least).clip(min=0), np.inf)


def _with_free_openings(
    graph: PolicyGraph, planner: Stage, features: Array, plans: Array
) -> tuple[Stage, Array]:
    """Give the opening states their bounds. The levels among them stay at those of the `plans`."""
    columns, declared = graph.incoming(graph.first), len(graph.horizon.initial)
    order, (low, high) = np.arange(planner.columns), opening_bounds(graph)
    order[columns] = planner.columns + np.arange(len(columns))
    levels = Affine.features(features.shape[1] + np.arange(len(columns) - declared))
    lower = Affine.join(planner.lower, low[:declared], levels)[order]
    upper = Affine.join(planner.upper, high[:declared], levels)[order]
    features = np.hstack([features, plans[:, columns[declared:]]])
    return replace(planner, lower=lower, upper=upper), features

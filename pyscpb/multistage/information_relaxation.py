"""A bound by information relaxation, with gradient penalties (Brown and Smith, 2014).

A planner who sees the whole path pays for each state at the slope that the path's stage has in it,
less that slope's conditional mean. Any real policy pays nothing on average, so the planner's mean
cost is a lower bound. It is near the optimum if the slopes come from a good policy, and it holds
whatever they come from.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.simulation import Walk
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for


def regrets(graph: PolicyGraph, found: Walk, rows: Array, deadline: Deadline) -> Array:
    """Return for these paths of a walk how much less the penalised planner pays than the policy.

    That is +inf where the planner's problem is unbounded or has not been solved.
    """
    problem, whole = graph.problem, graph.whole.relaxed()
    penalties, plans = found.penalties[rows], found.variables[rows]
    features = np.hstack([problem.features.of(found.paths[rows], problem.sampler), penalties])
    prices = Affine.features(features.shape[1] - whole.columns + np.arange(whole.columns))
    is_priced = np.abs(penalties).any(axis=0)
    planner = replace(whole, cost=whole.cost.plus(prices.times(-1.0 * is_priced)))
    # The kernel is made for many solves of a small LP, and these are a few of a large one.
    oracle = oracle_for(planner, deadline, replace(problem.tuning, kernel_work=sys.maxsize))
    costs = found.costs[rows].sum(axis=1) - (penalties * plans).sum(axis=1)
    least = np.full(len(rows), -np.inf)
    for row in np.flatnonzero(np.isfinite(costs)).tolist():
        deadline.check()
        with suppress(Failure):
            least[row] = oracle.solve(np.zeros(0), features[row]).value
    return np.where(np.isfinite(least), (costs - least).clip(min=0), np.inf)

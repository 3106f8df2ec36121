"""A statistical lower bound on the optimum, from the cuts of independently sampled trees."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.seeds import Seed, generator
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.outcomes import sampled_outcomes
from pyscpb.multistage.sddp import SDDP, Trials
from pyscpb.multistage.tasks import Map, in_turn
from pyscpb.multistage.units.pricing import Decomposition
from pyscpb.statistics.intervals import margin_of
from pyscpb.uncertainty.proposal import Proposal

_FEWEST_TREES = 3  # that give a bound, if time runs out


def bound_of_fresh_tree(
    graph: PolicyGraph,
    deadline: Deadline,
    seed: Seed,
    size: int,
    trials: Trials,
    costs_to_go: list[list[CostToGo]],
    state_bound: float,
    paths: int,
    proposals: list[Proposal],
    decomposition: Decomposition | None,
    keeps_integers: bool,
) -> float:
    """Sample a new tree, and return a lower bound on its optimum.

    Each node gets `size` outcomes. SDDP makes one backward pass at the states `trials`, and then
    about `paths` forward paths. `costs_to_go` holds the feasibility cuts that it starts from,
    and any `decomposition` makes its cuts first.
    """
    rng = generator(seed)
    outcomes = sampled_outcomes(graph, size, rng, proposals, deadline)
    method = SDDP(graph, outcomes, None, rng)
    method.costs_to_go, method.state_bound, method.deadline = (
        [list(each) for each in costs_to_go],
        state_bound,
        deadline,
    )
    method.keeps_integers = keeps_integers
    if decomposition is not None:
        method.start_from(*decomposition.lower_model(outcomes, deadline, in_turn))
    method.sweep(trials)
    for _ in range(4 if paths else 0):
        method.iterate(max(paths // 4, 1))
    return method.bound if method.has_valid_cuts else -math.inf


def sampled_bound(
    method: SDDP,
    decomposition: Decomposition | None,
    proposals: list[Proposal],
    seed: Seed,
    size: int,
    points: int,
    alpha: float,
    trees: int,
    run: Map,
    deadline: Deadline,
) -> tuple[float, float]:
    """Return the mean lower bound of independently sampled trees, and its margin.

    The optimum of a sampled tree is too low on average (Shapiro, 2003), and so is any bound on it.
    The mean less the margin thus bounds the true optimum, with the error probability `alpha`.

    Up to `trees` trees are solved. Each has `size` outcomes at a node, and gets its first cuts at
    up to `points` of each stage's trial points in `method`. With no points, only the units of the
    `decomposition` are solved.
    """
    costs_to_go = [
        [each.without_optimality_cuts() for each in stage] for stage in method.costs_to_go
    ]
    shared = (
        size,
        method.trials(points) if points else [{}],
        costs_to_go,
        method.state_bound,
        min(max(points // 4, 4), 32) if points else 0,
        proposals,
        decomposition,
        method.keeps_integers,
    )
    tasks, bounds = [((*seed, k), *shared) for k in range(trees)], []
    with suppress(Expired):
        for bound in run(bound_of_fresh_tree, method.graph, deadline, tasks):
            bounds.append(bound)
    if len(bounds) < _FEWEST_TREES:
        raise Expired
    found = np.array(bounds)
    if not np.isfinite(found).all():
        return -math.inf, 0.0
    return float(found.mean()), margin_of(found, 0.0, len(found), alpha)

"""The certificate's two sides: a policy's cost on the true laws, and a bound on the optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.outcomes import outcomes_of
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.sddp import SDDP, Map, Trials
from pyscpb.multistage.simulation import Failed, Walk, walk
from pyscpb.statistics.intervals import Summary, exact_summary, margin_of, summarise

BATCHES, TREES = 10, 8
_FEWEST_TREES = 3  # that give a bound, if time runs out
_CELLS_AT_ONCE = 2_000_000  # paths times the numbers on each


@dataclass(frozen=True)
class Costs:
    """A value for each path: its total cost, the same less its control variate, and its figures."""

    plain: Array
    controlled: Array
    figures: Array
    failures: list[Failed]

    @staticmethod
    def join(parts: Sequence[Costs]) -> Costs:
        arrays = (
            np.concatenate([getattr(each, name) for each in parts])
            for name in ("plain", "controlled", "figures")
        )
        plain, controlled, figures = arrays
        return Costs(
            plain, controlled, figures, [failed for each in parts for failed in each.failures]
        )


@dataclass(frozen=True)
class Assessment:
    """`weights` are those of the paths if all were listed, and None if they come in batches."""

    policy: MultistagePolicy
    objective: Summary
    costs: Costs
    weights: Array | None = None


def summary_of(values: Array, weights: Array | None, confidence: float) -> Summary:
    """Summarise a value for each path. Paths without `weights` come in batches."""
    values = np.where(np.isfinite(values), values, np.inf)
    if weights is not None:
        return exact_summary(values, weights)
    return summarise(values.reshape(BATCHES, -1), confidence)


def figures_of(graph: PolicyGraph, found: Walk, indicators: Indicators) -> Array:
    """Return the indicators of each path, in the user's units."""
    own, duals = graph.written.columns, np.zeros((len(found.paths), 0))
    if found.duals.size:
        rows = graph.written.rows
        is_own = np.arange(graph.whole.rows) < graph.whole.rows - (graph.whole.columns - own)
        is_own &= graph.row_sources < rows
        duals = np.zeros((len(found.paths), rows))
        np.add.at(duals.T, graph.row_sources[is_own], found.duals[:, is_own].T)
        duals *= graph.problem.sign * graph.dual_units
        duals[:, sorted(graph.problem.second_labels.negated)] *= -1
    variables = found.variables[:, :own] * graph.units[:own]
    return indicators.at(np.hstack([variables, found.paths, duals])) + 0.0


def costs_on(
    graph: PolicyGraph,
    deadline: Deadline,
    policy: MultistagePolicy,
    paths: Array | tuple[Seed, int],
    indicators: Indicators,
    controlled: bool,
    most_figures: int | None,
) -> Costs:
    """Follow the policy along given paths, or along so many that are drawn with a seed."""
    rng = None
    if isinstance(paths, tuple):
        rng = generator(paths[0])
        paths = graph.problem.sampler.draw(rng, paths[1])
    size = power_below(max(_CELLS_AT_ONCE // (graph.whole.columns + paths.shape[1]), 1))
    size, parts = min(size, 256) if controlled else size, []
    for first in range(0, len(paths), size):
        found = walk(
            graph, policy, paths[first : first + size], deadline, rng if controlled else None
        )
        figures = figures_of(graph, found, indicators)
        kept = None if most_figures is None else max(most_figures - first, 0)
        plain = found.costs.sum(axis=1)
        with np.errstate(invalid="ignore"):
            parts.append(Costs(plain, plain - found.controls, figures[:kept], found.failures))
    return Costs.join(parts)


def assess(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    seed: Seed,
    size: int,
    confidence: float,
    indicators: Indicators,
    run: Map,
    deadline: Deadline,
    controlled: bool = True,
) -> Assessment:
    """Simulate independent batches of `size` paths.

    The control variate is, in each stage, the value seen less an estimate of its conditional mean.
    """
    tasks = [(policy, ((*seed, k), size), indicators, controlled, 128) for k in range(BATCHES)]
    costs = Costs.join(list(run(costs_on, graph, deadline, tasks)))
    values = costs.controlled if np.isfinite(costs.controlled).all() else costs.plain
    return Assessment(policy, summary_of(values, None, confidence), costs)


def assess_on_paths(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    paths: Array,
    weights: Array,
    indicators: Indicators,
    run: Map,
    deadline: Deadline,
) -> Assessment:
    count = min(max(int(len(paths) * graph.size / 500_000), 1), 16)
    tasks = [(policy, part, indicators, False, None) for part in np.array_split(paths, count)]
    costs = Costs.join(list(run(costs_on, graph, deadline, tasks)))
    return Assessment(
        policy, exact_summary(costs.plain, weights / weights.sum()), costs, weights / weights.sum()
    )


def bound_of_fresh_tree(
    graph: PolicyGraph,
    deadline: Deadline,
    seed: Seed,
    size: int,
    trials: Trials,
    costs_to_go: list[list[CostToGo]],
    state_bound: float,
    paths: int,
) -> float:
    """Return a bound on a newly sampled tree's optimum, from cuts at the trained states."""
    rng = generator(seed)
    method = SDDP(graph, [outcomes_of(node, size, rng) for node in graph.nodes], None, rng)
    method.costs_to_go, method.state_bound, method.deadline = (
        [list(each) for each in costs_to_go],
        state_bound,
        deadline,
    )
    method.sweep(trials)
    for _ in range(4):
        method.iterate(max(paths // 4, 1))
    return method.bound


def sampled_bound(
    method: SDDP,
    seed: Seed,
    size: int,
    points: int,
    risk: float,
    trees: int,
    run: Map,
    deadline: Deadline,
) -> tuple[float, float]:
    """Return the mean bound of independent trees, and its margin at the chance `risk` of an error.

    The optimum of a sampled tree is too low on average (Shapiro, 2003), and so is any bound on it.
    """
    costs_to_go = [
        [each.without_optimality_cuts() for each in stage] for stage in method.costs_to_go
    ]
    shared = (
        size,
        method.trials(points),
        costs_to_go,
        method.state_bound,
        min(max(points // 4, 4), 32),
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
    return float(found.mean()), margin_of(found, 0.0, len(found), risk)

"""The first cuts of a cyclic policy graph, which has no last stage to begin from.

They are those of a single pass. If no pass costs less than L, whatever its opening states, all
later ones cost at least L γ / (1 − γ), and the cuts are raised by that. Each sweep then shrinks the
error of this floor by the discount γ (Shapiro and Ding, 2020).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import NOTHING
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.sddp import SDDP, Trials
from pyscpb.solvers.deterministic import solve_deterministic

_FEWEST_STEPS, _MOST_STEPS = 3, 16  # of Kelley's method, in the search for L
_PATHS = 4  # from each of its points
_LEVEL_RANGE = 16.0  # times the largest level among the trial points


def begin_cycle(method: SDDP, trials: Trials, single: SDDP) -> None:
    """Give `method` its first cuts. `single` is a new SDDP on `single_pass` of its graph."""
    graph, first = method.graph, method.graph.first
    single.state_bound, single.deadline = method.state_bound, method.deadline
    single.costs_to_go[:-1] = [list(stage) for stage in method.costs_to_go[:-1]]
    points = np.vstack([graph.opening[None], *trials[first].values()])
    regimes = np.arange(len(single.costs_to_go[first]))
    everywhere = dict.fromkeys(regimes.tolist(), points)
    single.sweep([everywhere if k == first else own for k, own in enumerate(trials)])
    for step in range(_MOST_STEPS):
        box = _box(graph, single.state_bound, points)
        values, lowest = zip(
            *(_least(each, *box, method.deadline) for each in single.costs_to_go[first]),
            strict=True,
        )
        is_inside = np.abs(lowest).max(initial=0.0) < 0.99 * single.state_bound
        if step == _MOST_STEPS - 1 or (step >= _FEWEST_STEPS and is_inside):
            break
        starts = regimes.repeat(_PATHS), np.repeat(lowest, _PATHS, axis=0)
        single.sweep(single.trials_of(single.forward(single.outcomes, *starts, first)))
    floor = min(values) * (graph.passes - 1)
    method.costs_to_go[:-1] = [
        [each.raised(floor) for each in own] for own in single.costs_to_go[:-1]
    ]
    method.state_bound, method.has_valid_cuts = single.state_bound, single.has_valid_cuts
    method.solves += single.solves


def single_pass(graph: PolicyGraph) -> PolicyGraph:
    """Return the graph in which nothing follows the last node."""
    last = replace(graph.nodes[-1], child=len(graph.nodes))
    return replace(graph, nodes=(*graph.nodes[:-1], last))


def sweeps_to_settle(graph: PolicyGraph, share: float) -> int:
    """Return after how many sweeps only this share of the floor's error is left."""
    return math.ceil(math.log(share) / math.log(max(graph.nodes[-1].discount, share)))


def opening_bounds(graph: PolicyGraph) -> tuple[Array, Array]:
    """Return the bounds of the opening states. Those of levels are infinite."""
    columns, written = graph.incoming(graph.first), graph.written
    own = columns[columns < written.columns]
    endless = np.full(len(columns) - len(own), np.inf)
    return np.append(written.lower.base[own], -endless), np.append(written.upper.base[own], endless)


def _box(graph: PolicyGraph, state_bound: float, points: Array) -> tuple[Array, Array]:
    """Return a finite range for every state that a pass can begin with."""
    low, high = opening_bounds(graph)
    low, high = low.clip(-state_bound, graph.opening), high.clip(graph.opening, state_bound)
    levels = graph.nodes[graph.first].recall.inputs
    own = points[:, levels]
    reach = _LEVEL_RANGE * np.maximum(own.std(axis=0), 0.01 * np.abs(own).max(axis=0))
    low[levels], high[levels] = own.min(axis=0) - reach, own.max(axis=0) + reach
    logs = [k for move in graph.memory.moves if move.step.log for k in move.series]
    is_positive = np.isin(graph.nodes[graph.first].recall.series, logs)
    low[levels] = np.where(
        is_positive, np.maximum(low[levels], own.min(axis=0) / _LEVEL_RANGE), low[levels]
    )
    return low, high


def _least(
    cost_to_go: CostToGo, low: Array, high: Array, deadline: Deadline
) -> tuple[float, Array]:
    """Return the least of the cuts in a box, and where it lies."""
    matrix, limits = cost_to_go.rows
    stage = NOTHING.with_variables(
        np.append(0 * low, 1.0), np.append(low, -np.inf), np.append(high, np.inf)
    )
    stage = stage.with_rows(Entries.of(matrix), np.full(len(limits), -np.inf), limits)
    found = solve_deterministic(stage, deadline)
    return found.value, found.point[:-1] if math.isfinite(found.value) else low

"""The solves of one stage in a pass of SDDP, as tasks for any number of threads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Deadline
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.lagrangian import lagrangian_cuts
from pyscpb.multistage.large_sample import LargeSample
from pyscpb.multistage.stage_solver import StageSolutions, solve_node

Map = Callable[[Callable[..., Any], PolicyGraph, Deadline, list[tuple[Any, ...]]], Iterable[Any]]

_TASK_WORK = 40_000  # in the units of `Stage.size`; a smaller task is not worth a thread


def in_turn(
    task: Callable[..., Any],
    graph: PolicyGraph,
    deadline: Deadline,
    arguments: list[tuple[Any, ...]],
) -> list[Any]:
    """Run the tasks one after another in this thread. It is the serial `Map`."""
    return [task(graph, deadline, *each) for each in arguments]


def task_spans(solves: int, size: float, together: int = 1) -> list[slice]:
    """Split so many solves of a stage of this size into tasks, in runs of `together`."""
    shares, runs = solves * size / _TASK_WORK, solves // together
    count = min(2 if 2 <= shares < 32 else power_below(max(shares / 8, 1)), runs)
    ends = (runs * k // count * together for k in range(count + 1))
    return [slice(*each) for each in pairwise(ends)]


def solve_outcomes(
    graph: PolicyGraph,
    deadline: Deadline,
    number: int,
    costs_to_go: Sequence[CostToGo],
    state_bound: float,
    states: Array,
    features: Array,
    regimes: Array,
    large: LargeSample | None = None,
    together: int = 1,
    is_lagrangian: bool = False,
    is_whole: bool = False,
) -> Array:
    """Solve the relaxation of node `number` for each row of states, features and regimes.

    The features of autoregressions are the undisturbed ones, which the states then move.

    A row of the answer has the value, whether the artificial state bound binds, the slopes in the
    incoming states, and the outgoing states. With a `large` sample, each run of `together` rows is
    the small sample at one state, and all its rows get the large sample's mean value and slopes.
    If the cut `is_lagrangian`, they are raised above the relaxation's.
    """
    node = graph.nodes[number]
    undisturbed, (features, _) = features, node.drift.applied(features, states)
    found = solve_node(
        node,
        costs_to_go,
        regimes,
        states,
        features,
        state_bound,
        deadline,
        resume=True,
        is_whole=is_whole,
    )
    if large is None:
        values, slopes = (
            found.values,
            found.slopes + node.drift.slopes(found.duals, states, features),
        )
    else:
        values, slopes = large_sample_means(node, large, together, found, states, undisturbed)
    if is_lagrangian and not found.is_held.any():
        posed = costs_to_go, regimes, states, features, state_bound
        values, slopes = lagrangian_cuts(graph, number, *posed, (values, slopes), deadline)
    outgoing = found.variables[:, node.subproblem.states]
    return np.column_stack([values, found.is_held, slopes, outgoing])


def planes_of(node: Node, duals: Array, states: Array, undisturbed: Array) -> tuple[Array, Array]:
    """Return the features that the noise moves, undisturbed, and the value's slopes in those."""
    assert node.sensitivity is not None
    own, scales = node.sensitivity.features, node.drift.applied(undisturbed, states)[1]
    return undisturbed[:, own], node.sensitivity.gradients(duals, states) * scales[:, own]


def large_sample_means(
    node: Node,
    large: LargeSample,
    together: int,
    found: StageSolutions,
    states: Array,
    undisturbed: Array,
) -> tuple[Array, Array]:
    """Return for each row the mean value and slopes of its run. A run that fails keeps its own."""
    values, slopes, sensitivity = found.values.copy(), found.slopes.copy(), node.sensitivity
    assert sensitivity is not None
    rows = np.isfinite(values).reshape(-1, together).all(axis=1).repeat(together)
    duals, states, moved = found.duals[rows], states[rows], undisturbed[rows]
    points, gradients = planes_of(node, duals, states, moved)
    shape = (-1, together, len(sensitivity.features))
    chances, steps = large.cells(
        points.reshape(shape), values[rows].reshape(shape[:2]), gradients.reshape(shape)
    )
    steps = steps.reshape(gradients.shape)
    moved[:, sensitivity.features] += steps
    by_levels = node.drift.slopes(duals, states, node.drift.applied(moved, states)[0])
    at_means = np.column_stack(
        [
            values[rows] + (gradients * steps).sum(axis=1),
            slopes[rows] + sensitivity.slope_changes(duals, steps) + by_levels,
        ]
    )
    means = np.einsum("so,sok->sk", chances, at_means.reshape(*chances.shape, at_means.shape[1]))
    values[rows], slopes[rows] = means[:, 0].repeat(together), means[:, 1:].repeat(together, axis=0)
    return values, slopes

"""Trial points that come from no forward pass: an earlier policy's, and opening states."""

from __future__ import annotations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.multistage.cycle import opening_bounds
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.grid import Grid
from pyscpb.multistage.hindsight import Hindsight, trials_on_paths
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.sddp import Trials, distinct_rows
from pyscpb.multistage.simulation import walk

_SPANNED = 0.8  # of a state's range, and of the stages


def earlier_points(graph: PolicyGraph, policy: MultistagePolicy, grid: Grid | None) -> Trials:
    """Return the states at which a saved policy's cuts were made, within their present ranges.

    The cells of a grid share their points.
    """
    trials: Trials = [{} for _ in graph.nodes]
    for number, stage in list(enumerate(policy.costs_to_go[: len(graph.nodes)]))[1:]:
        low, high = (end[graph.incoming(number)] for end in graph.column_ranges)
        then, now = (1 if g is None else len(g.centres[number - 1]) for g in (policy.grid, grid))
        for regime, first in enumerate(range(0, len(stage), then)):
            own = [each.made_at for each in stage[first : first + then] if each.made_at is not None]
            if sum(map(len, own)):
                trials[number][regime * now] = distinct_rows(np.vstack(own).clip(low, high))
    return trials


def on_all_paths(graph: PolicyGraph, policy: MultistagePolicy, deadline: Deadline) -> Trials:
    """Return the states of a policy on every path of a listed tree that it does not fail on."""
    found = walk(graph, policy, graph.all_scenarios().features, deadline)
    is_whole = np.isfinite(found.costs).all(axis=1)
    return trials_on_paths(graph, None, found.paths[is_whole], found.variables[is_whole])


def filled_in(graph: PolicyGraph, trials: Trials, count: int) -> Trials:
    """With a single state, add so many evenly spaced points across the range of all stages.

    A plan's states lie at a few kinks of the cost to go, and leave out whole facets.
    """
    own = {k: np.vstack([*stage.values()]) for k, stage in enumerate(trials) if stage}
    own = {k: points for k, points in own.items() if points.shape[1]}
    if graph.most_states != 1 or not graph.is_compiled or not own:
        return trials
    units = {k: graph.units[graph.incoming(k)] for k in own}
    seen = np.vstack([points * units[k] for k, points in own.items()])
    spaced, found = seen.min() + np.ptp(seen) * (np.arange(count)[:, None] + 0.5) / count, [*trials]
    for k in own:
        between = (spaced / units[k]).clip(*(end[graph.incoming(k)] for end in graph.column_ranges))
        found[k] = {
            regime: distinct_rows(np.vstack([points, between]))
            for regime, points in trials[k].items()
        }
    return found


def span_a_lone_state(graph: PolicyGraph, trials: Trials) -> bool:
    """Tell whether there is one state, and most stages have points all across its range."""
    if graph.most_states != 1 or not graph.is_compiled:
        return False
    spans = []
    for number, stage in enumerate(trials):
        if stage and (points := np.vstack([*stage.values()])).shape[1] == 1:
            low, high = (end[graph.incoming(number)[0]] for end in graph.column_ranges)
            spans.append(np.ptp(points) >= _SPANNED * (high - low))
    return sum(spans) > _SPANNED * len(spans)


def joined(one: Trials, other: Trials) -> Trials:
    """Return the points of both."""
    return [
        {
            regime: distinct_rows(np.vstack([each[regime] for each in pair if regime in each]))
            for regime in sorted({*pair[0], *pair[1]})
        }
        for pair in zip(one, other, strict=True)
    ]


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

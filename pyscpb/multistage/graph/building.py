"""The policy graph of a model over all periods.

A node begins whenever random values are revealed, so periods without any join the one before. The
*first* node holds what is decided before any random value, and may be empty. No node sees a later
one's values, which is nonanticipativity.

With initial states or a cycle, a *root* comes before the first node, and only fixes the opening
states. In a cycle, the last node hands copies of the closing states to the first.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.check import TOLERANCE, floors_for
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import with_smooth_costs_apart
from pyscpb.multistage.graph.lattice import lattice_of
from pyscpb.multistage.graph.memory import Levels, memory_of
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.graph.policy_graph import PolicyGraph, source_name
from pyscpb.multistage.graph.repetition import cyclic, require_initial_states
from pyscpb.multistage.graph.running_sums import with_running_sums
from pyscpb.multistage.graph.safeguards import Safeguards, tightened
from pyscpb.multistage.graph.splitting import Subproblem, split, with_copies
from pyscpb.multistage.graph.timing import Timing, timing_of
from pyscpb.recourse import checking
from pyscpb.reformulation.big_m import Range, has_large_switches
from pyscpb.reformulation.problem import Horizon, Problem
from pyscpb.reformulation.scaling import scaled
from pyscpb.uncertainty.features import Features
from pyscpb.uncertainty.sampler import Sampler


def policy_graph_of(
    horizon: Horizon,
    also_at: Sequence[int] = (),
    sums_big_ms: bool = False,
    timing: Timing | None = None,
) -> PolicyGraph:
    """Build the policy graph of a model over all periods.

    A node begins wherever random values are revealed, and at the decision epochs `also_at`.
    `sums_big_ms` is passed to `with_running_sums`. With the `timing` of another graph of the same
    model, the two have the same nodes and states, even if some value is certain in this one.
    """
    repeats = horizon.discount is not None
    horizon, first = cyclic(horizon) if repeats else horizon, int(repeats or bool(horizon.initial))
    problem, sampler = horizon.problem, horizon.problem.sampler
    timing = timing or timing_of(horizon, with_smooth_costs_apart(problem.second))
    written, units, factors, is_doubtful = _scaled(problem)
    written = with_smooth_costs_apart(written)
    if repeats:
        require_initial_states(horizon, written, timing)
    inside = [epoch for epoch in also_at if 0 < epoch < 2 * len(horizon.periods)]
    starts = np.union1d([0, *inside], timing.values).astype(int)
    count = first + len(starts)

    def stages_at(epochs: Array) -> Array:
        return starts.searchsorted(epochs, "right") - 1

    value_stages = stages_at(timing.values) + first * (timing.values > 0)
    memory = memory_of(sampler, written, timing.origins)
    levels = Levels.of(memory, sampler, value_stages, bool(first))
    summed = with_running_sums(
        written, stages_at(horizon.epochs), stages_at(timing.features), levels.places, sums_big_ms
    )
    loose, scales = levels.added_to(summed.whole), np.append(factors[:-1], 1 / units)
    units = np.hstack([units, 1 / scales[summed.sums], levels.units])
    names = [each.name for each in problem.second_labels.variables]
    names += [f"the sum in {source_name(problem.second_labels, k)}" for k in summed.sums]
    names += levels.names(memory, sampler)
    stages = np.append(summed.stages + first, levels.stages)
    kept_until = np.append(summed.stages + first, levels.kept_until)
    opening = indices([each.column for each in horizon.initial])
    stages[opening], values = 0, np.array([each.value for each in horizon.initial]) / units[opening]
    row_units = levels.units[len(levels.opening) :]
    if repeats:
        opened = np.append(opening, summed.whole.columns + np.arange(len(levels.opening)))
        closing = indices([each.closing for each in horizon.initial])
        closing = np.append(closing, summed.whole.columns + levels.closing)
        loose = with_copies(loose, closing, units[closing] / units[opened])
        units, row_units = (np.append(each, units[opened]) for each in (units, row_units))
        names += [names[column] for column in closing]
        stages = np.append(stages, np.full(len(closing), count - 1))
        kept_until = np.append(kept_until, np.full(len(closing), count))

    def subproblems_of(whole: Stage) -> list[Subproblem]:
        feature_stages, whole = stages_at(timing.features) + first, _fixed(whole, opening, values)
        return list(split(whole, stages, feature_stages, count, kept_until, first))

    subproblems = subproblems_of(loose)
    needed = [np.unique(timing.origins[subproblem.features].indices) for subproblem in subproblems]
    last_use = np.zeros(sampler.size, dtype=int)
    for number, own in enumerate(needed):
        last_use[own] = number
    lattice = list(lattice_of(sampler, value_stages, last_use, count))
    whole, ranges = tightened(loose, problem, [transitions for transitions, _ in lattice])
    is_doubtful |= has_large_switches(whole, whole.integers)
    floors = floors_for(np.append(scales[summed.source], 1 / row_units))
    exact = np.append(whole.integers, summed.drowned)
    safeguards = list(_safeguards(subproblems, exact, floors, ranges, is_doubtful))
    if whole is not loose:
        subproblems = subproblems_of(whole)
    nodes: list[Node] = []
    for number, (subproblem, (transitions, noise)) in enumerate(
        zip(subproblems, lattice, strict=True)
    ):
        reads = indices(
            np.unique(np.concatenate([needed[number], transitions.places, noise.places]))
        )
        features, order = _features_of(problem, reads, subproblem.features)
        incoming = subproblems[number - 1].state_columns if number else indices()
        moves = [move for move in memory.moves if value_stages[move.step.places[0]] == number]
        nodes.append(
            Node(
                subproblem,
                number + 1,
                int(starts[max(number - first, 0)]),
                reads,
                timing.constants[reads],
                transitions,
                noise,
                features,
                order,
                Sampler(names=tuple(sampler.names[value] for value in reads)),
                problem.tuning,
                safeguards[number],
                levels.recall(memory, moves, incoming - summed.whole.columns),
            )
        )
    if horizon.discount is not None:
        nodes[-1] = replace(nodes[-1], child=first, discount=horizon.discount)
    return PolicyGraph(
        horizon,
        timing,
        _fixed(whole, opening, values),
        tuple(nodes),
        units,
        factors[:-1] / factors[-1],
        float(1 / factors[-1]),
        tuple(names),
        np.append(summed.source, np.full(len(row_units), -1)),
        written,
        memory,
        summed.whole.rows - len(summed.sums),
        first,
    )


def _fixed(whole: Stage, columns: Array, values: Array) -> Stage:
    """Return the model in which bounds hold these columns at these values."""
    if not len(columns):
        return whole
    lower, upper = whole.lower.base.copy(), whole.upper.base.copy()
    lower[columns] = upper[columns] = values
    return replace(
        whole, lower=replace(whole.lower, base=lower), upper=replace(whole.upper, base=upper)
    )


def _safeguards(
    subproblems: list[Subproblem], exact: Array, floors: Array, ranges: Range, is_doubtful: bool
) -> Iterator[Safeguards]:
    """Give each subproblem its part of the whole model's floors and of the features' ranges."""
    incoming = indices()
    for each in subproblems:
        own_floors = np.append(floors[each.rows], np.full(len(each.passing), TOLERANCE))
        own_ranges = ranges[0][each.features], ranges[1][each.features]
        own_exact = np.flatnonzero(np.isin(np.append(incoming, each.columns), exact))
        yield Safeguards(each.stage, own_floors, own_exact, own_ranges, is_doubtful)
        incoming = each.state_columns


def _scaled(problem: Problem) -> tuple[Stage, Array, Array, bool]:
    found = scaled(problem)
    whole = found.problem.second
    constant = Affine(whole.constant.base + found.moved_constant, whole.constant.slope)
    doubtful = checking.is_doubtful(found.problem)
    return replace(whole, constant=constant), found.units, found.factors, doubtful


def _features_of(problem: Problem, reads: Array, wanted: Array) -> tuple[Features, Array]:
    """Return the features that a stage needs as functions of the values that it reads."""
    features, size = problem.features, problem.sampler.size
    curvatures = [
        each
        for each in features.curvatures
        if ((wanted >= each.start) & (wanted < each.start + each.order**2)).any()
    ]
    for each in curvatures:
        wanted_too = np.append(each.matrix.slope.indices, each.start + np.arange(each.order**2))
        reads = np.union1d(reads, wanted_too)
    numbered = indices(np.union1d(reads, wanted))
    place = {old: new for new, old in enumerate(numbered.tolist())}
    chosen = [k for k, old in enumerate(features.places) if old in place]
    graph = Graph.extract(features.graph.nodes, [features.graph.outputs[k] for k in chosen])
    local = Features(
        int((numbered >= size).sum()),
        graph.renumbered("random", place),
        tuple(place[features.places[k]] for k in chosen),
        tuple(
            replace(each, matrix=each.matrix.with_features(numbered), start=place[each.start])
            for each in curvatures
        ),
    )
    return local, numbered.searchsorted(wanted)

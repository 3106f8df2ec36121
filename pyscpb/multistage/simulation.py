"""A policy followed along paths, stage by stage, so that no decision sees a later value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import ModelError, UnboundedError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.terms import cost_terms
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.outcomes import noise_of
from pyscpb.multistage.policy import OFF_THE_TREE, MultistagePolicy, branches_of
from pyscpb.uncertainty.proposal import Proposal

CONTROL_DRAWS = 16  # for each path and stage, to estimate the conditional mean
_FAILURES_KEPT = 4  # of each stage


@dataclass(frozen=True)
class Failed:
    """A stage that was infeasible at these states, when it read these values after this memory."""

    number: int
    regime: int
    states: Array
    values: Array
    memory: Array


@dataclass(frozen=True)
class Position:
    """Where some paths stand as they arrive at node `number`, with a row for each."""

    number: int
    regimes: Array  # of the chains
    states: Array
    memory: Array

    @staticmethod
    def at_the_start(graph: PolicyGraph, count: int) -> Position:
        memory = np.tile(graph.memory.opening, (count, 1))
        return Position(0, np.zeros(count, dtype=int), np.zeros((count, 0)), memory)

    def of(self, rows: Array) -> Position:
        return Position(self.number, self.regimes[rows], self.states[rows], self.memory[rows])


@dataclass
class Walk:
    """The simulation of a policy, with a row for each path.

    From a stage that fails on, a path's costs are +inf and the rest is NaN.
    """

    paths: Array  # with the labels of chains filled in
    costs: Array  # by stage
    variables: Array  # of the whole model
    duals: Array
    branches: Array  # of the lattice, by stage
    controls: Array  # their mean is 0; NaN where one is not defined
    penalties: Array  # for each column, the control variate's slope in it, if that is asked for
    end: Position  # of the paths that have not failed
    failures: list[Failed] = field(default_factory=list)


@dataclass(frozen=True)
class ControlDraws:
    """What the control variate is drawn from: each path's stream, and each node's proposal."""

    streams: Sequence[np.random.Generator]
    proposals: Sequence[Proposal]
    with_penalties: bool = False
    count: int = CONTROL_DRAWS


def walk(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    paths: Array,
    deadline: Deadline,
    controls: ControlDraws | None = None,
    with_duals: bool = False,
    stages: int | None = None,
    start: Position | None = None,
) -> Walk:
    """Follow a policy along `paths`, each a row of all random values, for the first `stages`.

    With `controls`, they get a control variate. They may `start` at a later node.
    """
    count, whole = len(paths), graph.whole
    start = start or Position.at_the_start(graph, count)
    found = Walk(
        paths.copy(),
        np.full((count, len(graph.nodes)), np.inf),
        np.full((count, whole.columns), np.nan),
        np.full((count, whole.rows * with_duals), np.nan),
        np.zeros((count, len(graph.nodes)), dtype=int),
        np.zeros(count),
        np.zeros((count, whole.columns * bool(controls and controls.with_penalties))),
        start,
    )
    alive, places = np.arange(count), np.full(count, OFF_THE_TREE if start.number else 0)
    regimes, states, memory = start.regimes, start.states, start.memory
    found.costs[:, : start.number], found.variables[:, graph.incoming(start.number)] = 0.0, states
    for number, node in list(enumerate(graph.nodes))[start.number : stages]:
        deadline.check()
        transitions, subproblem = node.transitions, node.subproblem
        cells = np.ix_(alive, transitions.places)
        branches = branches_of(graph, number, regimes, found.paths[cells])
        found.branches[alive, number] = branches
        found.paths[cells] = np.where(
            np.isnan(found.paths[cells]), transitions.values[branches], found.paths[cells]
        )
        values, of_chains = found.paths[np.ix_(alive, node.reads)], transitions.leads_to[branches]
        features, later_memory = node.features_of(values), node.memory_after(values, memory)
        later = policy.regimes(number, of_chains, later_memory)
        places = (
            policy.tree[number].find(places, values, later)
            if policy.tree
            else 0 * places + OFF_THE_TREE
        )
        variables, seen = np.zeros((len(alive), node.stage.variables)), np.zeros(len(alive))
        slopes = np.zeros(states.shape)
        if len(
            rows := np.flatnonzero(
                (places == OFF_THE_TREE) | (with_duals and bool(policy.costs_to_go))
            )
        ):
            if not policy.costs_to_go:
                raise ModelError(
                    f"The values of {graph.when(number)} are not on the scenario tree that this "
                    "policy was solved for."
                )
            first, same = _first_of_each(np.column_stack([later, states, features])[rows])
            asked = rows[first]
            solved = policy.solve(
                graph, number, later[asked], states[asked], features[asked], deadline
            )
            variables[rows], seen[rows] = solved.variables[same, :-1], solved.values[same]
            slopes[rows] = solved.slopes[same]
            if with_duals:
                found.duals[np.ix_(alive[rows], subproblem.rows)] = solved.duals[
                    same, : len(subproblem.rows)
                ]
        if len(rows := np.flatnonzero(places != OFF_THE_TREE)):
            variables[rows], seen[rows] = policy.tree[number].variables[places[rows]], 0.0
        rows, relaxed = np.flatnonzero(np.isfinite(seen)), seen.copy()
        variables[rows], solved_again = policy.checked(
            node, later[rows], states[rows], features[rows], variables[rows], deadline
        )
        for place, solution in solved_again.items():
            row = rows[place]
            if policy.costs_to_go:
                places[row] = OFF_THE_TREE
            if not np.isfinite(solution.value):
                seen[row] = solution.value
            elif with_duals and policy.costs_to_go:
                found.duals[alive[row], subproblem.rows] = solution.duals[: len(subproblem.rows)]
        if (seen == -np.inf).any():
            shown = node.names.show(values[seen.argmin()])
            raise UnboundedError(
                f"The objective improves without limit in {graph.when(number)} when {shown}."
            )
        if controls is not None and number > graph.first:
            own = np.column_stack([np.where(np.isfinite(seen), relaxed, seen), slopes])
            if len(node.stage.integers):
                posed = later, states, features, deadline
                solved = policy.solve(graph, number, *posed, True, controls.with_penalties)
                own = np.column_stack([solved.values, solved.slopes])
            streams = [controls.streams[k] for k in alive.tolist()]
            arrived = regimes, states, memory, replace(controls, streams=streams)
            means, failures = _conditional_means(graph, policy, number, *arrived, deadline)
            found.failures += failures
            with np.errstate(invalid="ignore"):
                found.controls[alive] += own[:, 0] - means[:, 0]
                if controls.with_penalties:
                    found.penalties[np.ix_(alive, graph.incoming(number))] += (own - means)[:, 1:]
        is_feasible = np.isfinite(seen)
        for row in np.flatnonzero(~is_feasible)[:_FAILURES_KEPT].tolist():
            found.failures.append(
                Failed(number, int(regimes[row]), states[row], values[row], memory[row])
            )
        columns = np.hstack([states, variables])[is_feasible]
        alive, variables = alive[is_feasible], variables[is_feasible]
        found.costs[alive, number] = cost_terms(node.stage, columns, features[is_feasible]).sum(
            axis=1
        )
        found.variables[np.ix_(alive, subproblem.columns)] = variables[:, : len(subproblem.columns)]
        regimes, places = of_chains[is_feasible], places[is_feasible]
        states, memory = variables[:, subproblem.states], later_memory[is_feasible]
        found.end = Position(node.child, regimes, states, memory)
        if not len(alive):
            break
    return found


def first_decision(
    graph: PolicyGraph, policy: MultistagePolicy, deadline: Deadline
) -> dict[str, float]:
    """Return what a policy decides before any random value, in the user's units."""
    values = walk(
        graph, policy, graph.timing.constants[None], deadline, stages=graph.first + 1
    ).variables[0]
    variables = graph.problem.second_labels.own
    return {
        variables[k].name: float(values[k] * graph.units[k]) + 0.0 for k in first_columns(graph)
    }


def first_columns(graph: PolicyGraph) -> list[int]:
    """Return the columns of the user's variables that are decided at the start."""
    count = len(graph.problem.second_labels.own)
    return [k for k in graph.nodes[graph.first].subproblem.columns.tolist() if k < count]


def _first_of_each(rows: Array) -> tuple[Array, Array]:
    """Return the first of each group of equal rows, and the group of each row."""
    if not rows.shape[1]:
        return np.zeros(min(len(rows), 1), dtype=int), np.zeros(len(rows), dtype=int)
    keys = np.ascontiguousarray(rows, dtype=float).view(f"V{8 * rows.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _conditional_means(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    number: int,
    regimes: Array,
    states: Array,
    memory: Array,
    draws: ControlDraws,
    deadline: Deadline,
) -> tuple[Array, list[Failed]]:
    """Estimate without bias the mean value of a stage, with its cost to go, at each path's states.

    The value comes first in each row, and its slopes follow. A draw with which the stage is
    infeasible shows that the policy can fail.
    """
    node, proposal = graph.nodes[number], draws.proposals[number]
    # The paths of one batch share a design, and other batches stay independent of them.
    drawn = [
        noise_of(node.noise.sampler, draws.count, len(list(own)), rng, proposal, 2 * draws.count)
        for rng, own in groupby(draws.streams)
    ]
    noise, weights = (np.concatenate([each[k] for each in drawn]) for k in (0, 1))
    moves = node.transitions.chances[regimes].tocoo()
    path, branch = (np.repeat(each, weights.shape[1]) for each in (moves.row, moves.col))
    values = node.values_of(
        branch, noise[moves.row].reshape(len(path), noise.shape[2]), memory[path]
    )
    asked = same = np.arange(len(path))
    if drawn[0][2]:  # all paths have the same outcomes, so those with equal states share solves
        outcome = branch * weights.shape[1] + asked % weights.shape[1]
        pairs = outcome * len(states) + _first_of_each(np.hstack([states, memory]))[1][path]
        _, asked, same = np.unique(pairs, return_index=True, return_inverse=True)
    later_memory = node.memory_after(values[asked], memory[path[asked]])
    later = policy.regimes(number, node.transitions.leads_to[branch[asked]], later_memory)
    posed = later, states[path[asked]], node.features_of(values[asked]), deadline
    # Where a slope is not unique, it must be chosen as on the path, or the penalty has a bias.
    solved = policy.solve(graph, number, *posed, for_values=True, each_alone=draws.with_penalties)
    seen = np.column_stack([solved.values, solved.slopes][: 1 + draws.with_penalties])[same]
    failures = [
        Failed(number, int(regimes[path[k]]), states[path[k]], values[k], memory[path[k]])
        for k in np.flatnonzero(seen[:, 0] == np.inf)[:_FAILURES_KEPT]
    ]
    # Importance weights need not sum to 1. Taken from the cuts' own value, that adds no noise.
    expected, earlier = (
        np.zeros((len(regimes), seen.shape[1])),
        policy.regimes(number - 1, regimes, memory),
    )
    for regime in np.unique(earlier).tolist() if proposal else ():
        if (cuts := policy.costs_to_go[number][regime]).is_bounded:
            own = states[earlier == regime]
            both = np.column_stack([cuts.at(own), cuts.slopes_at(own)])
            expected[earlier == regime] = both[:, : seen.shape[1]]
    chances = (moves.data[:, None] * weights[moves.row]).ravel()
    with np.errstate(invalid="ignore"):
        deviations = chances * (seen - expected[path]).T
    means = np.column_stack([np.bincount(path, each, len(regimes)) for each in deviations])
    return expected + means, failures


def figures_of(graph: PolicyGraph, found: Walk, indicators: Indicators) -> Array:
    """Return the indicators of each path, in the user's units."""
    own, duals = graph.written.columns, np.zeros((len(found.paths), 0))
    if found.duals.size:
        rows = graph.written.rows
        is_own = np.arange(graph.whole.rows) < graph.model_rows
        is_own &= graph.row_sources < rows
        duals = np.zeros((len(found.paths), rows))
        np.add.at(duals.T, graph.row_sources[is_own], found.duals[:, is_own].T)
        duals *= graph.problem.sign * graph.dual_units
        duals[:, sorted(graph.problem.second_labels.negated)] *= -1
    variables = found.variables[:, :own] * graph.units[:own]
    return indicators.at(np.hstack([variables, found.paths, duals])) + 0.0

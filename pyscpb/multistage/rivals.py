"""Two ways to do without a policy: planning anew for the conditional mean, and hindsight."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import cost_terms
from pyscpb.multistage.evaluation import PathPolicy
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.graph.splitting import split
from pyscpb.multistage.policy import branches_of
from pyscpb.reformulation.extremes import at_inputs, in_scenario
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.select import oracle_for
from pyscpb.statistics.evaluator import Draw, Followed
from pyscpb.uncertainty.means import means

_DRAWS, _DRAWS_OF_A_PROCESS = 4096, 512  # for a mean that has no formula, and for a log process's


@dataclass(frozen=True, eq=False)
class Foresight(PathPolicy):
    """The planner who knows each whole path."""

    def follow(
        self, model: PolicyGraph, deadline: Deadline, scenarios: Array, draw: Draw | None = None
    ) -> Followed:
        paths = with_labels(model, scenarios)[0]
        features = model.problem.features.of(paths, model.sampler)
        return Followed(
            _optima(model, model.whole, np.zeros((len(paths), 0)), features, deadline)[0], []
        )


@dataclass(frozen=True, eq=False)
class Replanning(PathPolicy):
    """The planner who solves all that is left in each stage, with later values at their means.

    Those are the means given what has been seen. Only the stage's own decisions are carried out.
    """

    def follow(
        self, model: PolicyGraph, deadline: Deadline, scenarios: Array, draw: Draw | None = None
    ) -> Followed:
        return Followed(replanned(model, scenarios, deadline)[0], [])


def replanned(
    graph: PolicyGraph, paths: Array, deadline: Deadline, stages: int | None = None
) -> tuple[Array, Array]:
    """Return the cost of planning anew on each path, or +inf, and the whole model's columns."""
    (paths, regimes), problem, forecaster = (
        with_labels(graph, paths),
        graph.problem,
        _Forecaster(graph),
    )
    plans, costs = np.zeros((len(paths), graph.whole.columns)), np.zeros(len(paths))
    is_left = np.ones(graph.whole.columns, dtype=int)
    for number, node in enumerate(graph.nodes[:stages]):
        rows, own = np.flatnonzero(np.isfinite(costs)), node.subproblem.columns
        if len(own) and len(rows):
            is_later = (graph.timing.features >= node.epoch) | (number <= graph.first)
            past, rest = split(graph.whole, is_left, 1 * is_later, 2, is_left)
            expected = forecaster.expected(number, paths[rows], regimes[rows, number])
            features = problem.features.of(expected, problem.sampler)[:, rest.features]
            inputs = plans[np.ix_(rows, past.state_columns)]
            values, variables = _optima(graph, rest.stage, inputs, features, deadline)
            plans[np.ix_(rows, own)] = variables[:, rest.columns.searchsorted(own)]
            costs[rows[~np.isfinite(values)]] = np.inf
        is_left[own] = 0
        columns = plans[:, np.append(graph.incoming(number), graph.variable_columns(number))]
        costs += cost_terms(node.stage, columns, node.features_of(paths[:, node.reads])).sum(axis=1)
    return costs, plans


def with_labels(graph: PolicyGraph, paths: Array) -> tuple[Array, Array]:
    """Return the paths with their chains' labels filled in, and the regime after each node."""
    paths, regimes = paths.copy(), np.zeros((len(paths), len(graph.nodes) + 1), dtype=int)
    for number, node in enumerate(graph.nodes):
        seen = paths[:, node.transitions.places]
        branches = branches_of(graph, number, regimes[:, number], seen)
        paths[:, node.transitions.places] = np.where(
            np.isnan(seen), node.transitions.values[branches], seen
        )
        regimes[:, number + 1] = node.transitions.leads_to[branches]
    return paths, regimes[:, 1:]


class _Forecaster:
    """Finds the conditional means of a graph's later random values."""

    def __init__(self, graph: PolicyGraph) -> None:
        self._graph, rng = graph, np.random.default_rng(0)
        self._noise, self._innovations = np.zeros(graph.sampler.size), {}
        for node in graph.nodes:
            sampler, places = node.noise.sampler, node.noise.places
            drawn = sampler.draw(rng, _DRAWS, "sobol")
            for source, span in sampler.spans():
                exact = means(source)
                self._noise[places[span]] = np.where(
                    np.isnan(exact), drawn[:, span].mean(axis=0), exact
                )
            for move in node.recall.moves:
                own = drawn[
                    :_DRAWS_OF_A_PROCESS,
                    places.argsort()[np.sort(places).searchsorted(move.step.places)],
                ]
                self._innovations[move] = rng.permutation(
                    own - own.mean(axis=0) + self._noise[move.step.places]
                )
        # For each regime after a node, the means of what the later branches set.
        self._branches = [np.zeros((1, graph.sampler.size))]
        for node in graph.nodes[:0:-1]:
            transitions, later = node.transitions, self._branches[0]
            by_branch = later[transitions.leads_to]
            by_branch[:, transitions.places] = transitions.values
            self._branches.insert(0, transitions.chances @ by_branch)

    def expected(self, number: int, paths: Array, regimes: Array) -> Array:
        """Return the paths with every value after node `number` at its conditional mean."""
        graph, epoch = self._graph, self._graph.nodes[number].epoch
        found = np.where(
            graph.timing.values <= epoch, paths, self._noise + self._branches[number][regimes]
        )
        memory = np.array([graph.memory_on(path, epoch) for path in paths]).reshape(len(paths), -1)
        spread = np.zeros((_DRAWS_OF_A_PROCESS, memory.shape[1]))  # of z, about its mean
        for move in graph.memory.moves:
            step = move.step
            if graph.timing.values[step.places[0]] > epoch:
                memory[:, move.series] = values = step.values(
                    self._noise[step.places], memory[:, move.series]
                )
                own = (
                    spread[:, move.series] @ step.coefficient.T
                    + self._innovations[move]
                    - self._noise[step.places]
                )
                spread[:, move.series] = own
                found[:, step.places] = values * (np.exp(own).mean(axis=0) if step.log else 1.0)
        return found


def _optima(
    graph: PolicyGraph, stage: Stage, inputs: Array, features: Array, deadline: Deadline
) -> tuple[Array, Array]:
    """Return the optimum and its variables for each row of inputs and features."""
    rows, same = np.unique(np.hstack([inputs, features]), axis=0, return_inverse=True)
    values, variables = np.empty(len(rows)), np.zeros((len(rows), stage.variables))
    tuning = replace(graph.problem.tuning, kernel_work=sys.maxsize)
    is_plain = not len(stage.integers) and not graph.nodes[0].safeguards.is_doubtful
    oracle = oracle_for(stage, deadline, tuning) if is_plain else None
    for row, (own_inputs, own) in enumerate(zip(*np.hsplit(rows, [stage.inputs]), strict=True)):
        deadline.check()
        if oracle is not None:
            solution = oracle.solve(own_inputs, own)
            values[row], point = solution.value, solution.variables
        else:
            optimum = solve_deterministic(
                at_inputs(in_scenario(stage, own), own_inputs), deadline, tuning
            )
            values[row], point = optimum.value, optimum.point
        if np.isfinite(values[row]):
            variables[row] = point
    return values[same.ravel()], variables[same.ravel()]

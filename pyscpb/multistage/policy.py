"""A multistage policy: the rule that decides each stage from what has been seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.cuts import NO_GROUP, CutPool
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import ModelError
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.grid import Grid
from pyscpb.multistage.stage_solver import StageSolutions, solve_node, solver_of
from pyscpb.solvers.oracle import Solution

OFF_THE_TREE, _NO_PARENT = -1, -2
_IMPOSSIBLE = 1e-12  # added to the distance of a branch that cannot follow the regime


@dataclass(frozen=True, eq=False)
class Level:
    """One stage of a scenario tree that was solved whole: its nodes, each with its decision.

    `parents` has each node's place in the level before.
    """

    parents: Array
    values: Array  # the random values that the stage reads
    variables: Array
    # For a tree that was saved under other distributions: from what a path reads, and the regime
    # that it leads to, to a row like those of `values`.
    translate: Callable[[Array, Array], Array] | None = None

    @cached_property
    def _places(self) -> dict[bytes, int]:
        return {key: place for place, key in enumerate(_keys(self.parents, self.values))}

    def without(self, dropped: Array) -> Level:
        """Return the level in which no path finds these nodes."""
        return replace(self, parents=np.where(dropped, _NO_PARENT, self.parents))

    def find(self, parents: Array, values: Array, regimes: Array) -> Array:
        """Return the place in this level of each path, or `OFF_THE_TREE`."""
        values = values if self.translate is None else self.translate(values, regimes)
        return indices([self._places.get(key, OFF_THE_TREE) for key in _keys(parents, values)])


def _keys(parents: Array, values: Array) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([parents, values]) + 0.0]


@dataclass(frozen=True, eq=False)
class MultistagePolicy:
    """Looks a decision up in its solved `tree`, or else solves the stage under its cuts.

    `costs_to_go[n][regime]` is the cost-to-go function from node n on. A policy may lack the tree
    or the cuts. `state_bound` is the artificial bound on the states.
    """

    costs_to_go: Sequence[Sequence[CostToGo]]
    state_bound: float
    tree: Sequence[Level] = ()
    grid: Grid | None = None
    fineness: int = 1  # how many times its first size the training's sample had
    planes: int = 0  # how many chosen outcomes of its large samples were solved

    def regimes(self, number: int, of_chains: Array, memory: Array) -> Array:
        """Return the regimes of the cuts after node `number`, given those of the chains."""
        if self.grid is None or number < 0:
            return of_chains
        return self.grid.regimes(number, of_chains, memory)

    def cost_to_go(self, node: Node, regime: int) -> CostToGo:
        """Return the cuts under which a node is solved. A policy that is only a tree has none."""
        if not self.costs_to_go:
            return CostToGo.unknown(len(node.subproblem.states))
        return self.costs_to_go[node.child][regime]

    def solve(
        self,
        graph: PolicyGraph,
        number: int,
        regimes: Array,
        states: Array,
        features: Array,
        deadline: Deadline,
        for_values: bool = False,
        each_alone: bool = False,
    ) -> StageSolutions:
        """Solve node `number` for each path, at its regime, incoming states and features.

        With `for_values`, only the LP relaxation's values are wanted, and its slopes may depend on
        the other paths unless they are solved `each_alone`. Otherwise the solutions are decisions
        once they have been through `checked`.
        """
        node = graph.nodes[number]
        safeguards, is_whole = node.safeguards, len(node.stage.integers) > 0 and not for_values
        cuts = self.costs_to_go[node.child] if self.costs_to_go else [self.cost_to_go(node, 0)]

        def solved(rows: Array | slice, as_written: bool) -> StageSolutions:
            posed = regimes[rows], states[rows], features[rows], self.state_bound, deadline
            return solve_node(
                node,
                cuts,
                *posed,
                resume=for_values and not each_alone,
                is_whole=is_whole,
                as_written=as_written,
            )

        answers = solved(slice(None), as_written=False)
        # The big-Ms were tightened for the declared distributions and for good earlier decisions.
        if safeguards.written is not node.stage:
            is_unforeseen = safeguards.is_beyond_range(features) | (answers.values == np.inf)
            if len(rows := np.flatnonzero(is_unforeseen)):
                answers.put_rows(rows, solved(rows, as_written=True))
        return answers

    def checked(
        self,
        node: Node,
        regimes: Array,
        states: Array,
        features: Array,
        variables: Array,
        deadline: Deadline,
    ) -> tuple[Array, dict[int, Solution]]:
        """Check each path's decision against the user's rows, and solve again where it fails.

        Return the decisions, and by path the new solutions. One whose value is not finite leaves
        its path without a decision. It does not matter whether the tree or a solver gave the first.
        """
        own, passing = len(node.subproblem.columns), node.subproblem.passing
        variables[:, own:] = states[:, passing]
        variables, holds = node.safeguards.check.at_many(variables, states, features)
        known: dict[bytes, Solution] = {}
        solved_again = {}
        for row in np.flatnonzero(~holds).tolist():
            path = int(regimes[row]), states[row], features[row], variables[row]
            if (key := np.hstack(path).tobytes()) not in known:
                known[key] = self._repaired(node, *path, deadline)
            solved_again[row] = found = known[key]
            if math.isfinite(found.value):
                variables[row, :own] = found.variables[:own]
        return variables, solved_again

    def _repaired(
        self,
        node: Node,
        regime: int,
        states: Array,
        features: Array,
        variables: Array,
        deadline: Deadline,
    ) -> Solution:
        cost_to_go = self.cost_to_go(node, regime)
        solver = solver_of(node, cost_to_go, as_written=True)
        posed = states, features, self.state_bound, deadline
        if not self.costs_to_go:  # the later nodes of the tree count on the same outgoing states
            passed, each = variables[node.subproblem.states], np.eye(len(node.subproblem.states))
            groups = np.full(2 * len(passed), NO_GROUP)
            pins = CutPool(np.vstack([each, -each]), np.append(passed, -passed), groups)
            found = solver.solve_carefully(replace(cost_to_go, feasibility=pins), *posed)
            if found.value < math.inf:
                return found
        return solver.solve_carefully(cost_to_go, *posed)


def branches_of(graph: PolicyGraph, number: int, regimes: Array, seen_values: Array) -> Array:
    """Return the transition of node `number` that is nearest to each row of observed values.

    A NaN there is not known, and nor is a regime of -1.
    """
    transitions = graph.nodes[number].transitions
    found = np.zeros(len(regimes), dtype=int)
    if len(transitions.leads_to) == 1:
        return found
    is_label = graph.is_label[transitions.places]
    spread = np.where(is_label, 1e-6, np.ptp(transitions.values, axis=0))
    spread[spread == 0] = 1.0
    # Values that are exactly those of a branch need no search.
    exact = {row.tobytes(): branch for branch, row in enumerate(transitions.values + 0.0)}
    found = indices([exact.get(row.tobytes(), -1) for row in seen_values + 0.0])
    rest = np.flatnonzero((found < 0) | (len(exact) < len(transitions.values)))
    if not len(rest):
        return found
    seen, inverse = np.unique(
        np.column_stack([regimes, np.nan_to_num(seen_values, nan=np.inf)])[rest],
        axis=0,
        return_inverse=True,
    )
    nearest, chances = [], transitions.chances
    for regime, *values in seen:
        known = np.isfinite(values)
        distances = (((transitions.values - values) / spread)[:, known] ** 2).sum(axis=1)
        own = slice(chances.indptr[int(regime)], chances.indptr[int(regime) + 1])
        is_possible = np.full(len(distances), regime < 0)
        is_possible[chances.indices[own]] = chances.data[own] > 0
        distances += _IMPOSSIBLE * ~is_possible
        best = np.flatnonzero(distances == distances.min())
        if (
            len(set(transitions.leads_to[best])) > 1
            and (np.ptp(transitions.values[best], axis=0)[known] == 0).all()
        ):
            names = [graph.problem.sampler.names[k] for k in transitions.places[~known]]
            raise ModelError(
                f"The values of {graph.when(number)} fit several states, whose futures differ. "
                f"Also give the number of the state, from 0, as {' and '.join(names)}."
            )
        # Midway between two states, the lower values win, whatever the order of the states.
        nearest.append(min(best, key=lambda branch: transitions.values[branch, ~is_label].tolist()))
    found[rest] = indices(nearest)[inverse.ravel()]
    return found

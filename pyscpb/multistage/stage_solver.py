"""The solve of one stage with the cuts on its cost to go, for many states and outcomes.

A state that has no bound is held within a *reach*, since the first cuts may leave the stage
unbounded. An answer in which the reach has a price bounds nothing.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Node
from pyscpb.solvers.lazy_rows import LazyRowSolver

FIRST_STATE_BOUND = 2.0**13  # a few hundred times a typical scaled variable
_WIDER = (2.0**8, 2.0**16)  # tried in turn where the rows force a state beyond the reach
_AT_THE_BOUND, _PRICED = 0.99, 1e-9


@dataclass(frozen=True)
class StageSolutions:
    """A row for each solve. A value is +inf if the stage is infeasible, and -inf if unbounded."""

    values: Array  # with the cost to go
    slopes: Array  # in the incoming states
    variables: Array  # θ is the last
    duals: Array
    is_held: Array  # back by the reach


class StageSolver:
    def __init__(self, node: Node) -> None:
        stage, self._states = node.stage, node.subproblem.states
        own = self._states[self._states < len(node.subproblem.columns)]
        above = own[~(stage.upper.base[own] < FIRST_STATE_BOUND)]
        below = own[~(stage.lower.base[own] > -FIRST_STATE_BOUND)]
        self._open, self._rows = np.append(above, below), stage.rows
        each, state_bound = np.arange(len(self._open)), stage.inputs
        stage = stage.with_more_inputs(1).with_variables(np.ones(1), -np.inf, np.inf)
        signs = np.where(each < len(above), 1.0, -1.0)
        entries = Entries.join(
            [
                Entries.fixed(each, stage.inputs + self._open, signs),
                Entries.fixed(each, state_bound, -1.0),
            ]
        )
        stage = stage.with_rows(entries, np.full(len(each), -np.inf), np.zeros(len(each)))
        columns = np.append(self._states, stage.variables - 1)
        self._solver = LazyRowSolver(stage, columns, node.tuning)

    def solve(
        self,
        cost_to_go: CostToGo,
        states: Array,
        features: Array,
        state_bound: float,
        resume: bool,
        deadline: Deadline,
    ) -> StageSolutions:
        """Solve the relaxation. Without `resume`, no answer depends on another."""
        inputs = np.column_stack([states, np.full(len(states), state_bound)])
        found = self._solver.solve(*cost_to_go.rows, inputs, features, resume, deadline)
        values, slopes, variables, duals = (
            found.values,
            found.subgradients,
            found.variables,
            found.duals,
        )
        assert not (slopes is None or variables is None or duals is None)
        for factor in _WIDER if len(self._open) else ():
            if not len(rows := np.flatnonzero(values == np.inf)):
                break
            inputs[rows, -1] = state_bound * factor
            again = self._solver.solve(
                *cost_to_go.rows, inputs[rows], features[rows], resume, deadline
            )
            values[rows], slopes[rows] = again.values, again.subgradients
            variables[rows], duals[rows] = again.variables, again.duals
        farthest = np.abs(variables[:, self._open]).max(axis=1, initial=0.0)
        is_held = (slopes[:, -1] < -_PRICED) & (farthest > _AT_THE_BOUND * inputs[:, -1])
        return StageSolutions(values, slopes[:, :-1], variables, duals[:, : self._rows], is_held)

    def in_whole_numbers(
        self,
        relaxed: StageSolutions,
        cost_to_go: CostToGo,
        states: Array,
        features: Array,
        state_bound: float,
        deadline: Deadline,
    ) -> StageSolutions:
        """Return the answers with every integer variable whole. They have no duals."""
        integers = self._solver.stage.integers
        values, variables = relaxed.values.copy(), relaxed.variables.copy()
        fractions = np.abs(variables[:, integers] - variables[:, integers].round()).max(axis=1)
        if len(rows := np.flatnonzero(np.isfinite(values) & (fractions > _PRICED))):
            farthest = np.abs(variables[rows][:, self._open]).max(axis=1, initial=0.0)
            inputs = np.column_stack([states[rows], np.maximum(state_bound, 2 * farthest)])
            values[rows], variables[rows] = self._solver.solve_whole(
                *cost_to_go.rows, inputs, features[rows], deadline
            )
        variables[:, integers] = variables[:, integers].round()
        return replace(relaxed, values=values, variables=variables, duals=relaxed.duals * np.nan)


_SOLVERS: WeakKeyDictionary[Node, StageSolver] = WeakKeyDictionary()
_SHARING = threading.Lock()


def solver_of(node: Node) -> StageSolver:
    with _SHARING:
        if node not in _SOLVERS:
            _SOLVERS[node] = StageSolver(node)
        return _SOLVERS[node]

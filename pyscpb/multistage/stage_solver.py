"""The solve of one stage under the cuts on its cost-to-go θ, for many states and outcomes.

The first cuts may leave a stage unbounded, so a state without a bound gets an *artificial state
bound*. A solution in which that bound has a nonzero dual gives no valid cut.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Node
from pyscpb.reformulation.forms import extensive_form
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.branching import BranchingTogether
from pyscpb.solvers.oracle import Batch, ExtraRows, Oracle
from pyscpb.solvers.select import oracle_for, oracle_type

FIRST_STATE_BOUND = 2.0**13  # a few hundred times a typical scaled variable
_WIDER = (2.0**8, 2.0**16)  # tried in turn where the rows force a state beyond its bound
_AT_THE_BOUND = 0.99  # the share of the artificial bound from which a state is at it
_NONZERO = 1e-9  # of a dual, or of an integer's distance from a whole number
# States on the edge of the feasible set are off by a solver's tolerance, so a stage that seems
# infeasible is tried again with this much slack.
_LENIENT = 1e-6


@dataclass(frozen=True)
class StageSolutions:
    """The solutions of a stage, with a row for each solve.

    A value is +inf if the stage is infeasible, and -inf if it is unbounded.
    """

    values: Array  # with the cost-to-go
    slopes: Array  # in the incoming states
    variables: Array  # θ is the last
    duals: Array
    is_held: Array  # back by the artificial state bound


class StageSolver:
    """Solves a node's subproblem with θ as a further variable. Threads may share one solver.

    The artificial state bound is a further input, so that its dual is a part of the subgradient.
    """

    def __init__(self, node: Node) -> None:
        stage, states = node.stage, node.subproblem.states
        own = states[states < len(node.subproblem.columns)]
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
        self._stage = stage.with_rows(entries, np.full(len(each), -np.inf), np.zeros(len(each)))
        self._relaxed, self._tuning = self._stage.relaxed(), node.tuning
        self._cut_columns = np.append(states, stage.variables - 1)
        self._by_thread = threading.local()

    def solve(
        self,
        cost_to_go: CostToGo,
        states: Array,
        features: Array,
        state_bound: float,
        resume: bool,
        deadline: Deadline,
    ) -> StageSolutions:
        """Solve the LP relaxation for each row of `states` and `features`.

        With `resume`, each solve is warm-started from the last. Otherwise none depends on another.
        """
        cuts = ExtraRows(self._cut_columns, *cost_to_go.rows)
        inputs = np.column_stack([states, np.full(len(states), state_bound)])
        found = self._relaxation(cuts, inputs, features, resume, deadline)
        for factor in _WIDER if len(self._open) else ():
            if not len(rows := np.flatnonzero(found.values == np.inf)):
                break
            inputs[rows, -1] = state_bound * factor
            again = self._relaxation(cuts, inputs[rows], features[rows], resume, deadline)
            found.put_rows(rows, again)
        slopes, variables, duals = found.subgradients, found.variables, found.duals
        assert not (slopes is None or variables is None or duals is None)
        farthest = np.abs(variables[:, self._open]).max(axis=1, initial=0.0)
        is_held = (slopes[:, -1] < -_NONZERO) & (farthest > _AT_THE_BOUND * inputs[:, -1])
        return StageSolutions(
            found.values, slopes[:, :-1], variables, duals[:, : self._rows], is_held
        )

    def in_whole_numbers(
        self,
        relaxed: StageSolutions,
        cost_to_go: CostToGo,
        states: Array,
        features: Array,
        state_bound: float,
        deadline: Deadline,
    ) -> StageSolutions:
        """Return the solutions with every integer variable whole. They have no duals."""
        integers, cuts = self._stage.integers, ExtraRows(self._cut_columns, *cost_to_go.rows)
        values, variables = relaxed.values.copy(), relaxed.variables.copy()
        fractions = np.abs(variables[:, integers] - variables[:, integers].round()).max(axis=1)
        if len(rows := np.flatnonzero(np.isfinite(values) & (fractions > _NONZERO))):
            farthest = np.abs(variables[rows][:, self._open]).max(axis=1, initial=0.0)
            inputs = np.column_stack([states[rows], np.maximum(state_bound, 2 * farthest)])
            values[rows], variables[rows] = self._branch(cuts, inputs, features[rows], deadline)
        variables[:, integers] = variables[:, integers].round()
        return replace(relaxed, values=values, variables=variables, duals=relaxed.duals * np.nan)

    def _relaxation(
        self, cuts: ExtraRows, inputs: Array, features: Array, resume: bool, deadline: Deadline
    ) -> Batch:
        def solve(oracle: Oracle, cuts: ExtraRows, inputs: Array, features: Array) -> Batch:
            starts = [None] * len(inputs)
            return oracle.solve_many(
                inputs, features, starts, in_full=True, extra_rows=cuts, independent=not resume
            )

        found = solve(self._oracle(deadline), cuts, inputs, features)
        if not self._is_lenient and len(
            rows := np.flatnonzero((found.values == np.inf) & (found.excess == 0))
        ):
            oracle = oracle_for(_widened(self._relaxed), deadline, self._tuning)
            wide = replace(cuts, limits=cuts.limits + _LENIENT)
            found.put_rows(rows, solve(oracle, wide, inputs[rows], features[rows]))
        return found

    def _oracle(self, deadline: Deadline) -> Oracle:
        """Return this thread's oracle, which is kept since many batches are of a few solves."""
        if not hasattr(self._by_thread, "oracle"):
            self._by_thread.oracle = oracle_for(self._relaxed, tuning=self._tuning)
        self._by_thread.oracle.deadline = deadline
        return self._by_thread.oracle

    @cached_property
    def _is_lenient(self) -> bool:
        stage, tuning = self._relaxed, self._tuning
        return oracle_type(stage, tuning).capabilities(stage, tuning).lenient

    def _branch(
        self, cuts: ExtraRows, inputs: Array, features: Array, deadline: Deadline
    ) -> tuple[Array, Array]:
        """Return the values and the variables of the mixed-integer optima."""
        given, width = self._stage.inputs, features.shape[1]
        as_features = Affine.features(width + np.arange(given))
        stage = cuts.on(self._stage).with_inputs_freed(as_features, as_features)
        numbers = np.hstack([features, inputs])
        trees = BranchingTogether(stage, width + given, deadline, self._tuning).search(
            np.zeros(0), numbers, 0.0
        )
        for row in np.flatnonzero(~trees.closed).tolist():
            one = extensive_form(NOTHING, stage, numbers[[row]], np.ones(1))
            found = solve_deterministic(one, deadline, self._tuning)
            trees.values[row] = found.value
            if math.isfinite(found.value):
                trees.variables[row] = found.point
        return trees.values, trees.variables[:, given:]


def _widened(stage: Stage) -> Stage:
    lower, upper = stage.row_lower, stage.row_upper
    return replace(
        stage,
        row_lower=replace(lower, base=lower.base - _LENIENT),
        row_upper=replace(upper, base=upper.base + _LENIENT),
    )


_SOLVERS: WeakKeyDictionary[Node, StageSolver] = WeakKeyDictionary()
_SHARING = threading.Lock()


def solver_of(node: Node) -> StageSolver:
    """Return the node's solver, which is built once in each process."""
    with _SHARING:
        if node not in _SOLVERS:
            _SOLVERS[node] = StageSolver(node)
        return _SOLVERS[node]

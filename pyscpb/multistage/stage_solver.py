"""The solve of one stage under the cuts on its cost-to-go θ, for many states and outcomes.

The first cuts may leave a stage unbounded, so a state without a bound gets an *artificial state
bound*. A solution in which that bound has a nonzero dual gives no valid cut.

Where the model's numbers are far apart, each relaxation that the oracle has not itself proved
optimal goes through `CheckedOracle`, since one wrong cut would make the lower bound false.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.units.cuts import UnitCuts
from pyscpb.recourse.checking import CheckedOracle
from pyscpb.reformulation.extremes import at_inputs, in_scenario
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.branching import BranchingTogether
from pyscpb.solvers.oracle import Batch, Capabilities, ExtraRows, Failure, Oracle, Request, Solution
from pyscpb.solvers.rescaling import solve_rescaled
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

    @staticmethod
    def joined(parts: Iterable[StageSolutions]) -> StageSolutions:
        """Return the rows of all these, in order."""
        columns = zip(*(vars(each).values() for each in parts), strict=True)
        return StageSolutions(*map(np.concatenate, columns))

    def put_rows(self, rows: Array, found: StageSolutions) -> None:
        """Store other solutions in these rows."""
        for name, part in vars(found).items():
            getattr(self, name)[rows] = part


class StageSolver:
    """Solves a node's subproblem with θ as a further variable. Threads may share one solver.

    The artificial state bound is a further input, so that its dual is a part of the subgradient.
    `stage` is the node's, with its big-Ms tightened or as written. The cuts of any `units` are rows
    of the stage, and their θ come before the last.
    """

    def __init__(self, node: Node, stage: Stage, units: UnitCuts | None) -> None:
        states, self._safeguards = node.subproblem.states, node.safeguards
        own = states[states < len(node.subproblem.columns)]
        above = own[~(stage.upper.base[own] < FIRST_STATE_BOUND)]
        below = own[~(stage.lower.base[own] > -FIRST_STATE_BOUND)]
        self._open, self._rows = np.append(above, below), stage.rows
        each, state_bound = np.arange(len(self._open)), stage.inputs
        stage = stage.with_more_inputs(1)
        stage = (
            stage.with_variables(np.full(1, node.discount), -np.inf, np.inf)
            if units is None
            else units.on(stage, states)
        )
        signs = np.where(each < len(above), 1.0, -1.0)
        entries = Entries.join(
            [
                Entries.fixed(each, stage.inputs + self._open, signs),
                Entries.fixed(each, state_bound, -1.0),
            ]
        )
        self.stage = stage.with_rows(entries, np.full(len(each), -np.inf), np.zeros(len(each)))
        self._relaxed, self._tuning = self.stage.relaxed(), node.tuning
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
        cuts = self.cuts(cost_to_go)
        inputs = np.column_stack([states, np.full(len(states), state_bound)])
        found = self._relaxation(cuts, inputs, features, resume, deadline)
        for factor in _WIDER if len(self._open) else ():
            if not len(rows := np.flatnonzero(found.values == np.inf)):
                break
            inputs[rows, -1] = state_bound * factor
            again = self._relaxation(cuts, inputs[rows], features[rows], resume, deadline)
            found.put_rows(rows, again)
        return self._solutions(found, inputs)

    def solve_in_one_call(
        self,
        costs_to_go: Sequence[CostToGo],
        regimes: Array,
        states: Array,
        features: Array,
        state_bound: float,
        resume: bool,
        deadline: Deadline,
    ) -> StageSolutions | None:
        """Solve as `solve` does, each row under the cuts of its regime, if compiled code can.

        The value is NaN where that has proved no optimum. The `regimes` should ascend.
        """
        if not self._capabilities.lazy_rows or any(each.units for each in costs_to_go):
            return None
        matrices, limits = zip(*(each.rows for each in costs_to_go), strict=True)
        ends = np.cumsum([0, *map(len, limits)])
        ranges = np.column_stack([ends[regimes], ends[regimes + 1]])
        cuts = ExtraRows(self._cut_columns, np.vstack(matrices), np.concatenate(limits), ranges)
        inputs = np.column_stack([states, np.full(len(states), state_bound)])
        request = Request(inputs, features, [None] * len(inputs), True, cuts, not resume)
        return self._solutions(self._oracle(deadline).solve_together(request), inputs)

    def _solutions(self, found: Batch, inputs: Array) -> StageSolutions:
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
        integers, cuts = self.stage.integers, self.cuts(cost_to_go)
        values, variables = relaxed.values.copy(), relaxed.variables.copy()
        fractions = np.abs(variables[:, integers] - variables[:, integers].round()).max(axis=1)
        is_fractional = fractions > (0.0 if self._safeguards.is_doubtful else _NONZERO)
        if len(rows := np.flatnonzero(np.isfinite(values) & is_fractional)):
            farthest = np.abs(variables[rows][:, self._open]).max(axis=1, initial=0.0)
            inputs = np.column_stack([states[rows], np.maximum(state_bound, 2 * farthest)])
            values[rows], variables[rows] = self._branch(cuts, inputs, features[rows], deadline)
        variables[:, integers] = variables[:, integers].round()
        return replace(relaxed, values=values, variables=variables, duals=relaxed.duals * np.nan)

    def solve_carefully(
        self,
        cost_to_go: CostToGo,
        states: Array,
        features: Array,
        state_bound: float,
        deadline: Deadline,
    ) -> Solution:
        """Solve for one path, with any integers, until the solution passes the check.

        This is slow. It leaves θ out of the variables, and raises `Failure` if no solution passes.
        """
        stage = self.cuts(cost_to_go).on(self.stage)
        for factor in (1.0, *_WIDER) if len(self._open) else (1.0,):
            inputs = np.append(states, state_bound * factor)
            if (found := self._checked_optimum(stage, inputs, features, deadline)).value < math.inf:
                break
        return replace(found, variables=found.variables[:-1], duals=found.duals[: self._rows])

    def cuts(self, cost_to_go: CostToGo) -> ExtraRows:
        """Return the cuts as rows on the variables of `stage`."""
        matrix, limits = cost_to_go.rows
        if not len(limits):  # the units' cuts are all that there is, so one idle row will do
            return ExtraRows(self._cut_columns[-1:], np.zeros((1, 1)), np.ones(1))
        return ExtraRows(self._cut_columns, matrix, limits)

    def _relaxation(
        self, cuts: ExtraRows, inputs: Array, features: Array, resume: bool, deadline: Deadline
    ) -> Batch:
        def solve(oracle: Oracle, cuts: ExtraRows, inputs: Array, features: Array) -> Batch:
            starts = [None] * len(inputs)
            return oracle.solve_many(
                inputs, features, starts, in_full=True, extra_rows=cuts, independent=not resume
            )

        if not self._safeguards.is_doubtful:
            found = solve(self._oracle(deadline), cuts, inputs, features)
        else:
            found = Batch.unsolved(self._relaxed, len(inputs), [None] * len(inputs), in_full=True)
            with suppress(Failure):
                if self._capabilities.lazy_rows:
                    found = solve(self._oracle(deadline), cuts, inputs, features)
            self._check_the_unverified(found, cuts, inputs, features, resume, deadline)
        if not self._capabilities.lenient and len(
            rows := np.flatnonzero((found.values == np.inf) & (found.excess == 0))
        ):
            oracle = oracle_for(_widened(self._relaxed), deadline, self._tuning)
            wide = replace(cuts, limits=cuts.limits + _LENIENT)
            found.put_rows(rows, solve(oracle, wide, inputs[rows], features[rows]))
        return found

    def _check_the_unverified(
        self,
        batch: Batch,
        cuts: ExtraRows,
        inputs: Array,
        features: Array,
        resume: bool,
        deadline: Deadline,
    ) -> None:
        """Solve each relaxation that is not proved optimal by itself, with the check."""
        is_open = np.ones(len(inputs), dtype=bool) if batch.verified is None else ~batch.verified
        if not is_open.any():
            return
        stage, floors, oracle = cuts.on(self._relaxed), self._safeguards.floors, None
        for row in np.flatnonzero(is_open).tolist():
            deadline.check()
            if oracle is None or (not resume and stage.kind == "linear"):
                oracle = CheckedOracle(stage, deadline, self._tuning, floors, None, doubtful=True)
            found = oracle.solve(inputs[row], features[row])
            batch.put(row, replace(found, duals=found.duals[: self._relaxed.rows]))

    def _oracle(self, deadline: Deadline) -> Oracle:
        """Return this thread's oracle, which is kept since many batches are of a few solves."""
        if not hasattr(self._by_thread, "oracle"):
            self._by_thread.oracle = oracle_for(self._relaxed, tuning=self._tuning)
        self._by_thread.oracle.deadline = deadline
        return self._by_thread.oracle

    @cached_property
    def _capabilities(self) -> Capabilities:
        stage, tuning = self._relaxed, self._tuning
        return oracle_type(stage, tuning).capabilities(stage, tuning)

    def _branch(
        self, cuts: ExtraRows, inputs: Array, features: Array, deadline: Deadline
    ) -> tuple[Array, Array]:
        """Return the values and the variables of the mixed-integer optima."""
        values, is_open = np.empty(len(inputs)), np.ones(len(inputs), dtype=bool)
        variables = np.zeros((len(inputs), self.stage.variables))
        with suppress(Failure):
            together = BranchingTogether(self.stage, features.shape[1], deadline, self._tuning)
            trees = together.search(inputs, features, 0.0, cuts)
            values, variables, is_open = trees.values, trees.variables, ~trees.closed
            is_open |= (values == np.inf) & self._safeguards.is_doubtful
        for row in np.flatnonzero(is_open).tolist():
            found = self._checked_optimum(cuts.on(self.stage), inputs[row], features[row], deadline)
            values[row] = found.value
            if math.isfinite(found.value):
                variables[row] = found.variables
        return values, variables

    def _checked_optimum(
        self, stage: Stage, inputs: Array, features: Array, deadline: Deadline
    ) -> Solution:
        stage, floors = in_scenario(stage, features), self._safeguards.floors
        if len(stage.integers):
            found = solve_deterministic(
                at_inputs(stage, inputs), deadline, self._tuning, floors=floors
            )
            return Solution(found.value, variables=found.point, duals=np.full(stage.rows, np.nan))
        check = Check(stage, floors, self._safeguards.exact_inputs)
        return solve_rescaled(check, inputs, deadline, self._tuning).solution


def solve_node(
    node: Node,
    costs_to_go: Sequence[CostToGo],
    regimes: Array,
    states: Array,
    features: Array,
    state_bound: float,
    deadline: Deadline,
    *,
    resume: bool,
    is_whole: bool = False,
    as_written: bool = False,
) -> StageSolutions:
    """Solve a node for each row, under the cost to go of its regime. A lone one serves them all.

    The variables are the stage's and θ. Integers are relaxed, unless the solution `is_whole`.
    """
    count, own = len(regimes), node.stage.variables
    answers = StageSolutions(
        values=np.full(count, np.nan),
        slopes=np.empty(states.shape),
        variables=np.empty((count, own + 1)),
        duals=np.empty((count, node.stage.rows)),
        is_held=np.empty(count, dtype=bool),
    )
    if len(costs_to_go) == 1:
        regimes = 0 * regimes
    elif not is_whole:
        order = np.argsort(regimes, kind="stable")
        posed = regimes[order], states[order], features[order], state_bound, resume, deadline
        if found := solver_of(node, costs_to_go[0], as_written).solve_in_one_call(
            costs_to_go, *posed
        ):
            answers.put_rows(order, found)
    is_open = np.isnan(answers.values)
    for regime in np.unique(regimes[is_open]).tolist():
        rows, cuts = np.flatnonzero(is_open & (regimes == regime)), costs_to_go[regime]
        solver, given = (
            solver_of(node, cuts, as_written),
            (cuts, states[rows], features[rows], state_bound),
        )
        found = solver.solve(*given, resume, deadline)
        if is_whole:
            found = solver.in_whole_numbers(found, *given, deadline)
        if cuts.units is not None:
            found = replace(found, variables=found.variables[:, np.append(np.arange(own), -1)])
        answers.put_rows(rows, found)
    return answers


def _widened(stage: Stage) -> Stage:
    lower, upper = stage.row_lower, stage.row_upper
    return replace(
        stage,
        row_lower=replace(lower, base=lower.base - _LENIENT),
        row_upper=replace(upper, base=upper.base + _LENIENT),
    )


# By node, or by the units' cuts, which belong to one node but may meet its relaxation too.
_SOLVERS: WeakKeyDictionary[Node | UnitCuts, dict[Stage, StageSolver]] = WeakKeyDictionary()
_SHARING = threading.Lock()


def solver_of(node: Node, cost_to_go: CostToGo, as_written: bool = False) -> StageSolver:
    """Return the node's solver for this cost to go, which is built once in each process.

    Its big-Ms are tightened, unless they are to be `as_written`.
    """
    stage, units = node.safeguards.written if as_written else node.stage, cost_to_go.units
    with _SHARING:
        known = _SOLVERS.setdefault(units or node, {})
        if stage not in known:
            known[stage] = StageSolver(node, stage, units)
        return known[stage]

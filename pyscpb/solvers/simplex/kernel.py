"""The kernel as Python sees it: scenarios go in, and answers come out, each proved or not.

A basis is an array of small integers: the status of each variable, and then of each row.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.compiled import machine_code
from pyscpb.solvers.compiled.machine_code import PointerTable, Runner
from pyscpb.solvers.compiled.stopping import call_until
from pyscpb.solvers.linear.parametric import parametric_lp
from pyscpb.solvers.oracle import Solution
from pyscpb.solvers.simplex import memory
from pyscpb.solvers.simplex.blocks import blocks_of, dependence_of, is_well_posed, may_take_long
from pyscpb.solvers.simplex.records import (
    AT_ZERO,
    BASIC,
    FACTORISE_START,
    SOLVE_SCENARIOS,
    Block,
    Scenarios,
    Start,
    Work,
)

# Scenarios times the stage's size, in one call of the machine code. That takes some hundredths of
# a second, after which a deadline or Ctrl-C is seen.
_CHUNK = 500_000


@dataclass(frozen=True)
class Answers:
    """The kernel's answers, with a row for each scenario.

    A row that is not `proved` optimal holds nothing of meaning.
    """

    proved: Array
    values: Array
    subgradients: Array | None
    bases: Array | None
    solutions: Array | None
    duals: Array | None  # they come with the solutions


class StartBasis:
    """A basis from which many scenarios begin.

    It is factorised once in each process, and all threads share the factors.
    """

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        self.factorised: WeakKeyDictionary[Stage, PointerTable[Start] | None] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return StartBasis, (self.basis,)

    @staticmethod
    def of_slacks(stage: Stage) -> StartBasis:
        """Return the basis of the rows' logical variables, which is never singular."""
        return _form_of(stage).slack_basis


class _SharedParts:
    """What all kernels of one stage share."""

    def __init__(self, stage: Stage) -> None:
        lp = parametric_lp(stage)
        self.blocks = PointerTable(*blocks_of(stage, lp))
        self.dependence = PointerTable(dependence_of(stage, lp))
        self.random_matrix = bool(lp.places)
        self.width = int(self.dependence.records[0].slope_feature.max(initial=-1)) + 1
        statuses = np.array([AT_ZERO, BASIC], dtype=np.int8)
        self.slack_basis = StartBasis(np.repeat(statuses, [stage.variables, stage.rows]))
        self.usable = all(map(is_well_posed, self.blocks.records))
        self.may_take_long = may_take_long(self.blocks.records)
        self._by_thread = threading.local()

    def room(self) -> tuple[PointerTable[Block], PointerTable[Work]]:
        """This thread's blocks and working arrays. No solve leaves anything there for the next."""
        if not hasattr(self._by_thread, "room"):
            blocks = self.blocks
            if self.random_matrix:
                blocks = PointerTable(*map(memory.with_own_coefficients, blocks.records))
            self._by_thread.room = blocks, PointerTable(memory.new_work(blocks.records))
        return self._by_thread.room


_FORMS: WeakKeyDictionary[Stage, _SharedParts] = WeakKeyDictionary()
_SHARING = threading.Lock()


def _form_of(stage: Stage) -> _SharedParts:
    with _SHARING:
        if stage not in _FORMS:
            _FORMS[stage] = _SharedParts(stage)
        return _FORMS[stage]


def kernel_for(stage: Stage, deadline: Deadline = NEVER) -> Kernel | None:
    """Return a kernel for the stage.

    There is none without the machine code, or if the stage has a fault that is for HiGHS to judge.
    """
    form = _form_of(stage)
    runner = machine_code.runner(deadline) if form.usable else None
    return None if runner is None else Kernel(stage, form, runner, deadline)


class Kernel:
    """Solves scenarios of one stage, on one thread.

    An answer depends on the start or the scenario's own basis, and on no earlier solve.
    """

    def __init__(
        self, stage: Stage, form: _SharedParts, runner: Runner, deadline: Deadline
    ) -> None:
        self._stage, self._form, self._run, self._deadline = stage, form, runner, deadline
        self._single = self._new_scenarios(1, bases=True, solutions=True)
        self._starts: PointerTable[Start] | None = None

    @property
    def pivots(self) -> int:
        """The number of pivots that this thread has made on the stage."""
        return int(self._form.room()[1].records[0].pivots[0])

    @property
    def last_basis(self) -> Array:
        """The optimal basis of the last scenario that `solve` proved."""
        return np.array(self._single.records[0].bases)

    def begin_at(self, start: StartBasis) -> None:
        """Begin scenarios without a basis of their own here. A singular basis changes nothing."""
        self._starts = self._factorised(start) or self._starts

    def solve(self, inputs: Array, features: Array, resume: bool = False) -> Solution | None:
        """Return one scenario's optimum, if it is proved. `resume` begins at `last_basis`."""
        one = self._single.records[0]
        one.inputs[:] = inputs
        one.features[:] = features[: one.width]
        if not resume:
            one.bases.fill(0)
        self._solve(self._single)
        if not one.proved[0]:
            return None
        value = float(one.values[0])
        return Solution(value, one.subgradients.copy(), one.solutions.copy(), one.duals.copy())

    def solve_many(
        self, inputs: Array, features: Array, bases: Array | None = None, solutions: bool = False
    ) -> Answers:
        """Solve for each row of `features`. With `solutions`, return the variables and duals too.

        `bases` has a warm start for each scenario, in which a row of zeros stands for the common
        start. Only with it do the answers have subgradients and bases.
        """
        stage, count, restarts = self._stage, len(features), bases is not None
        answers = Answers(
            proved=np.zeros(count, dtype=bool),
            values=np.empty(count),
            subgradients=np.empty((count, stage.inputs)) if restarts else None,
            bases=None if bases is None else np.array(bases, dtype=np.int8),
            solutions=np.empty((count, stage.variables)) if solutions else None,
            duals=np.empty((count, stage.rows)) if solutions else None,
        )
        chunk, table = max(_CHUNK // stage.size, 1), None
        for first in range(0, count, chunk):
            self._deadline.check()
            rows = slice(first, min(first + chunk, count))
            if table is None or rows.stop - first < chunk:
                table = self._new_scenarios(rows.stop - first, restarts, solutions)
                table.records[0].inputs[:] = inputs
            self._solve_chunk(table, features, rows, answers)
        return answers

    def _solve_chunk(
        self, table: PointerTable[Scenarios], features: Array, rows: slice, answers: Answers
    ) -> None:
        chunk = table.records[0]

        def by_scenario(flat: Array) -> Array:
            return flat.reshape(chunk.length, len(flat) // chunk.length)

        by_scenario(chunk.features)[:] = features[rows, : chunk.width]
        if answers.bases is not None:
            by_scenario(chunk.bases)[:] = answers.bases[rows]
        self._solve(table)
        answers.proved[rows], answers.values[rows] = chunk.proved, chunk.values
        if answers.bases is not None:
            answers.bases[rows] = by_scenario(chunk.bases)
        if answers.subgradients is not None:
            answers.subgradients[rows] = by_scenario(chunk.subgradients)
        if answers.solutions is not None:
            answers.solutions[rows] = by_scenario(chunk.solutions)
        if answers.duals is not None:
            answers.duals[rows] = by_scenario(chunk.duals)

    def _solve(self, scenarios: PointerTable[Scenarios]) -> None:
        if self._starts is None:
            self.begin_at(self._form.slack_basis)
        assert self._starts is not None  # the slack basis is never singular
        blocks, work = self._form.room()
        tables = (blocks, self._starts, self._form.dependence, work, scenarios)
        if self._form.may_take_long:
            call_until(
                self._deadline, work.records[0].stop, partial(self._run, SOLVE_SCENARIOS, tables)
            )
        else:
            self._run(SOLVE_SCENARIOS, tables)

    def _factorised(self, start: StartBasis) -> PointerTable[Start] | None:
        with _SHARING:
            if self._stage in start.factorised:
                return start.factorised[self._stage]
        form, work = self._form, self._form.room()[1]
        room = work.records[0].room
        starts = PointerTable(
            *(memory.new_start(b, start.basis, room) for b in form.blocks.records)
        )
        tables = (form.blocks, starts, form.dependence, work, self._single)
        # A random matrix is factorised for each scenario, so only the statuses are shared.
        regular = form.random_matrix or self._run(FACTORISE_START, tables)
        with _SHARING:
            return start.factorised.setdefault(self._stage, starts if regular else None)

    def _new_scenarios(self, length: int, bases: bool, solutions: bool) -> PointerTable[Scenarios]:
        stage = self._form.dependence.records[0]
        return PointerTable(memory.new_scenarios(stage, length, self._form.width, bases, solutions))

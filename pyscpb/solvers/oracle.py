"""The interface of every solver of a `Stage`: `Oracle`, and the `Capabilities` that it declares."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.stage import Kind, Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning

_USUAL_OVERHEAD = 10_000  # of a solve that sets its solver up anew, in the units of `Stage.size`


class Failure(Exception):
    """The solver gave no answer, also on its retries. `scenario` is the row within a batch."""

    scenario = 0


@dataclass(frozen=True)
class Solution:
    """An optimum. `value` is +inf if the stage is infeasible, and -inf if it is unbounded.

    `subgradient` is that of the value in the inputs, and `duals` its rate of change in each
    row's binding side. For an unbounded stage, `variables` may hold a direction of descent.
    A stage whose rows can hold only where a term is undefined or infinite has an `excess`: the
    inputs must then move by a step with `subgradient @ step <= -excess`.
    """

    value: float
    subgradient: Array = field(default_factory=lambda: np.zeros(0))
    variables: Array = field(default_factory=lambda: np.zeros(0))
    duals: Array = field(default_factory=lambda: np.zeros(0))
    excess: float = 0.0


INFEASIBLE = Solution(math.inf)


@dataclass(frozen=True)
class Batch:
    """The values and subgradients of many scenarios at one point.

    `starts` is whatever lets the oracle solve the same scenarios faster at the next point.
    """

    values: Array
    subgradients: Array | None
    starts: list[Any] | None
    variables: Array | None = None  # these two come from `Oracle.solve_in_full` alone
    duals: Array | None = None
    bounds: Array | None = None  # with integers, a proved lower bound on each value

    @staticmethod
    def unsolved(
        stage: Stage, count: int, starts: list[Any] | None, in_full: bool = False
    ) -> Batch:
        """Return room for the answers, whose values are NaN until they are put in."""

        def room(width: int, wanted: bool) -> Array | None:
            return np.zeros((count, width)) if wanted else None

        return Batch(
            np.full(count, np.nan),
            room(stage.inputs, starts is not None),
            None if starts is None else list(starts),
            room(stage.variables, in_full),
            room(stage.rows, in_full),
        )

    def put(self, row: int, solution: Solution) -> None:
        self.values[row] = solution.value
        for rows, found in (
            (self.subgradients, solution.subgradient),
            (self.variables, solution.variables),
            (self.duals, solution.duals),
        ):
            if rows is not None and math.isfinite(solution.value):
                rows[row] = found


@dataclass(frozen=True)
class Capabilities:
    """What an oracle can do with a stage. Routes, budgets and task sizes follow from this alone.

    The defaults promise nothing beyond `Oracle.solve`.
    """

    # The class of problem that the oracle solves the stage as.
    kind: Kind
    # The work of one solve, in the units of `Stage.size`. One unit takes about 0.15 µs.
    effort: int
    # The scenarios of one task share optimal bases, so a large task is much cheaper for each.
    bunches: bool = False
    # `Oracle.common_start` gives a start that is worth sending to every task.
    common_start: bool = False
    # A solve from the previous optimum is much cheaper than one from scratch.
    cheap_restarts: bool = False
    # From this many scenarios on, `solve_many` solves them together.
    smallest_batch: float = math.inf
    # Compiled code solves the scenarios, in about a tenth of the time that `effort` stands for.
    compiled: bool = False
    # Most of the work is done without the interpreter's lock, so threads pay.
    releases_gil: bool = False


class Oracle(ABC):
    """A live solver for one stage. The same calls in the same order give the same answers."""

    solver: str  # the name that `describe` shows

    def __init__(
        self, stage: Stage, deadline: Deadline = NEVER, tuning: Tuning = DEFAULT_TUNING
    ) -> None:
        self.stage = stage
        self.deadline = deadline
        self.tuning = tuning

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        """Declare what the oracle can do with this stage."""
        return Capabilities(stage.kind, stage.size + _USUAL_OVERHEAD)

    @abstractmethod
    def solve(self, inputs: Array, features: Array) -> Solution: ...

    def cut(self, inputs: Array, features: Array) -> Solution:
        """As `solve`, but an optimum's variables may be left out."""
        return self.solve(inputs, features)

    def common_start(self, inputs: Array, features: Array) -> object:
        """Return what lets another oracle begin near the optima of these scenarios, or None."""
        return None

    def begin_at(self, start: Any, always: bool = False) -> None:  # noqa: B027
        """Begin the next solve, or `always` each single one, at what `common_start` gave."""

    def solve_many(self, inputs: Array, features: Array, starts: list[Any] | None = None) -> Batch:
        """Solve for each row of `features`. Only a call with `starts` gets subgradients.

        The first such call passes a None for each scenario.
        """
        batch = Batch.unsolved(self.stage, len(features), starts)
        self.solve_the_rest(batch, inputs, features)
        return batch

    def solve_in_full(self, inputs: Array, features: Array, starts: list[Any] | None) -> Batch:
        """As `solve_many`, and with each scenario's variables and duals."""
        batch = Batch.unsolved(self.stage, len(features), starts, in_full=True)
        self.solve_the_rest(batch, inputs, features)
        return batch

    def solve_the_rest(self, batch: Batch, inputs: Array, features: Array) -> None:
        """Fill in the scenarios whose value is NaN, one solve each."""
        for row in np.flatnonzero(np.isnan(batch.values)).tolist():
            self.deadline.check()
            try:
                batch.put(row, self.solve(inputs, features[row]))
            except Failure as failure:
                failure.scenario = row
                raise

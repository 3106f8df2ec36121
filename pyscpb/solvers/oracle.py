"""The interface of every solver of a `Stage`: `Oracle`, and the `Capabilities` that it declares."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import Kind, Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning

_USUAL_OVERHEAD = 10_000  # of a solve that sets its solver up anew, in the units of `Stage.size`


class Failure(Exception):
    """The solver gave no answer, also on its retries. `scenario` is the row within a batch."""

    scenario = 0


@dataclass(frozen=True)
class Solution:
    """The optimum of one solve. `value` is +inf if the stage is infeasible, and -inf if unbounded.

    `subgradient` is that of the value in the inputs. A dual is the derivative of the value in its
    row's binding side. For an unbounded stage, `variables` may hold a direction of descent. A stage
    whose rows can hold only where a term is undefined or infinite has an `excess`: the inputs must
    then move by a step with `subgradient @ step <= -excess`.
    """

    value: float
    subgradient: Array = field(default_factory=lambda: np.zeros(0))
    variables: Array = field(default_factory=lambda: np.zeros(0))
    duals: Array = field(default_factory=lambda: np.zeros(0))
    excess: float = 0.0


INFEASIBLE = Solution(math.inf)


@dataclass(frozen=True)
class ExtraRows:
    """The rows `matrix @ variables[columns] <= limits`, such as cuts, for one batch.

    `columns` ascend. A solve begins with the `leading` rows, which should keep it bounded. It is
    faster if neighbouring rows are alike. With `ranges`, each scenario has only the rows from its
    first number up to its second. Those are for `solve_together` of an oracle with lazy rows.
    """

    columns: Array
    matrix: Array
    limits: Array
    ranges: Array | None = None
    leading: int = 1

    def on(self, stage: Stage) -> Stage:
        """Return the stage with these rows after its own."""
        rows, places = np.nonzero(self.matrix)
        columns = stage.inputs + self.columns[places]
        entries = Entries.fixed(rows, columns, self.matrix[rows, places])
        return stage.with_rows(entries, np.full(len(self.limits), -np.inf), self.limits)


@dataclass(frozen=True)
class Request:
    """The arguments of one call of `Oracle.solve_many`, which explains them."""

    inputs: Array
    features: Array
    starts: list[Any] | None
    in_full: bool
    extra_rows: ExtraRows | None
    independent: bool

    @property
    def is_plain(self) -> bool:
        """Whether the scenarios share their inputs, have no extra rows and may be warm-started."""
        return self.inputs.ndim == 1 and self.extra_rows is None and not self.independent

    def unsolved(self, stage: Stage) -> Batch:
        """Return room for the answers."""
        return Batch.unsolved(stage, len(self.features), self.starts, self.in_full)


@dataclass(frozen=True)
class Batch:
    """The solutions of many scenarios, with a row for each. The fields are those of `Solution`.

    `starts` holds warm starts, with which the oracle solves the same scenarios faster next time.
    """

    values: Array
    subgradients: Array | None
    starts: list[Any] | None
    variables: Array | None = None  # these three come only with answers in full
    duals: Array | None = None
    excess: Array | None = None
    bounds: Array | None = None  # with integers, a proved lower bound on each value
    verified: Array | None = None  # marks the optima that the oracle has itself proved to be so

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
            np.zeros(count) if in_full else None,
        )

    def put(self, row: int, solution: Solution) -> None:
        """Store one scenario's solution."""
        self.values[row] = solution.value
        if self.excess is not None:
            self.excess[row] = solution.excess
        for rows, found in (
            (self.subgradients, solution.subgradient),
            (self.variables, solution.variables),
            (self.duals, solution.duals),
        ):
            if rows is not None and math.isfinite(solution.value):
                rows[row] = found

    def put_rows(self, rows: Array, found: Batch) -> None:
        """Store the scenarios of another batch in these rows."""
        for target, source in (
            (self.values, found.values),
            (self.subgradients, found.subgradients),
            (self.variables, found.variables),
            (self.duals, found.duals),
            (self.excess, found.excess),
        ):
            if target is not None and source is not None:
                target[rows] = source
        if self.starts is not None and found.starts is not None:
            for row, start in zip(rows.tolist(), found.starts, strict=True):
                self.starts[row] = start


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
    # Compiled code takes in extra rows only as they are violated, so they add little to a solve.
    # Otherwise each batch with extra rows sets a solver up anew.
    lazy_rows: bool = False
    # Every solve begins cold and is long, so one scenario is work enough for a task.
    long_solves: bool = False
    # "Infeasible" means by more than ten times the solver's tolerance, and never by rounding.
    lenient: bool = False


class Oracle(ABC):
    """A solver of one stage, which is kept alive between solves. A subclass implements `solve`.

    The same calls in the same order give the same answers.
    """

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
    def solve(self, inputs: Array, features: Array) -> Solution:
        """Solve the stage at these inputs, in the scenario that has these features."""

    def cut(self, inputs: Array, features: Array) -> Solution:
        """Solve for the value and a subgradient alone. The variables may be left out."""
        return self.solve(inputs, features)

    def common_start(self, inputs: Array, features: Array) -> object:
        """Return a warm start near the optima of these scenarios, for any oracle, or None."""
        return None

    def begin_at(self, start: Any, always: bool = False) -> None:  # noqa: B027
        """Warm-start the next solve, or `always` each single one, from a `common_start`."""

    def solve_many(
        self,
        inputs: Array,
        features: Array,
        starts: list[Any] | None = None,
        *,
        in_full: bool = False,
        extra_rows: ExtraRows | None = None,
        independent: bool = False,
    ) -> Batch:
        """Solve the stage for each row of `features`.

        `inputs` is one vector for all scenarios, or has a row for each. Only a call with `starts`
        gets subgradients: it passes those of the last batch, or at first a None for each scenario.
        With `in_full`, the batch also has the variables, and the duals of the stage's own rows.
        `extra_rows` hold in this call alone, whose answers then depend on no earlier call.

        Which of an LP's optima a warm solver returns depends on what it has solved before. With
        `independent` it does not, so that no decision of a policy depends on another path.
        """
        request = Request(inputs, features, starts, in_full, extra_rows, independent)
        batch = self.solve_together(request)
        self.solve_the_rest(batch, request)
        return batch

    def solve_together(self, request: Request) -> Batch:
        """Solve the scenarios that can share work, and leave the others' values NaN."""
        return request.unsolved(self.stage)

    def solve_the_rest(self, batch: Batch, request: Request) -> None:
        """Fill in the scenarios whose value is NaN, one solve each."""
        if not len(left := np.flatnonzero(np.isnan(batch.values))):
            return
        inputs = np.broadcast_to(request.inputs, (len(request.features), self.stage.inputs))
        stage = self.stage if request.extra_rows is None else request.extra_rows.on(self.stage)
        oracle, is_cold = self, request.independent and stage.kind == "linear"
        for row in left.tolist():
            self.deadline.check()
            if is_cold or oracle.stage is not stage:
                oracle = type(self)(stage, self.deadline, self.tuning)
            try:
                found = oracle.solve(inputs[row], request.features[row])
            except Failure as failure:
                failure.scenario = row
                raise
            batch.put(row, replace(found, duals=found.duals[: self.stage.rows]))

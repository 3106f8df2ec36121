"""What every solver of a `Stage` offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.stage.stage import Stage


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

    `starts` is whatever lets the oracle solve the same scenarios faster at the next point. A linear
    stage also gives the `duals` of the rows that change, along with the subgradients.
    """

    values: Array
    subgradients: Array | None
    starts: list[Any] | None
    duals: Array | None = None


class Oracle(ABC):
    """A live solver for one stage. The same calls in the same order give the same answers."""

    solver: str

    def __init__(self, stage: Stage, deadline: Deadline = NEVER) -> None:
        self.stage = stage
        self.deadline = deadline

    @abstractmethod
    def solve(self, inputs: Array, features: Array) -> Solution: ...

    def cut(self, inputs: Array, features: Array) -> Solution:
        """As `solve`, but an optimum's variables may be left out."""
        return self.solve(inputs, features)

    def anchor(self, inputs: Array, features: Array) -> Any:
        """What lets another oracle begin near the optima of these scenarios, if that pays."""
        return None

    def begin_at(self, anchor: Any, always: bool = False) -> None:  # noqa: B027
        """Begin the next solve, or `always` each single one, at what `anchor` gave."""

    def solve_many(self, inputs: Array, features: Array, starts: list[Any] | None = None) -> Batch:
        """Solve for each row of `features`. Only a call with `starts` gets subgradients.

        The first such call passes a None for each scenario.
        """
        values = np.empty(len(features))
        slopes = None if starts is None else np.zeros((len(features), len(inputs)))
        self.solve_rows(np.arange(len(features)), inputs, features, values, slopes)
        return Batch(values, slopes, starts)

    def solve_rows(
        self, rows: Array, inputs: Array, features: Array, values: Array, slopes: Array | None
    ) -> None:
        """Fill in these rows of `values` and `slopes`, one solve each."""
        for row in rows.tolist():
            self.deadline.check()
            try:
                solution = self.solve(inputs, features[row])
            except Failure as failure:
                failure.scenario = row
                raise
            values[row] = solution.value
            if slopes is not None and math.isfinite(solution.value):
                slopes[row] = solution.subgradient

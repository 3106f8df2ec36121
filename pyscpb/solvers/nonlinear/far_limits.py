"""Limits such as `y <= 1e9`, which are seldom meant to bind.

An interior-point solver measures its errors against the largest number that it is given, so one
such limit makes it accept a wrong answer. It gets them only if the optimum without them breaks one.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.affine import Affine, LinearMap
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.oracle import Oracle, Solution

_FAR = 1e5  # a scaled variable is about 30


class InteriorOracle(Oracle):
    """The base of the interior-point oracles, which first solve without far limits.

    A subclass solves `posed`, which is the stage without those limits unless `strict`.
    """

    def __init__(
        self,
        stage: Stage,
        deadline: Deadline = NEVER,
        tuning: Tuning = DEFAULT_TUNING,
        strict: bool = False,
    ) -> None:
        super().__init__(stage, deadline, tuning)
        self.posed = stage if strict else _without_far_limits(stage)

    @abstractmethod
    def solve_posed(self, inputs: Array, features: Array) -> Solution:
        """Solve the stage `posed`."""

    def solve(self, inputs: Array, features: Array) -> Solution:
        found = self.solve_posed(inputs, features)
        if self.posed is self.stage or found.value == math.inf:
            return found
        if found.value > -math.inf and self._keeps_far_limits(inputs, features, found.variables):
            return found
        return self._strict.solve(inputs, features)

    def _keeps_far_limits(self, inputs: Array, features: Array, variables: Array) -> bool:
        rows = self._all_rows.times(np.concatenate([inputs, variables]), features)
        values, (lower, upper) = np.concatenate([variables, rows]), self._far
        return bool(((lower <= values) & (values <= upper)).all())

    @cached_property
    def _far(self) -> tuple[Array, Array]:
        (lower, upper), (low, high) = _sides(self.stage), _sides(self.posed)
        return np.where(lower == low, -np.inf, lower), np.where(upper == high, np.inf, upper)

    @cached_property
    def _all_rows(self) -> LinearMap:
        return LinearMap(self.stage.matrix, (self.stage.rows, self.stage.columns))

    @cached_property
    def _strict(self) -> Oracle:
        return type(self)(self.stage, self.deadline, self.tuning, strict=True)


def _sides(stage: Stage) -> tuple[Array, Array]:
    return (
        np.concatenate([stage.lower.base, stage.row_lower.base]),
        np.concatenate([stage.upper.base, stage.row_upper.base]),
    )


def _without_far_limits(stage: Stage) -> Stage:
    def opened(side: Affine, way: float, allowed: Array) -> Affine:
        far = (way * side.base > _FAR) & np.isfinite(side.base) & ~side.random & allowed
        return replace(side, base=np.where(far, way * np.inf, side.base)) if far.any() else side

    bounds, rows = (
        stage.lower.base != stage.upper.base,
        stage.row_lower.base != stage.row_upper.base,
    )
    rows[stage.nonlinear_rows] = False
    lower, upper = opened(stage.lower, -1, bounds), opened(stage.upper, 1, bounds)
    low, high = opened(stage.row_lower, -1, rows), opened(stage.row_upper, 1, rows)
    same = lower is stage.lower and upper is stage.upper
    if same and low is stage.row_lower and high is stage.row_upper:
        return stage
    return replace(stage, lower=lower, upper=upper, row_lower=low, row_upper=high)

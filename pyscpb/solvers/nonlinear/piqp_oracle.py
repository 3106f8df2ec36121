"""Stages with a convex quadratic objective and linear rows, for PIQP."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import piqp

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.solvers.batch.interior_point import solve_each
from pyscpb.solvers.batch.stack import Stacker, suits_stack
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.far_limits import InteriorOracle
from pyscpb.solvers.nonlinear.standard_form import Form
from pyscpb.solvers.oracle import Batch, Capabilities, Oracle, Solution
from pyscpb.stage.affine import Pattern
from pyscpb.stage.stage import Stage
from pyscpb.tuning import DEFAULT_TUNING, Tuning

_SETTINGS = {
    **dict.fromkeys(("eps_abs", "eps_duality_gap_abs"), 1e-10),
    **dict.fromkeys(("eps_rel", "eps_duality_gap_rel"), 1e-11),
    "max_iter": 100,  # a solve that takes more is infeasible, or better left to Clarabel
}
_OVERHEAD = 1000  # of one solve, in the units of `Stage.size`
_CHUNK = 40_000  # numbers in one array, so that a step stays within the processor's cache


class QuadraticOracle(InteriorOracle):
    """Whatever PIQP does not solve goes to Clarabel, which also proves infeasibility."""

    solver = "PIQP"

    def __init__(
        self,
        stage: Stage,
        deadline: Deadline = NEVER,
        tuning: Tuning = DEFAULT_TUNING,
        strict: bool = False,
    ) -> None:
        super().__init__(stage, deadline, tuning, strict)
        self._form = form = Form(self.posed)
        stage, matrix, each = form.stage, form.matrix, np.arange(form.stage.variables)
        sided = np.isfinite(stage.row_lower.base) | np.isfinite(stage.row_upper.base)
        self._rows = [np.flatnonzero(form.equal), np.flatnonzero(sided & ~form.equal)]
        self._entries = [np.flatnonzero(np.isin(matrix.row, rows)) for rows in self._rows]
        self._matrices = [
            Pattern(rows.searchsorted(matrix.row[at]), matrix.column[at], (len(rows), len(each)))
            for rows, at in zip(self._rows, self._entries, strict=True)
        ]
        self._hessian = Pattern(each, each, (len(each), len(each)))
        self._solver: Any = None

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        smallest = tuning.stack_scenarios if suits_stack(stage, tuning) else math.inf
        return Capabilities("quadratic", stage.size + _OVERHEAD, smallest_batch=smallest)

    def solve_posed(self, inputs: Array, features: Array) -> Solution:
        form, numbers = self._form, self._form.at(inputs, features)
        equal, other = self._rows
        diagonal, cost = form.objective(numbers)
        equalities, inequalities = (
            pattern.filled(numbers.entries[at])
            for pattern, at in zip(self._matrices, self._entries, strict=True)
        )
        data = (
            *(self._hessian.filled(diagonal), cost, equalities, numbers.row_upper[equal]),
            *(inequalities, numbers.row_lower[other], numbers.row_upper[other]),
            *(numbers.lower, numbers.upper),
        )
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            for name, value in _SETTINGS.items():
                setattr(self._solver.settings, name, value)
            self._solver.setup(*data)
        else:
            self._solver.update(*data)
        if self._solver.solve() != piqp.PIQP_SOLVED:
            self._solver = None
            return self._fallback.solve(inputs, features)
        found, duals = self._solver.result, np.zeros(form.stage.rows)
        duals[equal], duals[other] = -found.y, found.z_l - found.z_u
        return form.solution(numbers, features, np.array(found.x), duals, np.zeros(len(form.owner)))

    def solve_many(self, inputs: Array, features: Array, starts: list[Any] | None = None) -> Batch:
        if len(features) < self.capabilities(self.stage, self.tuning).smallest_batch:
            return super().solve_many(inputs, features, starts)
        stacker = self._stacker
        chunks = np.array_split(features, 1 + len(features) // max(_CHUNK // stacker.width, 1))
        found = [solve_each(stacker.at(chunk), inputs, self.deadline) for chunk in chunks]
        values, slopes = map(np.concatenate, zip(*found, strict=True))
        self.solve_rows(np.flatnonzero(np.isnan(values)), inputs, features, values, slopes)
        return Batch(values, None if starts is None else slopes, starts)

    @cached_property
    def _stacker(self) -> Stacker:
        return Stacker(self.stage)

    @cached_property
    def _fallback(self) -> Oracle:
        return ConicOracle(self.posed, self.deadline, strict=True)

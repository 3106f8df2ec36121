"""Stages with a convex quadratic objective and linear rows, for PIQP."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import piqp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.affine import Pattern
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.interior.separate import solve_separately
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.far_limits import InteriorOracle
from pyscpb.solvers.nonlinear.standard_form import StandardForm
from pyscpb.solvers.oracle import Batch, Capabilities, Failure, Oracle, Request, Solution

_MOST_ITERATIONS = 100  # a solve that takes more is infeasible, or better left to Clarabel
_SETTINGS = {
    **dict.fromkeys(("eps_abs", "eps_duality_gap_abs"), 1e-10),
    **dict.fromkeys(("eps_rel", "eps_duality_gap_rel"), 1e-11),
    "max_iter": _MOST_ITERATIONS,
}
_OVERHEAD = 1000  # of one solve, in the units of `Stage.size`


class QuadraticOracle(InteriorOracle):
    """Solves a QP by PIQP, and a large batch of small ones by our own interior-point method.

    Whatever PIQP does not solve goes to Clarabel, which also proves infeasibility.
    """

    solver = "PIQP"

    def __init__(
        self,
        stage: Stage,
        deadline: Deadline = NEVER,
        tuning: Tuning = DEFAULT_TUNING,
        strict: bool = False,
    ) -> None:
        super().__init__(stage, deadline, tuning, strict)
        self._form = form = StandardForm(self.posed)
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
        smallest = tuning.together_scenarios
        return Capabilities(
            "quadratic", stage.size + _OVERHEAD, smallest_batch=smallest, releases_gil=True
        )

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

    def solve_together(self, request: Request) -> Batch:
        batch, features = request.unsolved(self.stage), request.features
        if request.extra_rows is None and len(features) >= self.tuning.together_scenarios:
            with suppress(Failure):
                found = solve_separately(self.stage, request.inputs, features, self.deadline)
                batch.put_rows(np.arange(len(features)), found)
        return batch

    @cached_property
    def _fallback(self) -> Oracle:
        return ConicOracle(self.posed, self.deadline, strict=True)

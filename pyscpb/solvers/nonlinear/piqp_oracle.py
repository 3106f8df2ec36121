"""Stages with a convex quadratic objective and linear rows, for PIQP."""

from __future__ import annotations

import math
import time
from functools import cached_property
from typing import Any

import numpy as np
import piqp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.stage.affine import Pattern
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.far_limits import InteriorOracle
from pyscpb.solvers.nonlinear.interior_point import Stacker, solve_each, suits_stack
from pyscpb.solvers.nonlinear.standard_form import StandardForm
from pyscpb.solvers.oracle import Batch, Capabilities, Oracle, Request, Solution

_MOST_ITERATIONS = 100  # a solve that takes more is infeasible, or better left to Clarabel
_TIMED_ITERATIONS = 2  # they show the pace of a solve that takes about 30
_SETTINGS = {
    **dict.fromkeys(("eps_abs", "eps_duality_gap_abs"), 1e-10),
    **dict.fromkeys(("eps_rel", "eps_duality_gap_rel"), 1e-11),
    "max_iter": _MOST_ITERATIONS,
}
_OVERHEAD = 1000  # of one solve, in the units of `Stage.size`
_CHUNK = 40_000  # numbers in one array, so that a step stays within the processor's cache
_LARGEST_INT32 = 2**31 - 1


class QuadraticOracle(InteriorOracle):
    """Solves a QP by PIQP, and a large batch of small ones by `interior_point`.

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
        given = sided[matrix.row]
        degrees = np.append(np.bincount(matrix.row[given]), np.bincount(matrix.column[given]))
        self._unsafe = overflows_ordering(degrees, stage.variables + int(sided.sum()))

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        smallest = tuning.stack_scenarios if suits_stack(stage, tuning) else math.inf
        return Capabilities("quadratic", stage.size + _OVERHEAD, smallest_batch=smallest)

    def solve_posed(self, inputs: Array, features: Array) -> Solution:
        if self._unsafe:
            return self._fallback.solve(inputs, features)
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
        timed = self.stage.size > self.tuning.uninterrupted_qp
        if timed:
            self.deadline.check()
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            for name, value in _SETTINGS.items():
                setattr(self._solver.settings, name, value)
            self._solver.setup(*data)
        else:
            self._solver.update(*data)
        status = self._solve_by_the_deadline() if timed else self._solver.solve()
        if status != piqp.PIQP_SOLVED:
            self._solver = None
            return self._fallback.solve(inputs, features)
        found, duals = self._solver.result, np.zeros(form.stage.rows)
        duals[equal], duals[other] = -found.y, found.z_l - found.z_u
        return form.solution(numbers, features, np.array(found.x), duals, np.zeros(len(form.owner)))

    def solve_together(self, request: Request) -> Batch:
        inputs, features, starts = request.inputs, request.features, request.starts
        smallest = self.capabilities(self.stage, self.tuning).smallest_batch
        if request.in_full or not request.is_plain or len(features) < smallest:
            return request.unsolved(self.stage)
        stacker = self._stacker
        chunks = np.array_split(features, 1 + len(features) // max(_CHUNK // stacker.width, 1))
        found = [solve_each(stacker.at(chunk), inputs, self.deadline) for chunk in chunks]
        values, slopes = map(np.concatenate, zip(*found, strict=True))
        return Batch(values, None if starts is None else slopes, starts)

    def _solve_by_the_deadline(self) -> piqp.Status:
        """Solve with as many iterations as there is time for, since PIQP has no time limit.

        Each solve starts afresh, so the short one that is timed does not change the answer.
        """
        solver, allowed = self._solver, _MOST_ITERATIONS
        if math.isfinite(self.deadline.remaining):
            self.deadline.check()
            solver.settings.max_iter, began = _TIMED_ITERATIONS, time.perf_counter()
            solver.solve()
            pace = (time.perf_counter() - began) / (_TIMED_ITERATIONS + 1)  # the start takes one
            self.deadline.check()
            allowed = min(1 + int(self.deadline.remaining / pace), _MOST_ITERATIONS)
        solver.settings.max_iter = allowed
        status = solver.solve()
        if status == piqp.PIQP_MAX_ITER_REACHED and allowed < _MOST_ITERATIONS:
            raise Expired
        return status

    @cached_property
    def _stacker(self) -> Stacker:
        return Stacker(self.stage)

    @cached_property
    def _fallback(self) -> Oracle:
        return ConicOracle(self.posed, self.deadline, strict=True)


def overflows_ordering(degrees: Array, order: int) -> bool:
    """Tell whether PIQP's set-up could crash or hang on a KKT matrix of this order.

    `degrees` counts the entries of the constraints' rows and columns. PIQP orders the matrix by
    Eigen's approximate minimum degree, which hashes a node as the sum of its neighbours' indices
    in a signed 32-bit integer, and writes outside its table if that overflows. A first-stage
    variable that enters every scenario of a large extensive form has such a sum. Only a node with
    more than 10 √order neighbours is set aside as dense, and never hashed.
    """
    hashed = degrees[degrees <= 10 * math.sqrt(order)]
    # Each index is below the order, and the diagonal counts as a neighbour.
    return (int(hashed.max(initial=0)) + 1) * order > _LARGEST_INT32

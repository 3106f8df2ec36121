"""Stages with convex quadratic rows, as second-order cone programs for Clarabel."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import clarabel
import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline, Expired, deferred_ctrl_c
from pyscpb.core.stage.affine import Pattern
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.nonlinear.far_limits import InteriorOracle
from pyscpb.solvers.nonlinear.standard_form import Numbers, StandardForm
from pyscpb.solvers.oracle import INFEASIBLE, Capabilities, Failure, Solution

# A subgradient is about as exact as the root of the gap, so the first try aims high. It may fall
# short, down to the "reduced" tolerances.
_TIGHT: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-8),
}
_LENIENT: dict[str, Any] = dict.fromkeys(
    ("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-6
)
# Its data can change only without presolve. The tolerances are checked with or without refinement.
_LIVE = {**_TIGHT, "presolve_enable": False, "iterative_refinement_enable": False}
_OVERHEAD = 2000  # of one solve, in the units of `Stage.size`
_PATIENCE = 4
_ATTEMPTS = (
    _TIGHT,
    {**_LENIENT, "max_step_fraction": 0.9, "max_iter": 500},
    {**_LENIENT, "equilibrate_enable": False, "static_regularization_constant": 1e-7},
)
# A cost above this dwarfs the others, and can pass for a proof that there is no optimum.
_PENALTY = 1e4


class ConicOracle(InteriorOracle):
    """Solves a stage with convex quadratic rows by Clarabel.

    Its form is A y + s = b with s in a cone, and ∂value/∂b = −z. Its rows are the equalities, the
    upper sides, the lower sides, then a cone for each quadratic row: ‖t‖² ≤ u is ‖(t, (u/ρ − ρ)/2)‖
    ≤ (u/ρ + ρ)/2, which is best conditioned at ρ² = u.
    """

    solver = "Clarabel"

    def __init__(
        self,
        stage: Stage,
        deadline: Deadline = NEVER,
        tuning: Tuning = DEFAULT_TUNING,
        strict: bool = False,
    ) -> None:
        super().__init__(stage, deadline, tuning, strict)
        self._form = form = StandardForm(self.posed)
        stage, each = form.stage, np.arange(form.stage.variables)
        # Bounds count as rows that follow the stage's own.
        row = np.concatenate([form.matrix.row, stage.rows + each])
        column = np.concatenate([form.matrix.column, each])
        equal = np.concatenate([form.equal, form.pinned])
        low = np.isfinite(np.concatenate([stage.row_lower.base, stage.lower.base])) & ~equal
        high = np.isfinite(np.concatenate([stage.row_upper.base, stage.upper.base])) & ~equal
        self._quadratic = quadratic = stage.nonlinear_rows[high[stage.nonlinear_rows]]
        high[quadratic] = False
        self._sides = [np.flatnonzero(mask) for mask in (equal, high, low)]
        flat = sum(map(len, self._sides))
        self._signs = np.repeat([1.0, 1.0, -1.0], list(map(len, self._sides)))
        squares = np.flatnonzero(np.isin(form.owner, quadratic))
        self._squares = squares = squares[np.argsort(form.owner[squares], kind="stable")]
        cone = np.searchsorted(quadratic, form.owner[squares])
        sizes = np.bincount(cone, minlength=len(quadratic)) + 2
        self._heads = flat + np.cumsum(sizes) - sizes
        self._square_rows = flat + np.arange(len(squares)) + 2 * (cone + 1)
        self._height = flat + int(sizes.sum())

        # Each of Clarabel's rows that repeats a row of ours, times a factor.
        self._source = np.concatenate([*self._sides, quadratic, quadratic])
        self._target = np.concatenate([np.arange(flat), self._heads, self._heads + 1])
        order = np.argsort(row, kind="stable")
        first = np.searchsorted(row[order], self._source)
        counts = np.searchsorted(row[order], self._source, side="right") - first
        self._copy = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(self._copy)) - (np.cumsum(counts) - counts)[self._copy]
        self._entry = order[first[self._copy] + within]
        self._held = squares[form.holds[squares]]
        self._matrix = Pattern(
            np.concatenate([self._target[self._copy], self._square_rows[form.holds[squares]]]),
            np.concatenate([column[self._entry], form.squared[self._held]]),
            (self._height, len(each)),
        )
        self._hessian = Pattern(each, each, (len(each), len(each)))
        self._ones = np.ones(len(each))  # the entries of the bounds' rows
        self._live: Any = None
        self._credit = _PATIENCE
        self._cones = [
            clarabel.ZeroConeT(len(self._sides[0])),
            clarabel.NonnegativeConeT(flat - len(self._sides[0])),
            *(clarabel.SecondOrderConeT(size) for size in sizes.tolist()),
        ]

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        return Capabilities("conic", stage.size + _OVERHEAD)

    def solve_posed(self, inputs: Array, features: Array) -> Solution:
        form, numbers = self._form, self._form.at(inputs, features)
        factor, (hessian, cost, *rows) = self._problem(numbers)
        largest = np.abs(cost).max()
        divisors = (1.0, math.sqrt(largest), largest / 100) if largest > _PENALTY else (1.0,)

        def solution(found: Any, divisor: float) -> Solution:
            z = divisor * np.array(found.z)
            duals = np.bincount(self._source, -factor * z[self._target], form.stage.rows)
            pulls = np.zeros(len(form.owner))
            pulls[self._squares] = -z[self._square_rows]
            point = np.array(found.x)
            return form.solution(numbers, features, point, duals[: form.stage.rows], pulls)

        if (found := self._solve_again(hessian, cost, *rows)) is not None:
            return solution(found, 1.0)
        for attempt, divisor in product(_ATTEMPTS, divisors):
            problem = (hessian if divisor == 1 else hessian / divisor, cost / divisor, *rows)
            found = self._run(
                clarabel.DefaultSolver(*problem, self._cones, self._settings(attempt))
            )
            status = str(found.status)
            if status in ("Solved", "AlmostSolved"):
                return solution(found, divisor)
            if status == "MaxTime":
                raise Expired
            # Either verdict can be rounding at the tight tolerances.
            last, ray = attempt is _ATTEMPTS[-1], np.array(found.x)
            verdict = status.removeprefix("Almost") if last else status
            if attempt is not _TIGHT and verdict == "PrimalInfeasible":
                return INFEASIBLE
            if attempt is not _TIGHT and verdict == "DualInfeasible" and _descends(numbers, ray):
                return self._unbounded(inputs, features, ray)
        raise Failure(f"Clarabel ended with the status '{status}'")

    def _solve_again(self, hessian: Any, cost: Array, matrix: Any, sides: Array) -> Any:
        """Reuse one solver across scenarios, until it fails on about a third of them.

        Return None unless it has solved this one to full accuracy.
        """
        if not self.stage.inputs or self._credit <= 0:
            return None
        if self._live is None:
            settings = self._settings(_LIVE)
            settings.time_limit = math.inf  # it would count all of this solver's runs
            self._live = clarabel.DefaultSolver(hessian, cost, matrix, sides, self._cones, settings)
        else:
            lists = {"P": hessian.data, "q": cost, "A": matrix.data, "b": sides}
            self._live.update(**{name: values.tolist() for name, values in lists.items()})
        found = self._run(self._live)
        solved = found.status == clarabel.SolverStatus.Solved
        self._credit += 1 if solved else -2
        return found if solved else None

    def _run(self, solver: Any) -> Any:
        """Solve. A large problem heeds the deadline and Ctrl-C after each iteration."""
        if self.stage.size <= self.tuning.uninterrupted_qp:
            return solver.solve()
        deadline = self.deadline
        with deferred_ctrl_c() as is_pressed:
            solver.set_termination_callback(
                lambda state: not deadline.remaining or bool(is_pressed and is_pressed())
            )
            found = solver.solve()
        deadline.check()
        return found

    def _unbounded(self, inputs: Array, features: Array, ray: Array) -> Solution:
        """Return the ray if the stage is feasible. Until that is known, a ray proves nothing."""
        feasibility = ConicOracle(self.posed.without_objective(), self.deadline)
        if feasibility.solve(inputs, features).value == math.inf:
            return INFEASIBLE
        return Solution(-math.inf, variables=ray[: self.stage.variables])

    def _problem(self, numbers: Numbers) -> tuple[Array, tuple[Any, ...]]:
        equal, high, low = self._sides
        upper = np.concatenate([numbers.row_upper, numbers.upper])
        lower = np.concatenate([numbers.row_lower, numbers.lower])
        room = upper[self._quadratic]
        radius = np.sqrt(np.maximum(abs(room), 1.0))
        factor = np.concatenate([self._signs, 0.5 / radius, 0.5 / radius])
        sides = np.empty(self._height)
        sides[self._target] = factor * np.concatenate(
            [upper[equal], upper[high], lower[low], room + radius**2, room - radius**2]
        )
        sides[self._square_rows] = numbers.offset[self._squares]
        entries = np.concatenate([numbers.entries, self._ones])
        values = [entries[self._entry] * factor[self._copy], -numbers.slope[self._held]]
        diagonal, cost = self._form.objective(numbers)
        matrix = self._matrix.filled(np.concatenate(values))
        return factor, (self._hessian.filled(diagonal), cost, matrix, sides)

    def _settings(self, attempt: dict[str, Any]) -> Any:
        settings = clarabel.DefaultSettings()
        fixed = {"verbose": False, "max_threads": 1, "time_limit": self.deadline.remaining}
        for name, value in {**fixed, **attempt}.items():
            setattr(settings, name, value)
        return settings


def _descends(numbers: Numbers, ray: Array) -> bool:
    """Whether the cost falls along the part of the ray that the bounds allow."""
    blocked = np.isfinite(np.where(ray > 0, numbers.upper, numbers.lower))
    return bool(numbers.cost @ np.where(blocked, 0.0, ray) <= 0.5 * (numbers.cost @ ray))

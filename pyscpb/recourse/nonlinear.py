"""Smooth convex stages, for Ipopt through cyipopt."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.arrays import Array
from pyscpb.deadline import NEVER, Deadline
from pyscpb.errors import optional_module
from pyscpb.recourse.callbacks import Callbacks
from pyscpb.recourse.conic import ConicOracle
from pyscpb.recourse.curved import Form, Numbers
from pyscpb.recourse.derivatives import LOCK, PURPOSE
from pyscpb.recourse.oracle import INFEASIBLE, Failure, Oracle, Solution
from pyscpb.stage import Stage

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,  # a logarithm must not be asked for beyond a bound at 0
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on them
    "diverging_iterates_tol": 1e13,
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 6,  # QAMD: the decision's columns in an extensive form are nearly dense
    "max_iter": 500,
}
_WARM = {"warm_start_init_point": "yes", "max_iter": 60}
# Where the feasible set has no interior, only relaxed bounds leave room for a barrier.
_RELAXED = {"mu_strategy": "monotone", "bound_relax_factor": 1e-9, "tol": 1e-8, "max_iter": 2000}
_SOLVED, _ACCEPTABLE, _INFEASIBLE, _DIVERGING = 0, 1, 2, 4


class NonlinearOracle(Oracle):
    solver = "Ipopt"

    def __init__(self, stage: Stage, deadline: Deadline = NEVER) -> None:
        super().__init__(stage, deadline)
        self._cyipopt = optional_module("cyipopt", "ipopt", PURPOSE)
        self._form = Form(stage)
        self._callbacks = Callbacks(self._form, deadline)
        self._last: dict[str, Any] | None = None

    def solve(self, inputs: Array, features: Array) -> Solution:
        numbers = self._form.at(inputs, features)
        if (numbers.lower > numbers.upper).any() or (numbers.row_lower > numbers.row_upper).any():
            return INFEASIBLE
        self._callbacks.pose(inputs, features, numbers)
        statuses = []
        for options, start in self._attempts(inputs, features, numbers):
            if start is None:
                return INFEASIBLE
            found = self._run(numbers, options, start)
            self.deadline.check()
            if found["status"] in (_SOLVED, _ACCEPTABLE):
                self._last = found
                return self._solution(numbers, features, found)
            statuses.append(found["status"])
            if statuses.count(_INFEASIBLE) == 2:
                return INFEASIBLE
            if statuses.count(_DIVERGING) == 2:
                return Solution(-math.inf, variables=found["x"][: self.stage.variables])
        raise Failure(f"Ipopt ended with: {found['status_msg'].decode()}")

    def _attempts(
        self, inputs: Array, features: Array, numbers: Numbers
    ) -> Iterator[tuple[dict[str, Any], Array | None]]:
        """Options and a starting point, or None once the rest of the stage is infeasible."""
        if self._last is not None:
            yield _WARM, self._last["x"]
        plain = np.ones(len(numbers.cost)).clip(numbers.lower, numbers.upper)
        yield {}, plain
        # The plain start may lie outside the domain of a term. The rows usually keep within it.
        rest = self._form.stage.without_objective()
        free = rest.row_upper.base.copy()
        for part in rest.smooth:
            free[part.owner] = np.inf
        rest = replace(rest, smooth=(), row_upper=replace(rest.row_upper, base=free))
        inside = ConicOracle(rest, self.deadline).solve(inputs, features)
        centre = inside.variables if math.isfinite(inside.value) else None
        yield {"mu_strategy": "monotone", "bound_push": 1e-6, "bound_frac": 1e-6}, centre
        yield _RELAXED, centre
        for factor in (0.0, 1e-3, 1e3, -1.0):
            yield _RELAXED, (factor * plain).clip(numbers.lower, numbers.upper)

    def _run(self, numbers: Numbers, options: dict[str, Any], start: Array) -> dict[str, Any]:
        multipliers = {}
        if options is _WARM and (last := self._last) is not None:
            multipliers = {
                "lagrange": last["mult_g"],
                "zl": last["mult_x_L"],
                "zu": last["mult_x_U"],
            }
        sides = (numbers.lower, numbers.upper, numbers.row_lower, numbers.row_upper)
        with LOCK, np.errstate(all="ignore"):
            problem = self._cyipopt.Problem(
                len(start), len(numbers.row_lower), self._callbacks, *sides
            )
            try:
                for name, value in {**_OPTIONS, **options}.items():
                    problem.add_option(name, value)
                return problem.solve(start, **multipliers)[1]
            finally:
                problem.close()

    def _solution(self, numbers: Numbers, features: Array, found: dict[str, Any]) -> Solution:
        point, multipliers = found["x"], found["mult_g"]  # Ipopt adds multiplier × row
        rates = np.append(multipliers, 1.0)
        pulls = 2 * self._form.roots(numbers, point) * rates[self._form.owner]
        solution = self._form.solution(numbers, features, point, -multipliers, pulls)
        value, slope = self._callbacks.smooth_share(point, rates)
        return replace(
            solution, value=solution.value + value, subgradient=solution.subgradient + slope
        )

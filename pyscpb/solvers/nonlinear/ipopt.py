"""One run of Ipopt, through cyipopt's callbacks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import optional_module
from pyscpb.core.stage.functions import LOCK, PURPOSE, Derivatives
from pyscpb.solvers.nonlinear.standard_form import Numbers, StandardForm

_VERTICAL = 1e6  # stands for the slope of √x at 0; that tangent is off by 1 / (4 × this) at most
SOLVED, INFEASIBLE, DIVERGING = 0, 2, 4
_ACCEPTABLE = 1
_OPTIONS: Mapping[str, Any] = {
    "option_file_name": "",  # an ipopt.opt in the working folder would override all of these
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "compl_inf_tol": 1e-8,  # large duals loosen `tol`
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
    "bound_relax_factor": 0.0,  # a logarithm must not be asked for beyond a bound at 0
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on them
    "diverging_iterates_tol": 1e13,
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 2,  # AMF: twice as fast as the others on an extensive form
    "max_iter": 500,
}
# A stage comes scaled, so a first try does without MUMPS's own scaling and refinement.
QUICK: Mapping[str, Any] = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "max_iter": 150,
}
# Other bounds bind in another scenario, so a warm start stays well inside them.
_INSIDE: Mapping[str, Any] = {
    **dict.fromkeys(("warm_start_bound_push", "warm_start_bound_frac"), 0.1),
    "warm_start_mult_bound_push": 1.0,
    "mu_oracle": "probing",
}
# Ipopt can call an unbounded objective such as −log y solved, since its gradient vanishes far out.
# So at a far point, a gradient that is not small when multiplied by the point means divergence.
_FAR, _STILL_FALLING = 1e6, 1e-5


class Callbacks:
    """A stage's functions and derivatives, under the names by which cyipopt calls them.

    The objective is handled as one more row, the last. Ipopt sums duplicate sparse entries.
    """

    def __init__(self, form: StandardForm, deadline: Deadline) -> None:
        self._form, self._deadline = form, deadline
        self._smooth = smooth = Derivatives(form.stage.smooth)
        inputs, self._rows = form.stage.inputs, form.stage.rows
        self._owners = np.concatenate([form.matrix.row, form.owner, smooth.owner]) % (
            self._rows + 1
        )
        self._own = smooth.slope_column >= inputs
        owner = np.concatenate([form.matrix.row, form.owner, smooth.slope_owner[self._own]])
        column = np.concatenate(
            [form.matrix.column, form.squared, smooth.slope_column[self._own] - inputs]
        )
        real = np.ones(len(owner), dtype=bool)
        real[len(form.matrix) : len(form.matrix) + len(form.owner)] = form.holds
        self._in_rows, self._in_objective = real & (owner >= 0), real & (owner < 0)
        self._jacobian = owner[self._in_rows], column[self._in_rows]
        self._gradient = column[self._in_objective]
        first, second = (columns - inputs for columns in smooth.curvature_columns)
        self._both_own = (first >= 0) & (second >= 0)
        each = np.arange(form.stage.variables)
        self._hessian = tuple(
            np.concatenate([each, side(first, second)[self._both_own]])
            for side in (np.maximum, np.minimum)
        )

    def pose(self, inputs: Array, features: Array, numbers: Numbers) -> None:
        """Set the inputs and the scenario for the calls that follow."""
        self._inputs, self._features, self._numbers = inputs, features, numbers

    def objective(self, point: Array) -> float:
        return float(self._totals(point)[-1] + self._numbers.cost @ point)

    def constraints(self, point: Array) -> Array:
        return self._totals(point)[:-1]

    def gradient(self, point: Array) -> Array:
        return self._gradient_from(self._slopes(point))

    def jacobian(self, point: Array) -> Array:
        return self._slopes(point)[self._in_rows]

    def jacobianstructure(self) -> tuple[Array, ...]:
        return self._jacobian

    def hessian(self, point: Array, multipliers: Array, objective_factor: float) -> Array:
        duals = np.append(multipliers, objective_factor)
        diagonal = self._form.by_variable(2 * self._numbers.slope**2 * duals[self._form.owner])
        smooth = self._smooth.curvatures(self._columns(point), self._features, duals)
        return np.concatenate([diagonal, smooth[self._both_own]])

    def hessianstructure(self) -> tuple[Array, ...]:
        return self._hessian

    def intermediate(self, *progress: float) -> bool:
        return self._deadline.remaining > 0

    def first_order(self, point: Array) -> tuple[Array, Array, Array]:
        """Return the rows and the objective's nonlinear part, the gradient and the Jacobian."""
        slopes = self._slopes(point)
        return self._totals(point), self._gradient_from(slopes), slopes[self._in_rows]

    def lagrangian_slope(self, point: Array, multipliers: Array) -> Array:
        row, column = self._jacobian
        pulls = np.bincount(column, self.jacobian(point) * multipliers[row], len(point))
        return self.gradient(point) + pulls

    def steepest_term(self, point: Array) -> float:
        """Return the largest derivative of a smooth term in a variable."""
        slopes = self._smooth.slopes(self._columns(point), self._features)[self._own]
        return float(np.abs(slopes).max(initial=0.0))

    def smooth_share(self, point: Array, duals: Array) -> tuple[float, Array]:
        """Return what the smooth terms add to the value and to the subgradient."""
        smooth, columns = self._smooth, self._columns(point)
        value = smooth.values(columns, self._features)[smooth.owner < 0].sum()
        slopes = smooth.slopes(columns, self._features)[~self._own]
        slopes = np.nan_to_num(slopes, posinf=_VERTICAL, neginf=-_VERTICAL)
        slopes *= duals[smooth.slope_owner[~self._own]]
        return float(value), np.bincount(smooth.slope_column[~self._own], slopes, len(self._inputs))

    def _gradient_from(self, slopes: Array) -> Array:
        cost = self._numbers.cost
        return cost + np.bincount(self._gradient, slopes[self._in_objective], len(cost))

    def _columns(self, point: Array) -> Array:
        return np.concatenate([self._inputs, point])

    def _totals(self, point: Array) -> Array:
        terms = (
            self._numbers.entries * point[self._form.matrix.column],
            self._form.roots(self._numbers, point) ** 2,
            self._smooth.values(self._columns(point), self._features),
        )
        return np.bincount(self._owners, np.concatenate(terms), self._rows + 1)

    def _slopes(self, point: Array) -> Array:
        squares = 2 * self._numbers.slope * self._form.roots(self._numbers, point)
        smooth = self._smooth.slopes(self._columns(point), self._features)[self._own]
        return np.concatenate([self._numbers.entries, squares, smooth])


@dataclass(frozen=True)
class PrimalDualPoint:
    """Where a run of Ipopt ended, which can warm-start the next.

    The Lagrangian adds `multipliers` times the rows, and likewise for the bounds.
    """

    point: Array
    multipliers: Array
    lower_multipliers: Array
    upper_multipliers: Array
    status: int = SOLVED
    message: str = ""


def module() -> Any:
    """Import cyipopt, or say how to install it."""
    return optional_module("cyipopt", "ipopt", PURPOSE)


def run(
    callbacks: Callbacks,
    numbers: Numbers,
    slack: Array,
    options: Mapping[str, Any],
    start: Array | PrimalDualPoint,
) -> PrimalDualPoint:
    """Run Ipopt once, from a point or an earlier optimum. Each row is widened by its `slack`."""
    warm = {}
    if isinstance(start, PrimalDualPoint):
        warm = {
            "lagrange": start.multipliers,
            "zl": start.lower_multipliers,
            "zu": start.upper_multipliers,
        }
        if np.isfinite(numbers.lower).any() or np.isfinite(numbers.upper).any():
            options = {**options, **_INSIDE}
        options, start = {**options, "warm_start_init_point": "yes", "max_iter": 60}, start.point
    sides = (numbers.lower, numbers.upper, numbers.row_lower - slack, numbers.row_upper + slack)
    with LOCK, _threads().limit(limits=1), np.errstate(all="ignore"):
        problem = module().Problem(len(start), len(slack), callbacks, *sides)
        try:
            for name, value in {**_OPTIONS, **options}.items():
                problem.add_option(name, value)
            found = problem.solve(start, **warm)[1]
        finally:
            problem.close()
    point, status = found["x"], SOLVED if found["status"] == _ACCEPTABLE else found["status"]
    if status == SOLVED and np.abs(point).max() > _FAR:
        slope = callbacks.lagrangian_slope(point, found["mult_g"])
        endless = np.isinf(np.where(point > 0, numbers.upper, numbers.lower))
        if -slope[endless] @ point[endless] > _STILL_FALLING * (1 + abs(found["obj_val"])):
            status = DIVERGING
    message = found["status_msg"].decode()
    return PrimalDualPoint(
        point, found["mult_g"], found["mult_x_L"], found["mult_x_U"], status, message
    )


@cache
def _threads() -> ThreadpoolController:
    """Return the control of MUMPS's OpenMP threads.

    They wait for each other: on a busy machine, 15 times as long as the work itself takes.
    """
    module()
    return ThreadpoolController().select(user_api="openmp")

"""One run of Ipopt, through cyipopt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pyscpb.common.arrays import Array
from pyscpb.errors import optional_module
from pyscpb.solvers.nonlinear.ipopt_callbacks import Callbacks
from pyscpb.solvers.nonlinear.standard_form import Numbers
from pyscpb.stage.derivatives import LOCK, PURPOSE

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
# Ipopt stops on a small slope, which −log y has far out. Then slope times distance is not small.
_FAR, _STILL_FALLING = 1e6, 1e-5


@dataclass(frozen=True)
class Iterate:
    """The Lagrangian adds `multipliers` times the rows, and likewise for the bounds."""

    point: Array
    multipliers: Array
    lower_multipliers: Array
    upper_multipliers: Array
    status: int = SOLVED
    message: str = ""


def module() -> Any:
    return optional_module("cyipopt", "ipopt", PURPOSE)


def run(
    callbacks: Callbacks,
    numbers: Numbers,
    slack: Array,
    options: Mapping[str, Any],
    start: Array | Iterate,
) -> Iterate:
    """Each row gets `slack` more room on both sides."""
    warm = {}
    if isinstance(start, Iterate):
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
    return Iterate(point, found["mult_g"], found["mult_x_L"], found["mult_x_U"], status, message)


@cache
def _threads() -> ThreadpoolController:
    """MUMPS's OpenMP threads wait for each other: on a busy machine, 15 times the work itself."""
    module()
    return ThreadpoolController().select(user_api="openmp")

"""The one place that chooses the oracle for a stage."""

from __future__ import annotations

from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.stage import Kind, Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.interior.oracle import InteriorPointOracle
from pyscpb.solvers.interior.structure import is_long
from pyscpb.solvers.linear.kernel_oracle import KernelOracle
from pyscpb.solvers.linear.no_variables import NoVariablesOracle
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.ipopt_oracle import NonlinearOracle
from pyscpb.solvers.nonlinear.piqp_oracle import QuadraticOracle
from pyscpb.solvers.nonlinear.sqp_oracle import SQPOracle
from pyscpb.solvers.oracle import Oracle

ORACLES: dict[Kind, type[Oracle]] = {
    "linear": KernelOracle,
    "quadratic": QuadraticOracle,
    "conic": ConicOracle,
    "nonlinear": SQPOracle,
}


def oracle_type(stage: Stage, tuning: Tuning = DEFAULT_TUNING) -> type[Oracle]:
    """Return the class that solves this kind of stage, unless the user has asked for Ipopt."""
    if tuning.solver == "ipopt":
        return NonlinearOracle
    if stage.kind == "linear" and not stage.variables:
        return NoVariablesOracle
    if is_long(stage, tuning) or (
        stage.kind == "quadratic" and stage.size > tuning.largest_for_piqp
    ):
        return InteriorPointOracle
    return ORACLES[stage.kind]


def oracle_for(stage: Stage, deadline: Deadline = NEVER, tuning: Tuning = DEFAULT_TUNING) -> Oracle:
    """Return a new oracle for the stage."""
    return oracle_type(stage, tuning)(stage, deadline, tuning)

"""The fastest oracle that fits a stage."""

from __future__ import annotations

from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.solvers.linear.highs_oracle import LinearOracle
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.ipopt_oracle import NonlinearOracle
from pyscpb.solvers.nonlinear.piqp_oracle import QuadraticOracle
from pyscpb.solvers.nonlinear.sqp_oracle import SQPOracle, suits_sqp
from pyscpb.solvers.oracle import Oracle
from pyscpb.stage.stage import Kind, Stage

ORACLES: dict[Kind, type[Oracle]] = {
    "linear": LinearOracle,
    "quadratic": QuadraticOracle,
    "conic": ConicOracle,
    "nonlinear": SQPOracle,
}
# The overhead of one solve, in the units of `Stage.size`; one unit takes about 0.15 µs.
_OVERHEAD: dict[Kind, int] = {"linear": 250, "quadratic": 1000, "conic": 2000, "nonlinear": 25_000}
_NEWTON_OVERHEAD = 3500


def oracle_type(stage: Stage, force_ipopt: bool = False) -> type[Oracle]:
    return NonlinearOracle if force_ipopt else ORACLES[stage.kind]


def takes_newton_steps(stage: Stage, force_ipopt: bool) -> bool:
    return oracle_type(stage, force_ipopt) is SQPOracle and suits_sqp(stage)


def kind_of(stage: Stage, force_ipopt: bool = False) -> Kind:
    return "nonlinear" if force_ipopt else stage.kind


def oracle_for(stage: Stage, deadline: Deadline = NEVER, force_ipopt: bool = False) -> Oracle:
    return oracle_type(stage, force_ipopt)(stage, deadline)


def effort(stage: Stage, force_ipopt: bool = False) -> int:
    """What one solve costs. Budgets and chunks follow this and not the clock, so runs repeat."""
    newton = takes_newton_steps(stage, force_ipopt)
    return stage.size + (_NEWTON_OVERHEAD if newton else _OVERHEAD[kind_of(stage, force_ipopt)])

"""The fastest oracle that fits a stage."""

from __future__ import annotations

from pyscpb.deadline import NEVER, Deadline
from pyscpb.recourse.conic import ConicOracle
from pyscpb.recourse.linear import LinearOracle
from pyscpb.recourse.newton import NewtonOracle, suits_newton
from pyscpb.recourse.nonlinear import NonlinearOracle
from pyscpb.recourse.oracle import Oracle
from pyscpb.recourse.quadratic import QuadraticOracle
from pyscpb.stage import Kind, Stage

ORACLES: dict[Kind, type[Oracle]] = {
    "linear": LinearOracle,
    "quadratic": QuadraticOracle,
    "conic": ConicOracle,
    "nonlinear": NewtonOracle,
}
# The overhead of one solve, in the units of `Stage.size`; one unit takes about 0.15 µs.
_OVERHEAD: dict[Kind, int] = {"linear": 250, "quadratic": 1000, "conic": 2000, "nonlinear": 25_000}
_NEWTON_OVERHEAD = 3500


def oracle_type(stage: Stage, force_ipopt: bool = False) -> type[Oracle]:
    return NonlinearOracle if force_ipopt else ORACLES[stage.kind]


def takes_newton_steps(stage: Stage, force_ipopt: bool) -> bool:
    return oracle_type(stage, force_ipopt) is NewtonOracle and suits_newton(stage)


def kind_of(stage: Stage, force_ipopt: bool = False) -> Kind:
    return "nonlinear" if force_ipopt else stage.kind


def oracle_for(stage: Stage, deadline: Deadline = NEVER, force_ipopt: bool = False) -> Oracle:
    return oracle_type(stage, force_ipopt)(stage, deadline)


def effort(stage: Stage, force_ipopt: bool = False) -> int:
    """What one solve costs. Budgets and chunks follow this and not the clock, so runs repeat."""
    newton = takes_newton_steps(stage, force_ipopt)
    return stage.size + (_NEWTON_OVERHEAD if newton else _OVERHEAD[kind_of(stage, force_ipopt)])

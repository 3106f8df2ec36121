"""The checked solve of a deterministic problem, which is a stage without inputs."""

from __future__ import annotations

from dataclasses import replace

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.solvers.continuous import EXACT, Optimum, Stopped, solve_continuous
from pyscpb.solvers.mixed_integer import solve_mixed_integer
from pyscpb.stage.affine import Affine
from pyscpb.stage.check import Check
from pyscpb.stage.stage import Stage
from pyscpb.tuning import DEFAULT_TUNING, Tuning

__all__ = ["EXACT", "Optimum", "Stopped", "pinned", "solve_deterministic", "within"]


def solve_deterministic(
    stage: Stage,
    deadline: Deadline = NEVER,
    tuning: Tuning = DEFAULT_TUNING,
    tolerance: float = 0.0,
    floors: Array | None = None,
    hint: Array | None = None,
) -> Optimum:
    """`tolerance` is the absolute gap at which branch and bound may end.

    `floors` are the absolute tolerances of the first rows, as `Check` takes them. `hint` holds
    values of the integers that are likely to be good.
    """
    # The constant is kept out, so that no relative tolerance grows with it.
    constant = float(stage.constant.base[0])
    check = Check(replace(stage, constant=Affine.fixed(0.0)), floors)
    if len(stage.integers):
        try:
            found = solve_mixed_integer(check, deadline, tolerance, hint)
        except Stopped as stopped:
            raise Stopped(stopped.value + constant, stopped.point) from None
    else:
        found = solve_continuous(check, deadline, tuning)
    return Optimum(found.value + constant, found.bound + constant, found.point)


def within(stage: Stage, lower: Array, upper: Array) -> Stage:
    """The stage with these bounds on its first variables."""
    return replace(
        stage,
        lower=Affine.join(lower, stage.lower[len(lower) :]),
        upper=Affine.join(upper, stage.upper[len(upper) :]),
    )


def pinned(stage: Stage, point: Array) -> tuple[Array, Array]:
    """The stage's bounds, with the integer variables held where `point` has them."""
    lower, upper = stage.lower.base.copy(), stage.upper.base.copy()
    lower[stage.integers] = upper[stage.integers] = point[stage.integers]
    return lower, upper

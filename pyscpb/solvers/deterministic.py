"""The checked solve of a deterministic problem, which is a stage without inputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.reformulation.extremes import with_integers_fixed
from pyscpb.solvers.continuous import Optimum, solve_continuous
from pyscpb.solvers.integer.checked import solve_mixed_integer
from pyscpb.solvers.integer.outer_approximation import TO_OPTIMALITY, Branching

_INTEGRAL = 1e-6


def solve_deterministic(
    stage: Stage,
    deadline: Deadline = NEVER,
    tuning: Tuning = DEFAULT_TUNING,
    branching: Branching = TO_OPTIMALITY,
    floors: Array | None = None,
) -> Optimum:
    """Solve a stage that has no inputs and no randomness, and check the solution.

    `branching` says when branch and bound may stop. `floors` are the absolute tolerances of the
    first rows, as `Check` takes them.
    """
    # The constant is kept out, so that no relative tolerance grows with it.
    constant = float(stage.constant.base[0])
    check = Check(replace(stage, constant=Affine.fixed(0.0)), floors)

    def with_constant(found: Optimum) -> Optimum:
        return replace(found, value=found.value + constant, bound=found.bound + constant)

    if not len(stage.integers):
        return with_constant(solve_continuous(check, deadline, tuning))
    own = replace(
        branching, constant=constant, on_stop=lambda found: branching.on_stop(with_constant(found))
    )
    return with_constant(solve_mixed_integer(check, deadline, own))


def with_duals(stage: Stage, found: Optimum, deadline: Deadline, tuning: Tuning) -> Optimum:
    """Return an optimum with its duals. With integers, they are those at their fixed values."""
    if len(stage.integers):
        duals = solve_deterministic(with_integers_fixed(stage, found.point), deadline, tuning).duals
        found = replace(found, duals=duals)
    return found if len(found.duals) == stage.rows else replace(found, duals=np.zeros(stage.rows))


def rates_at(stage: Stage, found: Optimum, first: Stage) -> Array:
    """Return the duals of the rows of `first`, then the reduced costs of its variables.

    `stage` begins with both. The result is empty if the optimum has no duals.
    """
    if len(found.duals) != stage.rows or len(found.point) != stage.variables:
        return np.zeros(0)
    functions = Functions(stage)
    reduced = functions.cost(found.point)[1] - functions.rows(found.point)[1].T @ found.duals
    return np.append(found.duals[: first.rows], reduced[: first.variables])


def within(stage: Stage, lower: Array, upper: Array) -> Stage:
    """Return the stage with these bounds on its first variables."""
    return replace(
        stage,
        lower=Affine.join(lower, stage.lower[len(lower) :]),
        upper=Affine.join(upper, stage.upper[len(upper) :]),
    )


def pinned(stage: Stage, point: Array) -> tuple[Array, Array]:
    """Return the stage's bounds, with the integer variables fixed as in `point`."""
    lower, upper = stage.lower.base.copy(), stage.upper.base.copy()
    lower[stage.integers] = upper[stage.integers] = point[stage.integers]
    return lower, upper


def whole_at(stage: Stage, *points: Array) -> tuple[Array, Array]:
    """Return the stage's bounds, with each integer fixed on which all these points agree."""
    values = np.array([point[stage.integers] for point in points])
    whole = values[0].round()
    agreed = (np.abs(values - whole) <= _INTEGRAL).all(axis=0)
    lower, upper = stage.lower.base.copy(), stage.upper.base.copy()
    lower[stage.integers[agreed]] = upper[stage.integers[agreed]] = whole[agreed]
    return lower, upper

"""The solve of a deterministic problem, which is a stage without inputs.

HiGHS takes linear and mixed-integer linear problems. Mixed-integer nonlinear ones are solved by
the outer approximation of Duran and Grossmann (1986).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.solvers.linear import highs
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for
from pyscpb.stage.affine import NO_FEATURES, Affine, Entries
from pyscpb.stage.functions import Functions
from pyscpb.stage.stage import Squares, Stage
from pyscpb.tuning import DEFAULT_TUNING, Tuning

EXACT = 1e-9  # the relative gap at which a solve counts as exact
_MOST_ROUNDS = 1000  # of outer approximation; each one rules out a choice of the integers


@dataclass(frozen=True)
class Optimum:
    """The least value is at least `bound`. Both are +inf if infeasible and -inf if unbounded."""

    value: float
    bound: float
    point: Array  # if unbounded, a direction of descent where one is known


def solve_deterministic(
    stage: Stage,
    deadline: Deadline = NEVER,
    tuning: Tuning = DEFAULT_TUNING,
    tolerance: float = 0.0,
) -> Optimum:
    """`tolerance` is the absolute gap at which branch and bound may end."""
    if stage.kind == "linear" and (len(stage.integers) or tuning.solver != "ipopt"):
        return _linear(stage, deadline, tolerance)
    if len(stage.integers):
        return _outer_approximation(stage, deadline, tolerance)
    solution = oracle_for(stage, deadline, tuning).solve(NO_FEATURES, NO_FEATURES)
    return Optimum(solution.value, solution.value, solution.variables)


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


def _linear(stage: Stage, deadline: Deadline, tolerance: float) -> Optimum:
    options = {"mip_rel_gap": EXACT, "mip_abs_gap": tolerance, "mip_feasibility_tolerance": 1e-7}
    padded = stage if stage.variables else stage.with_variables(0, 0, 0)
    solver = highs.load(highs.model_of(padded), options)
    status = highs.run(solver, deadline)
    if status == highs.INFEASIBLE:
        return Optimum(math.inf, math.inf, np.zeros(0))
    if status == highs.UNBOUNDED:
        ray = np.zeros(0) if len(stage.integers) else np.array(solver.getPrimalRay()[2])
        return Optimum(-math.inf, -math.inf, ray)
    point = np.array(solver.getSolution().col_value).clip(padded.lower.base, padded.upper.base)
    point[stage.integers] = point[stage.integers].round()
    value, constant = solver.getObjectiveValue(), float(stage.constant.base[0])
    bound = min(solver.getInfo().mip_dual_bound, value) if len(stage.integers) else value
    return Optimum(value + constant, bound + constant, point[: stage.variables])


def _outer_approximation(stage: Stage, deadline: Deadline, tolerance: float) -> Optimum:
    """Duran and Grossmann's method: tangents stand in for the nonlinear terms."""
    relaxed = solve_deterministic(stage.relaxed(), deadline)
    if not math.isfinite(relaxed.value):
        return relaxed
    functions, nonlinear, count = Functions(stage), stage.nonlinear_rows, stage.variables
    upper = stage.row_upper.base.copy()
    upper[nonlinear] = np.inf
    flat = replace(stage, squares=Squares(), smooth=(), row_upper=Affine.fixed(upper))
    flat = flat.without_objective().with_variables(1.0, relaxed.bound, np.inf)

    def with_tangents(flat: Stage, point: Array) -> Stage:
        (value, slope), (activity, jacobian) = functions.cost(point), functions.rows(point)
        slopes = sp.vstack([jacobian[nonlinear], sp.csr_array(slope[None])], format="csr")
        excess = np.append(activity[nonlinear] - stage.row_upper.base[nonlinear], value)
        limits = slopes @ point - excess
        if not np.isfinite(limits).all():  # the point is outside a term's domain
            return with_tangents(flat, (point + relaxed.point) / 2)
        entries = [Entries.of(slopes), Entries.fixed(len(nonlinear), count, -1.0)]
        return flat.with_rows(Entries.join(entries), np.full(len(limits), -np.inf), limits)

    flat, best = with_tangents(flat, relaxed.point), Optimum(math.inf, math.inf, np.zeros(0))
    tried: set[bytes] = set()
    for _ in range(_MOST_ROUNDS):
        choice = _linear(flat, deadline, tolerance / 2)
        if choice.value == math.inf:
            return best
        point = choice.point[:count]
        key = (point[stage.integers] + 0.0).tobytes()
        flat = with_tangents(flat, point)
        if key not in tried:
            found = solve_deterministic(within(stage.relaxed(), *pinned(stage, point)), deadline)
            if math.isfinite(found.value):
                tried.add(key)
                flat = with_tangents(flat, found.point)
                best = min(best, found, key=lambda optimum: optimum.value)
        # The nonlinear solvers are good to about a hundred times EXACT.
        slack = max(tolerance, 100 * EXACT * (1 + abs(choice.bound)))
        if best.value - choice.bound <= slack:
            return replace(best, bound=min(choice.bound, best.value))
    raise Failure("Outer approximation did not close the gap over the integer variables")

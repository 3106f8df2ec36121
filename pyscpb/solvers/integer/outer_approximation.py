"""Mixed-integer problems as the solvers answer them, before any check.

HiGHS takes the linear ones. Nonlinear ones are solved by the outer approximation of Duran and
Grossmann (1986).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import Squares, Stage
from pyscpb.core.tuning import DEFAULT_TUNING
from pyscpb.reformulation.extremes import with_integers_fixed
from pyscpb.solvers.continuous import EXACT, Optimum, solve_continuous
from pyscpb.solvers.linear import highs
from pyscpb.solvers.oracle import Failure

_MOST_ROUNDS = 1000  # of outer approximation; each one rules out a choice of the integers
_MOST_REPEATS = 20  # of choices already tried; the tangents have then stopped raising the bound


@dataclass(frozen=True)
class Branching:
    """How far branch and bound goes, and where it begins.

    It ends at the absolute gap `tolerance`, at the relative `gap` of the objective plus `constant`,
    or after so many `nodes` if it has a solution by then. `hint` holds values of the integers
    that are likely to be good. If a deadline or Ctrl-C stops it, `on_stop` gets its bound and its
    best solution, whose value is +inf if there is none. `options` are HiGHS's own.
    """

    tolerance: float = 0.0
    hint: Array | None = None
    nodes: int | None = None
    on_stop: Callable[[Optimum], None] = lambda found: None
    gap: float = 0.0
    constant: float = 0.0
    options: Mapping[str, Any] = field(default_factory=dict)


TO_OPTIMALITY = Branching()


def solve_unchecked(stage: Stage, deadline: Deadline, branching: Branching) -> Optimum:
    """Solve a mixed-integer problem. The integers are whole within the solver's tolerance only."""
    if stage.kind == "linear":
        return _linear(stage, deadline, branching)
    return _outer_approximation(stage, deadline, branching.tolerance)


def _linear(stage: Stage, deadline: Deadline, branching: Branching) -> Optimum:
    model = highs.model_of(stage)
    factor, constant = highs.cost_factor(model.cost), float(stage.constant.base[0])
    options = {
        "mip_rel_gap": max(branching.gap, EXACT),
        "mip_abs_gap": factor * branching.tolerance,
        "mip_feasibility_tolerance": 1e-7,
        **({} if branching.nodes is None else {"mip_max_nodes": branching.nodes}),
        **branching.options,
    }
    solver = highs.load(model._replace(cost=factor * model.cost), options)
    if (hint := branching.hint) is not None:
        solver.setSolution(len(hint), stage.integers.astype(np.int32), hint)
    if branching.gap:
        solver.changeObjectiveOffset(factor * (constant + branching.constant))
        constant = -branching.constant

    def so_far() -> Optimum:
        info = solver.getInfo()
        # HiGHS reports a bound of 0 until it has begun on the root.
        begun = info.valid and info.mip_node_count >= 0
        bound = info.mip_dual_bound / factor + constant if begun else -math.inf
        if info.primal_solution_status != highs.FEASIBLE_SOLUTION:
            return Optimum(math.inf, bound, np.zeros(0))
        point = np.array(solver.getSolution().col_value).clip(model.lower, model.upper)
        value = solver.getObjectiveValue() / factor + constant
        return Optimum(value, min(bound, value), point)

    try:
        status = highs.run(solver, deadline)
    except (Expired, KeyboardInterrupt):
        branching.on_stop(so_far())
        raise
    if status in (highs.INFEASIBLE, highs.UNBOUNDED):
        value = math.inf if status == highs.INFEASIBLE else -math.inf
        return Optimum(value, value, np.zeros(0))
    if (found := so_far()).value == math.inf:
        return _linear(stage, deadline, replace(branching, nodes=None))
    return found


def _outer_approximation(stage: Stage, deadline: Deadline, tolerance: float) -> Optimum:
    """Alternate between a master problem of tangents and a convex solve at fixed integers."""
    relaxed = solve_continuous(Check(stage.relaxed()), deadline, DEFAULT_TUNING)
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
    repeats = 0
    for _ in range(_MOST_ROUNDS):
        choice = _linear(flat, deadline, Branching(tolerance / 2))
        if choice.value == math.inf:
            return best
        point = choice.point[:count]
        point[stage.integers] = point[stage.integers].round() + 0.0
        key = point[stage.integers].tobytes()
        flat = with_tangents(flat, point)
        if key in tried:
            repeats += 1
        else:
            fixed = Check(with_integers_fixed(stage, point))
            found = solve_continuous(fixed, deadline, DEFAULT_TUNING)
            if math.isfinite(found.value):
                tried.add(key)
                flat = with_tangents(flat, found.point)
                best = min(best, found, key=lambda optimum: optimum.value)
        # The nonlinear solvers are good to about a hundred times EXACT.
        slack = max(tolerance, 100 * EXACT * (1 + abs(choice.bound)))
        if best.value - choice.bound <= slack or repeats > _MOST_REPEATS:
            return replace(best, bound=min(choice.bound, best.value))
    raise Failure("Outer approximation did not close the gap over the integer variables")

"""The checked solve of a deterministic problem without integers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import NO_FEATURES
from pyscpb.core.stage.check import Check, Findings, descends_along
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.extremes import EXTREME, largest_number, with_limits_opened
from pyscpb.solvers.interior.structure import is_long
from pyscpb.solvers.linear import highs
from pyscpb.solvers.oracle import Failure, Solution
from pyscpb.solvers.rescaling import Checked, solve_rescaled
from pyscpb.solvers.select import oracle_for

EXACT = 1e-9  # the relative gap at which a solve counts as exact


@dataclass(frozen=True)
class Optimum:
    """The solution of a deterministic problem: a `point`, its `value` and a lower `bound`.

    Both numbers are +inf if the problem is infeasible, and -inf if it is unbounded.
    """

    value: float
    bound: float
    point: Array  # if unbounded, a direction of descent where one is known
    duals: Array = field(default_factory=lambda: np.zeros(0))  # of the rows, without integers


def solve_continuous(check: Check, deadline: Deadline, tuning: Tuning) -> Optimum:
    """Solve the stage of `check` as it stands, and in other units if that answer fails."""
    stage, rough = check.stage, None
    near = with_limits_opened(stage, EXTREME)
    if largest_number(near) <= EXTREME:
        linear = stage.kind == "linear" and tuning.solver != "ipopt" and not is_long(near, tuning)
        try:
            found, rough = (_simplex if linear else _by_oracle)(near, check, deadline, tuning)
        except Failure:
            if stage.smooth:  # Ipopt has already tried several scalings and starts
                raise
            found = None
        if found is not None and (found.solution.value > -math.inf or near is stage):
            return _optimum(found)
    return _optimum(solve_rescaled(check, NO_FEATURES, deadline, tuning, rough))


def _optimum(found: Checked) -> Optimum:
    solution = found.solution
    bound = solution.value - found.shortfall
    return Optimum(solution.value, bound, solution.variables, solution.duals)


def _simplex(
    posed: Stage, check: Check, deadline: Deadline, tuning: Tuning
) -> tuple[Checked | None, Findings | None]:
    """Solve an LP by HiGHS. Return the answer if it passes the check, and what the check found."""
    model = highs.model_of(posed if posed.variables else posed.with_variables(0, 0, 0))
    factor = highs.cost_factor(model.cost)
    solver = highs.load(model._replace(cost=factor * model.cost), {})
    status, findings = highs.run(solver, deadline), None
    if status == highs.INFEASIBLE:
        return Checked(Solution(math.inf)), None
    if status == highs.UNBOUNDED:
        ray = np.array(solver.getPrimalRay()[2])
        if ray.any() and not descends_along(posed, ray):
            return None, None
        return Checked(Solution(-math.inf, variables=ray)), None
    for tightened in (False, True):
        if tightened and highs.run_with(solver, highs.TIGHT, deadline) != highs.OPTIMAL:
            break
        found = solver.getSolution()
        findings = check.at(np.array(found.col_value)[: posed.variables])
        if findings.confirms(solver.getObjectiveValue() / factor + posed.constant.base[0]):
            duals = np.array(found.row_dual) / factor
            shortfall = check.shortfall(findings, duals)
            if shortfall <= (findings.value_tolerance if tightened else _exact(findings)):
                solution = Solution(findings.value, variables=findings.columns, duals=duals)
                return Checked(solution, shortfall), findings
    return None, findings


def _by_oracle(
    posed: Stage, check: Check, deadline: Deadline, tuning: Tuning
) -> tuple[Checked | None, Findings | None]:
    found = oracle_for(posed, deadline, tuning).solve(NO_FEATURES, NO_FEATURES)
    if not math.isfinite(found.value):
        return Checked(found), None
    findings = check.at(found.variables)
    if findings.feasible if posed.smooth else findings.confirms(found.value):
        return Checked(replace(found, variables=findings.columns)), findings
    return None, findings


def _exact(findings: Findings) -> float:
    return EXACT * (1 + findings.objective_size)

"""The solve of an SAA problem as its extensive form, with all scenarios in one solver call."""

from __future__ import annotations

import math

import numpy as np

from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.lshaped import solve_by_lshaped
from pyscpb.saa.sample_average import SampleAverage
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.solvers.batch.interior_point import solve_block_angular
from pyscpb.solvers.batch.stack import Stacker
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.transforms.extensive import extensive_form


def solve_extensive(
    sample: SampleAverage, feasible_set: FeasibleSet, tolerance: float = 0.0
) -> SAASolution:
    """Solve by a general solver. `tolerance` is the gap at which branch and bound may end."""
    problem, count = sample.problem, feasible_set.stage.variables
    stage = extensive_form(feasible_set.stage, problem.second, sample.features, sample.weights)
    found = solve_deterministic(stage, sample.deadline, problem.tuning, tolerance)
    if math.isfinite(found.value):
        return SAASolution(found.point[:count], found.value, found.bound, feasible_set.cuts)
    # Feasibility cuts find the scenario to blame, and an unbounded second stage shows on the way.
    point = feasible_set.nearest_decision(np.zeros(count))
    point = feasible_set.repair(point, sample.infeasible_at, integral=True)
    if found.value == math.inf:  # it was infeasible by rounding alone
        return solve_by_lshaped(sample, feasible_set, point, StoppingRule(tolerance))
    return SAASolution(found.point[:count], -math.inf, -math.inf, feasible_set.cuts)


def solve_stacked(sample: SampleAverage, feasible_set: FeasibleSet) -> SAASolution | None:
    """Solve a quadratic problem by the interior-point method on arrays, or return None."""
    first = feasible_set.stage
    first_stack = Stacker(first).at(np.zeros((1, 0)))
    second_stack = Stacker(sample.problem.second).at(sample.features)
    found = solve_block_angular(first_stack, second_stack, sample.weights, sample.deadline)
    if found is None:
        return None
    point = found.point.clip(first.lower.base, first.upper.base)
    return SAASolution(point, found.value, found.bound, feasible_set.cuts, totals=found.totals)

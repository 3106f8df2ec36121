"""Solves the problem on given scenarios, by whichever way is faster."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.lshaped import solve_by_lshaped
from pyscpb.saa.sample_average import Evaluation, SampleAverage
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.saa.trust_region import NEAR_ENOUGH
from pyscpb.solvers.batch.interior_point import solve_block_angular
from pyscpb.solvers.batch.stack import Stacker, worth_stacking
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.select import kind_of, takes_newton_steps
from pyscpb.transforms.extensive import extensive_form

# Of scenarios times the second stage's size. A solver needs about 300 bytes for each.
LARGEST_EXTENSIVE_FORM = 20_000_000
# And the largest that its solver gets through in about a minute.
_QUICK_FORM = {
    "linear": 2_500_000,
    "quadratic": 8_000_000,
    "conic": 4_000_000,
    "nonlinear": 1_000_000,
}
_FEWEST = 32
_LARGEST_RESCUE = 500_000  # for a sample on which the cuts got stuck
# First-stage variables, past which cuts need hundreds of passes: of a linear and a smooth model.
_WIDE, _NARROW = 400, 30
_LARGEST_DENSE = 400  # variables and rows of a first stage
_BUDGET_FOR_CUTS = 1000  # evaluations of a smooth stage; fewer go further in an extensive form


def quick_count(problem: Problem) -> int:
    """The most scenarios whose extensive form is still quick to solve."""
    kind = kind_of(problem.second, problem.force_ipopt)
    return max(_QUICK_FORM[kind] // max(problem.second.size, 1), _FEWEST)


def needs_cuts(problem: Problem, count: int, budget: float) -> bool:
    """An interior-point solver takes as many steps on all scenarios together as on each alone."""
    second, variables = problem.second, problem.first.variables
    linear = second.kind == "linear" and not problem.force_ipopt
    if count > (LARGEST_EXTENSIVE_FORM // max(second.size, 1) if linear else quick_count(problem)):
        return True
    if linear:
        return variables <= _WIDE
    by_newton = takes_newton_steps(second, problem.force_ipopt) and variables <= _NARROW
    return (by_newton and budget >= _BUDGET_FOR_CUTS) or bool(len(problem.first.integers))


def solve_saa(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    goal: StoppingRule,
    radius: float = 0.0,
    observe: Callable[[Evaluation], None] = lambda best: None,
) -> SAASolution:
    problem = sample.problem
    if not needs_cuts(problem, len(sample), goal.budget):
        return solve_extensive(sample, feasible_set, goal.tolerance)
    fit = solve_by_lshaped(sample, feasible_set, start, goal, radius, observe)
    stuck = fit.value - fit.bound > NEAR_ENOUGH * goal.slack(fit.value)
    room = sample.spent + len(sample) <= goal.budget
    if stuck and room and len(sample) * problem.second.size <= _LARGEST_RESCUE:
        return solve_extensive(sample, feasible_set, goal.slack(fit.value))
    return fit


def solve_extensive(
    sample: SampleAverage, feasible_set: FeasibleSet, tolerance: float = 0.0
) -> SAASolution:
    """By the extensive form, which counts as one evaluation of each scenario."""
    problem, count = sample.problem, feasible_set.stage.variables
    sample.spent += len(sample)
    if (fit := _fit_stacked(sample, feasible_set)) is not None:
        return fit
    stage = extensive_form(feasible_set.stage, problem.second, sample.features, sample.weights)
    found = solve_deterministic(stage, sample.deadline, problem.force_ipopt, tolerance)
    if math.isfinite(found.value):
        return SAASolution(found.point[:count], found.value, found.bound, feasible_set.cuts)
    # Cuts find the scenario to blame, and an unbounded second stage shows on the way.
    point = feasible_set.nearest_decision(np.zeros(count))
    while (at := sample.at(point)).value == math.inf:
        feasible_set.exclude(point, sample.features[at.values == math.inf])
        point = feasible_set.nearest_decision(point)
    if found.value == math.inf:  # infeasible by rounding alone
        return solve_by_lshaped(sample, feasible_set, point, StoppingRule(tolerance))
    return SAASolution(found.point[:count], -math.inf, -math.inf, feasible_set.cuts)


def _fit_stacked(sample: SampleAverage, feasible_set: FeasibleSet) -> SAASolution | None:
    """The quick way through a quadratic extensive form, if it applies and succeeds."""
    problem, first = sample.problem, feasible_set.stage
    plain = first.kind in ("linear", "quadratic") and not len(first.integers)
    small = first.variables + first.rows + len(first.squares) <= _LARGEST_DENSE
    if problem.force_ipopt or not (plain and small and worth_stacking(problem.second, len(sample))):
        return None
    stacks = Stacker(first).at(np.zeros((1, 0))), Stacker(problem.second).at(sample.features)
    if (found := solve_block_angular(*stacks, sample.weights, sample.deadline)) is None:
        return None
    point = found.point.clip(first.lower.base, first.upper.base)
    return SAASolution(point, found.value, found.bound, feasible_set.cuts, totals=found.totals)

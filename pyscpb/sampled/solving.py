"""Solves the problem on given scenarios, by whichever way is faster."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyscpb.arrays import Array
from pyscpb.feasibility.region import Region
from pyscpb.problem import Problem
from pyscpb.recourse.barrier import solve_joined
from pyscpb.recourse.choice import kind_of, takes_newton_steps
from pyscpb.recourse.once import solve_once
from pyscpb.recourse.stacked import Stacker, worth_stacking
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.multicut import fit_by_cuts
from pyscpb.sampled.sample import Pass, Sample
from pyscpb.sampled.trust_region import NEAR_ENOUGH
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


def fit_sample(
    sample: Sample,
    region: Region,
    start: Array,
    goal: Goal,
    radius: float = 0.0,
    observe: Callable[[Pass], None] = lambda best: None,
) -> Fit:
    problem = sample.problem
    if not needs_cuts(problem, len(sample), goal.budget):
        return fit_whole(sample, region, goal.tolerance)
    fit = fit_by_cuts(sample, region, start, goal, radius, observe)
    stuck = fit.value - fit.bound > NEAR_ENOUGH * goal.slack(fit.value)
    room = sample.spent + len(sample) <= goal.budget
    if stuck and room and len(sample) * problem.second.size <= _LARGEST_RESCUE:
        return fit_whole(sample, region, goal.slack(fit.value))
    return fit


def fit_whole(sample: Sample, region: Region, tolerance: float = 0.0) -> Fit:
    """By the extensive form, which counts as one evaluation of each scenario."""
    problem, count = sample.problem, region.stage.variables
    sample.spent += len(sample)
    if (fit := _fit_stacked(sample, region)) is not None:
        return fit
    stage = extensive_form(region.stage, problem.second, sample.features, sample.weights)
    found = solve_once(stage, sample.deadline, problem.force_ipopt, tolerance)
    if math.isfinite(found.value):
        return Fit(found.point[:count], found.value, found.bound, region.cuts)
    # Cuts find the scenario to blame, and an unbounded second stage shows on the way.
    point = region.nearest_decision(np.zeros(count))
    while (at := sample.at(point)).value == math.inf:
        region.exclude(point, sample.features[at.values == math.inf])
        point = region.nearest_decision(point)
    if found.value == math.inf:  # infeasible by rounding alone
        return fit_by_cuts(sample, region, point, Goal(tolerance))
    return Fit(found.point[:count], -math.inf, -math.inf, region.cuts)


def _fit_stacked(sample: Sample, region: Region) -> Fit | None:
    """The quick way through a quadratic extensive form, if it applies and succeeds."""
    problem, first = sample.problem, region.stage
    plain = first.kind in ("linear", "quadratic") and not len(first.integers)
    small = first.variables + first.rows + len(first.squares) <= _LARGEST_DENSE
    if problem.force_ipopt or not (plain and small and worth_stacking(problem.second, len(sample))):
        return None
    stacks = Stacker(first).at(np.zeros((1, 0))), Stacker(problem.second).at(sample.features)
    if (found := solve_joined(*stacks, sample.weights, sample.deadline)) is None:
        return None
    point = found.point.clip(first.lower.base, first.upper.base)
    return Fit(point, found.value, found.bound, region.cuts, totals=found.totals)

"""Solves the problem on given scenarios, by whichever way is faster."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyscpb.arrays import Array
from pyscpb.feasibility.region import Region
from pyscpb.problem import Problem
from pyscpb.recourse.once import solve_once
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.multicut import MultiCut
from pyscpb.sampled.sample import Pass, Sample
from pyscpb.transforms.extensive import extensive_form

# Of scenarios times the second stage's size. A solver needs about 300 bytes for each.
LARGEST_EXTENSIVE_FORM = 20_000_000
_LARGEST_CURVED_FORM = 3_000_000
_WIDE = 400  # first-stage variables, past which cuts need hundreds of passes


def needs_cuts(problem: Problem, count: int) -> bool:
    """An interior-point solver takes as many steps on all scenarios together as on each alone."""
    total = count * problem.second.size
    if problem.first.variables > _WIDE and problem.second.kind == "linear":
        return total > LARGEST_EXTENSIVE_FORM
    curved = problem.second.kind != "linear" or problem.force_ipopt
    return not curved or bool(len(problem.first.integers)) or total > _LARGEST_CURVED_FORM


def fit_sample(
    sample: Sample,
    region: Region,
    start: Array,
    goal: Goal,
    radius: float = 0.0,
    observe: Callable[[Pass], None] = lambda found: None,
) -> Fit:
    if needs_cuts(sample.problem, len(sample)):
        return MultiCut(sample, region, goal, observe).solve(start, radius)
    return fit_whole(sample, region, goal.tolerance)


def fit_whole(sample: Sample, region: Region, tolerance: float = 0.0) -> Fit:
    """By the extensive form, which counts as one evaluation of each scenario."""
    problem, count = sample.problem, region.stage.variables
    stage = extensive_form(region.stage, problem.second, sample.features, sample.weights)
    found = solve_once(stage, sample.deadline, problem.force_ipopt, tolerance)
    sample.spent += len(sample)
    if math.isfinite(found.value):
        return Fit(found.point[:count], found.value, found.bound, region.cuts)
    # Cuts find the scenario to blame, and an unbounded second stage shows on the way.
    point = region.nearest_decision(np.zeros(count))
    while (at := sample.at(point)).value == math.inf:
        region.exclude(point, sample.features[at.values == math.inf])
        point = region.nearest_decision(point)
    if found.value == math.inf:  # infeasible by rounding alone
        return MultiCut(sample, region, Goal(tolerance), lambda found: None).solve(point, 0.0)
    return Fit(found.point[:count], -math.inf, -math.inf, region.cuts)

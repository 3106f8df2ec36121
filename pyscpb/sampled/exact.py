"""Finite distributions with few scenarios are solved exactly."""

from __future__ import annotations

import math

from pyscpb.arrays import Array
from pyscpb.execution.run import Run
from pyscpb.feasibility.region import Region
from pyscpb.problem import Problem
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.sample import Pass, Sample
from pyscpb.sampled.solving import LARGEST_EXTENSIVE_FORM, fit_sample, fit_whole

_FEW = 20_000  # scenarios
# Of scenarios times the second stage's size. Below this the extensive form beats cuts.
_SMALL_FORM = 100_000
_CLOSED = 1e-7  # a relative gap that the solvers' tolerances cannot tell from 0


def is_small(problem: Problem) -> bool:
    count = problem.sampler.scenario_count
    if count is None or count > _FEW:
        return False
    return count == 1 or count * problem.second.size <= LARGEST_EXTENSIVE_FORM


def exact_fit(run: Run, start: Array, whole: bool = False, searching: bool = False) -> Fit:
    """The optimum over all scenarios. Only a search counts its samples and keeps to the budget."""

    def compute() -> Fit:
        features, weights = run.problem.all_scenarios()
        deadline = run.deadline if searching else run.last_deadline
        sample = Sample(run.problem, features, deadline, weights, run.workers)
        region, before = Region(run.problem, run.cuts, deadline), run.samples
        limited = searching and run.options.max_samples is not None
        goal = Goal(budget=run.left if limited else math.inf)

        def observe(best: Pass) -> None:
            if searching:
                run.samples, run.best = before + sample.spent, best.point
                run.report("exact", best.value)

        fit = None
        if not whole and len(sample) > 1 and len(sample) * run.problem.second.size > _SMALL_FORM:
            fit = fit_sample(sample, region, start, goal, observe=observe)
        if fit is None or not (is_exact(fit) or sample.spent + len(sample) > goal.budget):
            fit = fit_whole(sample, region)
        run.samples = before + (sample.spent if searching else 0)
        return fit

    return run.step("exact", [start, run.cuts, whole, searching, run.options.max_samples], compute)


def is_exact(fit: Fit) -> bool:
    return (
        fit.value == -math.inf or fit.value - fit.bound <= _CLOSED * (1 + abs(fit.bound)) < math.inf
    )

"""Finite distributions with few scenarios are solved exactly."""

from __future__ import annotations

import math

from pyscpb.common.arrays import Array
from pyscpb.execution.context import Run
from pyscpb.problem import Problem
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.sample_average import Evaluation, SampleAverage
from pyscpb.saa.select import LARGEST_EXTENSIVE_FORM, solve_extensive, solve_saa
from pyscpb.saa.solution import SAASolution, StoppingRule

_FEW = 20_000  # scenarios
# Of scenarios times the second stage's size. Below this the extensive form beats cuts.
_SMALL_FORM = 100_000
_CLOSED = 1e-7  # a relative gap that the solvers' tolerances cannot tell from 0


def is_small(problem: Problem) -> bool:
    count = problem.sampler.scenario_count
    if count is None or count > _FEW:
        return False
    return count == 1 or count * problem.second.size <= LARGEST_EXTENSIVE_FORM


def exact_fit(run: Run, start: Array, whole: bool = False, searching: bool = False) -> SAASolution:
    """The optimum over all scenarios. Only a search counts its samples and keeps to the budget."""

    def compute() -> SAASolution:
        features, weights = run.problem.all_scenarios()
        deadline = run.deadline if searching else run.last_deadline
        sample = SampleAverage(run.problem, features, deadline, weights, run.workers)
        feasible_set, before = FeasibleSet(run.problem, run.cuts, deadline), run.samples
        limited = searching and run.options.max_samples is not None
        goal = StoppingRule(budget=run.left if limited else math.inf)

        def observe(best: Evaluation) -> None:
            if searching:
                run.samples, run.best = before + sample.spent, best.point
                run.report("exact", best.value)

        fit = None
        if not whole and len(sample) > 1 and len(sample) * run.problem.second.size > _SMALL_FORM:
            fit = solve_saa(sample, feasible_set, start, goal, observe=observe)
        if fit is None or not (is_exact(fit) or sample.spent + len(sample) > goal.budget):
            fit = solve_extensive(sample, feasible_set)
        run.samples = before + (sample.spent if searching else 0)
        return fit

    return run.step("exact", [start, run.cuts, whole, searching, run.options.max_samples], compute)


def is_exact(fit: SAASolution) -> bool:
    return (
        fit.value == -math.inf or fit.value - fit.bound <= _CLOSED * (1 + abs(fit.bound)) < math.inf
    )

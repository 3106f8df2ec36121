"""The routes for integer recourse.

Decomposition or the relaxation goes first, and the extensive form closes the gap that is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.continuous_routes import ExtensiveForm, Partitions
from pyscpb.twostage.saa.extensive import quick_extensive_count, solve_in_one_call
from pyscpb.twostage.saa.integer_lshaped import linked_variables, solve_by_integer_lshaped
from pyscpb.twostage.saa.route import Route, SAATask
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_ROUNDING = 1.001  # a search that ends exactly at its slack has met it


@dataclass(frozen=True)
class IntegerRoute(Route):
    """What the routes for integer recourse share. `solve_relaxed` solves their relaxation."""

    solve_relaxed: Callable[[SampleAverage, FeasibleSet, Array, StoppingRule], SAASolution]

    def is_expensive(self, problem: Problem, count: int) -> bool:
        return count * problem.second.size > problem.tuning.exact_integer_form

    def goes_direct(self, task: SAATask) -> bool:
        """Tell whether the extensive form is solved at once, with no attempt before it."""
        problem = task.problem
        return not self.is_expensive(problem, len(task.sample)) and not self.is_forced(problem)

    def solve(self, task: SAATask) -> SAASolution:
        return _by_extensive_form(task) if self.goes_direct(task) else super().solve(task)

    def attempt(self, task: SAATask) -> SAASolution:
        """The relaxation gives the bound. Only a search needs its decision's true cost."""
        sample, start, rule = task.sample, task.start, task.rule
        loose = replace(rule, budget=math.inf, exact_budget=rule.exact_budget and math.inf)
        try:
            relaxed = self.solve_relaxed(sample.relaxed, task.feasible_set, start, loose)
        finally:
            sample.raise_bound(sample.relaxed.bound)
        if not math.isfinite(relaxed.value):
            return relaxed
        sample.raise_bound(relaxed.bound)
        if not rule.patient:
            totals = sample.relaxed.at(relaxed.point).totals
            return replace(relaxed, point=start, value=sample.at(start).value, totals=totals)
        sample.at(relaxed.point)
        return _best(task, relaxed)

    def fallback(self, task: SAATask, found: SAASolution) -> SAASolution:
        # A large form is only for a finite problem that has no gap to end at.
        insists = task.sample.scenarios.exhaustive and math.isinf(task.rule.exact_budget)
        if _ends(task, found) or not (_is_small(task) or insists or found.value == math.inf):
            return found
        return _by_extensive_form(replace(task, start=found.point))


class RelaxedPartitions(IntegerRoute):
    """Adaptive partitions on the relaxation, whose decision is then valued with its integers."""

    name = "relaxed partitions"
    passes = Partitions.passes
    scpb_gives = Partitions.scpb_gives

    def applies(self, problem: Problem, count: int) -> bool:
        if not problem.has_integer_recourse or not suits_cuts(problem):
            return False
        return Partitions().applies(relaxation_of(problem), count)

    def pays(self, problem: Problem, count: int, budget: float) -> bool:
        return Partitions().pays(problem, count, budget)

    def after_trial(self, problem: Problem, deadline: Deadline) -> Problem:
        return Partitions().after_trial(problem, deadline)

    def searched(self, problem: Problem) -> Problem:
        return relaxation_of(problem)


class IntegerLShaped(IntegerRoute):
    """The integer L-shaped method, for a second stage that depends on integer decisions alone."""

    name = "integer L-shaped"
    passes = 6

    def applies(self, problem: Problem, count: int) -> bool:
        integers = problem.first.integers
        if not (problem.has_integer_recourse and len(integers) and suits_cuts(problem)):
            return False
        return bool(np.isin(linked_variables(problem), integers).all())

    def attempt(self, task: SAATask) -> SAASolution:
        if task.rule.relaxed:
            return super().attempt(task)
        return solve_by_integer_lshaped(
            task.sample, task.feasible_set, task.start, task.rule, task.observe, _is_small(task)
        )


class IntegerExtensiveForm(IntegerRoute):
    """The mixed-integer extensive form. A certificate tries the relaxation's bound first."""

    name = "integer extensive form"
    passes = ExtensiveForm.passes
    scpb_gives = ExtensiveForm.scpb_gives

    def applies(self, problem: Problem, count: int) -> bool:
        return problem.has_integer_recourse

    def first_size(self, problem: Problem, count: int) -> int:
        return ExtensiveForm().first_size(problem, count)

    def largest_size(self, problem: Problem) -> float:
        return quick_extensive_count(problem)

    def goes_direct(self, task: SAATask) -> bool:
        return super().goes_direct(task) or not suits_cuts(task.problem) or task.rule.patient

    def fallback(self, task: SAATask, found: SAASolution) -> SAASolution:
        return found if _ends(task, found) else _by_extensive_form(replace(task, start=found.point))


def _by_extensive_form(task: SAATask) -> SAASolution:
    sample, rule = task.sample, task.rule
    branching = Branching(rule.tolerance, nodes=task.problem.tuning.sample_nodes)
    if not rule.patient:
        branching = replace(branching, tolerance=rule.slack(sample.at(task.start).value))
    if sample.scenarios.exhaustive:
        expensive = sample.spent >= rule.exact_budget
        branching = Branching(rule.absolute_gap, gap=rule.gap) if expensive else Branching()
    return solve_in_one_call(sample, task.feasible_set, branching, task.start, task.observe)


def _best(task: SAATask, otherwise: SAASolution) -> SAASolution:
    """Return the best feasible decision that the sample has valued, or else a value of +inf."""
    sample, best, cuts = task.sample, task.sample.best, task.feasible_set.cuts
    if best is None or not task.feasible_set.contains(best.point):
        return SAASolution(otherwise.point, math.inf, sample.bound, cuts)
    task.observe(best.point, best.value)
    bound = min(sample.bound, best.value)
    return SAASolution(best.point, best.value, bound, cuts, totals=best.totals)


def _is_small(task: SAATask) -> bool:
    """Tell whether HiGHS soon solves the extensive form."""
    if task.sample.scenarios.exhaustive:
        return task.form_size <= task.problem.tuning.fallback_integer_form
    return len(task.sample) <= quick_extensive_count(task.problem)


def _ends(task: SAATask, found: SAASolution) -> bool:
    rule = task.rule
    if rule.relaxed or found.value == -math.inf or not task.has_budget_for(1):
        return True
    closed = found.value - found.bound <= _ROUNDING * rule.slack(found.value, task.sample.spent)
    return found.value < math.inf and (closed or found.is_exact(rule.constant))

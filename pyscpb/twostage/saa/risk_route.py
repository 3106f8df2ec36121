"""The route for a risk measure that has no extensive form, and is known only by its cuts."""

from __future__ import annotations

from dataclasses import replace

from pyscpb.recourse.checking import suits_cuts
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.risk_cuts import CLOSED
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.twostage.saa.continuous_routes import LShaped
from pyscpb.twostage.saa.extensive import branching_for, solve_in_one_call
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.route import Route, SAATask
from pyscpb.twostage.saa.solution import SAASolution


class RiskAdjusted(Route):
    """The L-shaped method with cuts on the risk-adjusted mean, and branch and cut after it.

    Where that does not apply or stalls, the same cuts are added to the extensive form.
    """

    name = "risk-adjusted"
    passes = LShaped.passes

    def applies(self, problem: Problem, count: int) -> bool:
        return problem.risk is not None

    def is_expensive(self, problem: Problem, count: int) -> bool:
        tuning, size = problem.tuning, count * problem.second.size
        if problem.has_integer_recourse:
            return size > tuning.exact_integer_form
        is_wide = problem.first.variables > tuning.lshaped_variables
        return (is_wide or not _suits_master(problem)) and size > tuning.exact_extensive_form

    def solve_exactly(self, task: SAATask) -> SAASolution:
        """Settle for the rule's gap if the cuts, which only approach a smooth measure, are slow."""
        if len(task.problem.first.integers):  # the passes of branching say nothing of that
            return self.solve(task)
        budget = task.problem.tuning.exact_passes_under_risk * len(task.sample)
        rule = replace(task.rule, exact_budget=min(task.rule.exact_budget, budget))
        return self.solve(replace(task, rule=rule))

    def attempt(self, task: SAATask) -> SAASolution:
        if not _suits_master(task.problem):
            return _by_extensive_form(task)
        rule = replace(task.rule, least_gap=CLOSED)
        return solve_by_lshaped(
            task.sample, task.feasible_set, task.start, rule, task.radius, task.observe
        )

    def fallback(self, task: SAATask, found: SAASolution) -> SAASolution:
        is_enough = found.value - found.bound <= task.rule.slack(found.value, task.sample.spent)
        if is_enough or found.is_exact(task.problem.constant):
            return found
        if not _suits_master(task.problem) or not task.has_budget_for(1):
            return found
        return _by_extensive_form(replace(task, start=found.point))


def _suits_master(problem: Problem) -> bool:
    if problem.has_integer_recourse or not suits_cuts(problem):
        return False
    first, tuning = problem.first, problem.tuning
    is_narrow = first.variables <= tuning.lshaped_variables or blocks_for_cuts(problem) is not None
    return is_narrow and len(first.integers) <= tuning.many_integers


def _by_extensive_form(task: SAATask) -> SAASolution:
    branching = branching_for(replace(task.rule, tolerance=0.0), task.sample.spent)
    return solve_in_one_call(task.sample, task.feasible_set, branching, task.start, task.observe)

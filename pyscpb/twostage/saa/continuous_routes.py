"""The routes for a continuous second stage: the extensive form, and its decompositions."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar, Literal

from pyscpb.core.deadline import Deadline
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.twostage.saa.cells import jensen_holds
from pyscpb.twostage.saa.extensive import (
    branching_for,
    largest_extensive_count,
    quick_extensive_count,
    solve_in_one_call,
    solve_with_binding_cuts,
)
from pyscpb.twostage.saa.interior import ROUTE, has_long_recourse, takes_blocks
from pyscpb.twostage.saa.ladder import FIRST_RUNG, climb, is_laddered
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.partitions import (
    solve_by_partitions,
    suits_partitions,
    unexplained_share,
)
from pyscpb.twostage.saa.route import Route, SAATask
from pyscpb.twostage.saa.solution import SAASolution
from pyscpb.twostage.saa.trust_region import NEAR_ENOUGH

_FAR = 0.02  # the relative gap past which HiGHS's heuristics may beat a stalled branch and cut
_LADDER_PASSES = 10  # over the sample, at most


class ExtensiveForm(Route):
    """All scenarios in one call of a general solver."""

    name = "extensive form"
    passes = 2  # it values its start, then solves
    scpb_gives: ClassVar[Literal["start", "incumbent", "nothing"]] = "incumbent"

    def applies(self, problem: Problem, count: int) -> bool:
        return not problem.has_integer_recourse

    def pays(self, problem: Problem, count: int, budget: float) -> bool:
        first, tuning, capabilities = problem.first, problem.tuning, capabilities_of(problem)
        fits = count <= largest_extensive_count(problem)
        if fits and not suits_cuts(problem):
            return True
        if capabilities.kind == "linear":
            if first.variables <= tuning.lshaped_variables:
                return False
            if blocks_for_cuts(problem) is not None:
                return count * problem.second.size <= tuning.exact_extensive_form
            return fits
        if len(first.integers) or count > quick_extensive_count(problem):
            return False
        # An interior-point solver takes as many steps on all scenarios together as on each alone,
        # so cuts win only with warm starts and few iterations.
        narrow = first.variables <= tuning.lshaped_smooth_variables
        return not (
            capabilities.cheap_restarts and narrow and budget >= tuning.lshaped_smooth_budget
        )

    def first_size(self, problem: Problem, count: int) -> int:
        return FIRST_RUNG if is_laddered(problem, count) else count

    def largest_size(self, problem: Problem) -> float:
        return quick_extensive_count(problem)

    def is_expensive(self, problem: Problem, count: int) -> bool:
        return _is_wide_and_large(problem, count)

    def attempt(self, task: SAATask) -> SAASolution:
        return solve_with_binding_cuts(
            task.sample, task.feasible_set, task.start, task.rule, task.observe
        )

    def solve_exactly(self, task: SAATask) -> SAASolution:
        if math.isinf(task.rule.budget):  # a budget may have no solves to spare
            start = climb(
                task.sample, task.feasible_set, task.start, task.observe, is_mere_start=True
            )
            task = replace(task, start=start)
        return _close_gap(task)


class InteriorPoint(ExtensiveForm):
    """The interior-point method by blocks, for a long second stage. A general solver follows it."""

    name = ROUTE
    scpb_gives = "nothing"  # each of its steps would be a long solve, and the method needs no start

    def applies(self, problem: Problem, count: int) -> bool:
        fits = count <= max(largest_extensive_count(problem), 1)
        return fits and takes_blocks(problem, problem.first)

    def pays(self, problem: Problem, count: int, budget: float) -> bool:
        return has_long_recourse(problem)

    def first_size(self, problem: Problem, count: int) -> int:
        return count

    def largest_size(self, problem: Problem) -> float:
        return largest_extensive_count(problem)

    def is_expensive(self, problem: Problem, count: int) -> bool:
        if len(problem.first.integers):
            return has_long_recourse(problem)
        return count * problem.second.size > problem.tuning.fallback_extensive_form

    def solve_exactly(self, task: SAATask) -> SAASolution:
        branching = branching_for(task.rule, task.sample.spent)
        return solve_in_one_call(
            task.sample, task.feasible_set, branching, task.start, task.observe
        )


class ByCuts(Route):
    """A route with a master problem. If it stalls, a small extensive form takes over."""

    def is_expensive(self, problem: Problem, count: int) -> bool:
        return _is_wide_and_large(problem, count)

    def direct_size(self, problem: Problem) -> int:
        """Return the size up to which the extensive form reaches an exact optimum sooner."""
        return problem.tuning.exact_extensive_form

    def fallback(self, task: SAATask, found: SAASolution) -> SAASolution:
        if not _has_stalled(task, found) or task.form_size > fallback_size(task.problem):
            return found
        branching = Branching(task.rule.slack(found.value, task.sample.spent))
        return solve_in_one_call(
            task.sample, task.feasible_set, branching, found.point, task.observe
        )

    def solve_exactly(self, task: SAATask) -> SAASolution:
        """If the rule has a gap, a large mixed-integer problem ends where this route stalls."""
        problem, rule = task.problem, task.rule
        small = len(task.sample) == 1 or task.form_size <= self.direct_size(problem)
        if small and not self.is_forced(problem):
            return ExtensiveForm().solve_exactly(task)
        found = self.solve(task)
        enough = found.value - found.bound <= rule.slack(found.value, task.sample.spent)
        if enough or found.is_exact(problem.constant) or not task.has_budget_for(1):
            return found
        settles = len(problem.first.integers) and math.isfinite(rule.exact_budget + found.value)
        if settles and task.form_size > problem.tuning.fallback_extensive_form:
            return found
        return _close_gap(replace(task, start=found.point))


class LShaped(ByCuts):
    """The multi-cut L-shaped method in a trust region, for a continuous first stage."""

    name = "L-shaped"
    passes = 12

    def applies(self, problem: Problem, count: int) -> bool:
        return not len(problem.first.integers) and _takes_cuts(problem, count)

    def attempt(self, task: SAATask) -> SAASolution:
        return _by_cuts(task)


class BendersBranchAndCut(ByCuts):
    """The L-shaped method on the relaxation, then branch and cut on the same master problem."""

    name = "branch and cut"
    passes = 60

    def applies(self, problem: Problem, count: int) -> bool:
        return len(problem.first.integers) > 0 and _takes_cuts(problem, count)

    def size_beside_branching(self, count: int) -> int:
        return count // 4  # it evaluates its sample far more often than partitions do

    def attempt(self, task: SAATask) -> SAASolution:
        return _by_cuts(task)

    def fallback(self, task: SAATask, found: SAASolution) -> SAASolution:
        """Where the extensive form is too large, smaller samples may still give a better point."""
        problem, sample = task.problem, task.sample
        if task.form_size <= fallback_size(problem):
            return super().fallback(task, found)
        far = _FAR * abs(found.value - problem.constant) < found.value - found.bound < math.inf
        climbs = problem.second.kind == "linear" and task.has_budget_for(_LADDER_PASSES)
        if not (far and climbs and task.rule.patient and _has_stalled(task, found)):
            return found
        point = climb(sample, task.feasible_set, found.point, task.observe, is_mere_start=False)
        best = sample.at(point)
        return replace(found, point=best.point, value=best.value, totals=best.totals)


class Partitions(ByCuts):
    """Adaptive partitions of the scenarios, for a linear first stage with many integers."""

    name = "partitions"
    passes = 24
    scpb_gives = "nothing"  # they need no start, and SCPB's point is not integral

    def applies(self, problem: Problem, count: int) -> bool:
        has_integers = len(problem.first.integers) > 0
        return has_integers and not problem.has_integer_recourse and suits_partitions(problem)

    def pays(self, problem: Problem, count: int, budget: float) -> bool:
        return len(problem.first.integers) > problem.tuning.many_integers

    def after_trial(self, problem: Problem, deadline: Deadline) -> Problem:
        """Partitions do badly where the mean scenario and penalty cuts miss much of the cost."""
        if unexplained_share(relaxation_of(problem), deadline) <= problem.tuning.unexplained_share:
            return problem
        tuning = replace(problem.tuning, many_integers=len(problem.first.integers))
        relaxation = problem.relaxation and replace(problem.relaxation, tuning=tuning)
        return replace(problem, tuning=tuning, relaxation=relaxation)

    def size_beside_branching(self, count: int) -> int:
        return count

    def is_expensive(self, problem: Problem, count: int) -> bool:
        return count * problem.second.size > problem.tuning.exact_extensive_form

    def direct_size(self, problem: Problem) -> int:
        return problem.tuning.laddered_integer_form

    def attempt(self, task: SAATask) -> SAASolution:
        """Where partitions give no bound, it comes from the L-shaped method on the relaxation."""
        sample, feasible_set, start, rule = task.sample, task.feasible_set, task.start, task.rule
        bounds, relaxed = jensen_holds(task.problem), replace(rule, relaxed=True)
        if not bounds and not rule.patient:
            return solve_by_lshaped(sample, feasible_set, start, relaxed)
        found = solve_by_partitions(sample, feasible_set, start, rule, task.observe)
        if found.value == math.inf:
            return solve_by_lshaped(sample, feasible_set, start, rule, observe=task.observe)
        if not bounds and sample.scenarios.exhaustive:
            bound = solve_by_lshaped(sample, feasible_set, found.point, relaxed).bound
            return replace(found, bound=min(bound, found.value))
        return found


def fallback_size(problem: Problem) -> int:
    """Return the size of the largest extensive form that takes over from a stalled route."""
    if len(problem.first.integers):
        return problem.tuning.fallback_integer_form
    return problem.tuning.fallback_extensive_form


def _takes_cuts(problem: Problem, count: int) -> bool:
    """Numbers that a master problem holds badly get cuts only if no extensive form fits."""
    if problem.has_integer_recourse:
        return False
    return suits_cuts(problem) or count > largest_extensive_count(problem)


def _by_cuts(task: SAATask) -> SAASolution:
    return solve_by_lshaped(
        task.sample, task.feasible_set, task.start, task.rule, task.radius, task.observe
    )


def _close_gap(task: SAATask) -> SAASolution:
    """Solve the extensive form: exactly, or to the rule's gap once the exact budget is spent."""
    sample, rule, tolerance = task.sample, task.rule, 0.0
    if sample.spent >= rule.exact_budget and sample.least_value < math.inf:
        tolerance = rule.slack(sample.least_value, sample.spent) / 2
    return solve_in_one_call(
        sample, task.feasible_set, Branching(tolerance), task.start, task.observe
    )


def _has_stalled(task: SAATask, found: SAASolution) -> bool:
    if task.rule.relaxed or not task.has_budget_for(1):
        return False
    return found.value - found.bound > NEAR_ENOUGH * task.rule.slack(found.value, task.sample.spent)


def _is_wide_and_large(problem: Problem, count: int) -> bool:
    wide = problem.first.variables > problem.tuning.lshaped_variables
    return wide and count > quick_extensive_count(problem)

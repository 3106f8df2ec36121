"""The one place that chooses how a sample average approximation (SAA) is solved.

The thresholds, and their reasons, are in `Tuning`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.seeds import Purpose
from pyscpb.problem import Problem
from pyscpb.recourse.checking import is_doubtful, suits_cuts
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.saa.blocks import blocks_for_cuts
from pyscpb.saa.extensive import add_binding_cuts, solve_extensive, solve_stacked, suits_piqp
from pyscpb.saa.lshaped import solve_by_lshaped
from pyscpb.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.saa.trust_region import NEAR_ENOUGH
from pyscpb.stage.stage import Stage

_FEWEST_QUICK = 32  # scenarios that an extensive form takes however large each is
_ON_A_CUT = 1e-7  # relative; the solvers keep a row to about this


class Route(Enum):
    EXTENSIVE_FORM = auto()
    LSHAPED = auto()
    BRANCH_AND_CUT = auto()


def is_enumerable(problem: Problem) -> bool:
    """Tell whether the problem has so few scenarios that it is solved exactly, over all of them."""
    count = problem.sampler.scenario_count
    if count is None or count > problem.tuning.enumerated_scenarios:
        return False
    return count == 1 or count <= largest_extensive_count(problem)


def largest_extensive_count(problem: Problem) -> int:
    """Return the most scenarios whose extensive form fits in memory."""
    return problem.tuning.largest_extensive_form // max(problem.second.size, 1)


def quick_extensive_count(problem: Problem) -> int:
    """Return the most scenarios whose extensive form is still quick to solve."""
    tuning = problem.tuning
    size = {
        "linear": tuning.quick_linear_form,
        "quadratic": tuning.quick_quadratic_form,
        "conic": tuning.quick_conic_form,
        "nonlinear": tuning.quick_nonlinear_form,
    }[capabilities_of(problem).kind]
    return max(size // max(problem.second.size, 1), _FEWEST_QUICK)


def route_for(problem: Problem, count: int, budget: float) -> Route:
    """Choose the route for `count` scenarios, within a budget of second-stage solves."""
    first, tuning, capabilities = problem.first, problem.tuning, capabilities_of(problem)
    if not suits_cuts(problem) and count <= largest_extensive_count(problem):
        return Route.EXTENSIVE_FORM
    by_cuts = Route.BRANCH_AND_CUT if len(first.integers) else Route.LSHAPED
    if capabilities.kind == "linear":
        wide = first.variables > tuning.lshaped_variables
        fits = count <= largest_extensive_count(problem)
        if wide and blocks_for_cuts(problem) is not None:
            fits = count * problem.second.size <= tuning.exact_extensive_form
        return Route.EXTENSIVE_FORM if wide and fits else by_cuts
    if len(first.integers) or not _is_quick(problem, count):
        return by_cuts
    narrow = first.variables <= tuning.lshaped_smooth_variables
    if capabilities.cheap_restarts and narrow and budget >= tuning.lshaped_smooth_budget:
        return by_cuts
    # An interior-point solver takes as many steps on all scenarios together as on each alone.
    return Route.EXTENSIVE_FORM


def solve_saa(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    radius: float = 0.0,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve by the fastest route. If cuts stall, the extensive form takes over."""
    problem = sample.problem
    if route_for(problem, len(sample), rule.budget) is Route.EXTENSIVE_FORM:
        return _solve_with_binding_cuts(sample, feasible_set, start, rule, observe)
    found = solve_by_lshaped(sample, feasible_set, start, rule, radius, observe)
    stalled = found.value - found.bound > NEAR_ENOUGH * rule.slack(found.value)
    small = _form_size(sample) <= problem.tuning.fallback_extensive_form
    if stalled and small and _in_budget(sample, rule):
        return solve_in_one_call(
            sample, feasible_set, rule.slack(found.value), found.point, observe
        )
    return found


def solve_exactly(
    sample: SampleAverage, feasible_set: FeasibleSet, start: Array, budget: float, observe: Observer
) -> SAASolution:
    """Solve to optimality, unless the budget of second-stage solves ends first."""
    rule = StoppingRule(budget=budget)
    if count := _pilot_count(sample, rule):
        start = _solve_pilot(sample, feasible_set, start, count, observe)
    if len(sample) > 1 and _form_size(sample) > sample.problem.tuning.exact_extensive_form:
        found = solve_saa(sample, feasible_set, start, rule, observe=observe)
        if found.is_exact(sample.problem.constant) or not _in_budget(sample, rule):
            return found
        start = found.point
    return solve_in_one_call(sample, feasible_set, 0.0, start, observe)


def solve_in_one_call(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    tolerance: float = 0.0,
    start: Array | None = None,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve the extensive form, which counts as one solve of each scenario."""
    sample.spend(len(sample))
    suits_stack = _suits_stack(sample.problem, len(sample), feasible_set.stage)
    stacked = solve_stacked(sample, feasible_set) if suits_stack else None
    return stacked or solve_extensive(sample, feasible_set, tolerance, start, observe)


def _solve_with_binding_cuts(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    observe: Observer,
) -> SAASolution:
    """Solve the extensive form, and find the feasibility cuts that hold its optimum back.

    The form needs no cuts, but without any the run cannot know that feasibility is in question.
    """
    found = solve_in_one_call(sample, feasible_set, rule.tolerance, start, observe)
    if len(feasible_set.cuts) or sample.scenarios.exhaustive or not math.isfinite(found.value):
        return found
    if sample.spent + 3 * len(sample) > rule.budget:
        return found
    if not add_binding_cuts(sample, feasible_set, start, found.point):
        return found
    cuts = feasible_set.cuts
    if np.all(cuts.slopes @ found.point <= cuts.limits + _ON_A_CUT * (1 + np.abs(cuts.limits))):
        return replace(found, cuts=cuts)
    return solve_in_one_call(sample, feasible_set, rule.tolerance)  # a cut went to its worst case


def _is_quick(problem: Problem, count: int) -> bool:
    """A quadratic form that PIQP cannot take goes to Clarabel, and is as slow as a conic one."""
    if count > quick_extensive_count(problem):
        return False
    if count <= _FEWEST_QUICK or count * problem.second.size <= problem.tuning.quick_conic_form:
        return True
    return _suits_stack(problem, count, problem.first) or suits_piqp(problem, count)


def _pilot_count(sample: SampleAverage, rule: StoppingRule) -> int:
    """Return how many scenarios are solved ahead of an exact solve, or 0 if that does not pay."""
    problem, tuning = sample.problem, sample.problem.tuning
    if capabilities_of(problem).kind == "linear" or _form_size(sample) <= tuning.piloted_form:
        return 0
    if len(problem.first.integers) or math.isfinite(rule.budget):
        return 0  # branching is slow on any sample, and a budget may have no solves to spare
    return tuning.pilot_form // problem.second.size


def _solve_pilot(
    sample: SampleAverage, feasible_set: FeasibleSet, start: Array, count: int, observe: Observer
) -> Array:
    """Return the optimum of a small sample, which is the decision if a time limit ends the rest."""
    problem = sample.problem
    scenarios = problem.sample((0, Purpose.START), count)
    pilot = SampleAverage(problem, scenarios, sample.deadline, on_spend=sample.spend)
    found = solve_in_one_call(pilot, feasible_set)
    if not math.isfinite(found.value):  # a sample may be unbounded though the problem is not
        return start
    observe(found.point, found.value)
    return found.point


def _suits_stack(problem: Problem, count: int, first: Stage) -> bool:
    capabilities = capabilities_of(problem)
    if capabilities.kind != "quadratic" or count < capabilities.smallest_batch:
        return False
    if first.kind not in ("linear", "quadratic") or len(first.integers) or is_doubtful(problem):
        return False
    dense_order = first.variables + first.rows + len(first.squares)
    return dense_order <= problem.tuning.stack_first_stage


def _form_size(sample: SampleAverage) -> int:
    return len(sample) * sample.problem.second.size


def _in_budget(sample: SampleAverage, rule: StoppingRule) -> bool:
    return sample.spent + len(sample) <= rule.budget

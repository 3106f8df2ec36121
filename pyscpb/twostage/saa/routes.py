"""The routes by which an SAA problem can be solved, and the sizes that each suits.

The thresholds, and their reasons, are in `Tuning`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pyscpb.core.deadline import Deadline
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.integer import relaxation_of
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.twostage.saa.extensive import suits_piqp, suits_stack
from pyscpb.twostage.saa.integer_lshaped import linked_variables
from pyscpb.twostage.saa.partitions import unexplained_share

_MOST_FOR_INTEGERS = 1024  # scenarios, that a first sample has without being asked
_FEWEST_QUICK = 32  # scenarios that an extensive form takes however large each is
_FEWEST_WITH_INTEGERS = 4  # the same, with integer recourse


class Route(Enum):
    EXTENSIVE_FORM = auto()
    LSHAPED = auto()
    BRANCH_AND_CUT = auto()
    PARTITIONS = auto()
    INTEGER_LSHAPED = auto()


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
    if problem.has_integer_recourse:
        by_size = tuning.quick_integer_form // problem.second.size
        count = min(by_size, tuning.quick_integers // len(problem.second.integers))
        return max(count, _FEWEST_WITH_INTEGERS)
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
    if problem.has_integer_recourse:
        return _integer_route(problem, count)
    by_cuts = Route.BRANCH_AND_CUT if len(first.integers) else Route.LSHAPED
    if capabilities.kind == "linear":
        if len(first.integers) > tuning.many_integers and suits_partitions(problem):
            return Route.PARTITIONS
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


def _integer_route(problem: Problem, count: int) -> Route:
    """With integer recourse, partitions solve the relaxation alone."""
    if not suits_cuts(problem):
        return Route.EXTENSIVE_FORM
    if route_for(relaxation_of(problem), count, math.inf) is Route.PARTITIONS:
        return Route.PARTITIONS
    integral = (
        len(problem.first.integers)
        and np.isin(linked_variables(problem), problem.first.integers).all()
    )
    return Route.INTEGER_LSHAPED if integral else Route.EXTENSIVE_FORM


def as_searched(problem: Problem) -> Problem:
    """Return the problem whose samples a search solves. For partitions, that is the relaxation."""
    by_relaxation = problem.has_integer_recourse and _integer_route(problem, 1) is Route.PARTITIONS
    return relaxation_of(problem) if by_relaxation else problem


def integer_sample(problem: Problem) -> int:
    """Return the scenarios that add little to the time of branching, or 0 if each adds much."""
    if not len(problem.first.integers):
        return 0
    tuning = problem.tuning
    count = min(scenarios_in(problem, tuning.integer_sample_seconds), _MOST_FOR_INTEGERS)
    if not capabilities_of(problem).compiled:
        return 0
    # Branch and cut evaluates its sample far more often than partitions do.
    sizes = {Route.PARTITIONS: count, Route.BRANCH_AND_CUT: count // 4}
    return sizes.get(route_for(problem, count, math.inf), 0)


def probed(problem: Problem, deadline: Deadline) -> Problem:
    """Return the problem, which does without partitions if a trial shows that they miss much."""
    tuning = problem.tuning
    if route_for(problem, 1, math.inf) is not Route.PARTITIONS:
        return problem
    if unexplained_share(relaxation_of(problem), deadline) <= tuning.unexplained_share:
        return problem
    tuning = replace(tuning, many_integers=len(problem.first.integers))
    relaxation = problem.relaxation and replace(problem.relaxation, tuning=tuning)
    return replace(problem, tuning=tuning, relaxation=relaxation)


def suits_partitions(problem: Problem) -> bool:
    return capabilities_of(problem).kind == problem.first.kind == "linear" and suits_cuts(problem)


def is_expensive(problem: Problem, count: int) -> bool:
    """Tell whether the last digits of the optimum of so many scenarios would take too long."""
    if problem.has_integer_recourse:
        return count * problem.second.size > problem.tuning.exact_integer_form
    if route_for(problem, count, math.inf) is Route.PARTITIONS:
        return count * problem.second.size > problem.tuning.exact_extensive_form
    wide = problem.first.variables > problem.tuning.lshaped_variables
    return wide and count > quick_extensive_count(problem)


def _is_quick(problem: Problem, count: int) -> bool:
    """A quadratic form that PIQP cannot take goes to Clarabel, and is as slow as a conic one."""
    if count > quick_extensive_count(problem):
        return False
    if count <= _FEWEST_QUICK or count * problem.second.size <= problem.tuning.quick_conic_form:
        return True
    return suits_stack(problem, count, problem.first) or suits_piqp(problem, count)

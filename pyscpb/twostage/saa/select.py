"""The one place that sends a sample average approximation (SAA) down its route.

Where that route stalls, another takes over.
"""

from __future__ import annotations

import math
from dataclasses import replace

from pyscpb.core.arrays import Array
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.cells import jensen_holds
from pyscpb.twostage.saa.extensive import solve_in_one_call, solve_with_binding_cuts
from pyscpb.twostage.saa.integer_solve import IntegerSolve
from pyscpb.twostage.saa.ladder import climb
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.partitions import solve_by_partitions
from pyscpb.twostage.saa.routes import Route, route_for
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule
from pyscpb.twostage.saa.trust_region import NEAR_ENOUGH

_FAR = 0.02  # the relative gap past which HiGHS's heuristics may beat a stalled branch and cut
_LADDER_PASSES = 10  # over the sample, at most


def solve_saa(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    radius: float = 0.0,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve by the fastest route. If that stalls, a small extensive form takes over."""
    problem, tuning = sample.problem, sample.problem.tuning
    rule = replace(rule, constant=problem.constant)
    route = route_for(problem, len(sample), rule.budget)
    if problem.has_integer_recourse:
        return IntegerSolve(sample, feasible_set, rule, observe, solve_saa).by(route, start)
    if route is Route.EXTENSIVE_FORM:
        return solve_with_binding_cuts(sample, feasible_set, start, rule, observe)
    if route is Route.PARTITIONS:
        found = _solve_with_many_integers(sample, feasible_set, start, rule, observe)
    else:
        found = solve_by_lshaped(sample, feasible_set, start, rule, radius, observe)
    if not _has_stalled(sample, rule, found):
        return found
    small = (
        tuning.fallback_integer_form
        if len(problem.first.integers)
        else tuning.fallback_extensive_form
    )
    if _form_size(sample) <= small:
        slack = rule.slack(found.value, sample.spent)
        return solve_in_one_call(sample, feasible_set, Branching(slack), found.point, observe)
    far = _FAR * abs(found.value - problem.constant) < found.value - found.bound < math.inf
    if route is Route.BRANCH_AND_CUT and far and rule.patient and _leaves_a_ladder(sample, rule):
        best = sample.at(climb(sample, feasible_set, found.point, observe, is_mere_start=False))
        return replace(found, point=best.point, value=best.value, totals=best.totals)
    return found


def solve_exactly(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    observe: Observer,
) -> SAASolution:
    """Solve to optimality, unless the rule's budget ends first or its gap has come to be enough.

    If there is such a gap, a large mixed-integer problem also ends where its own route stalls.
    """
    problem, tuning, size = sample.problem, sample.problem.tuning, _form_size(sample)
    if problem.has_integer_recourse:
        return solve_saa(sample, feasible_set, start, rule, observe=observe)
    route = route_for(problem, len(sample), rule.budget)
    direct = (
        tuning.laddered_integer_form if route is Route.PARTITIONS else tuning.exact_extensive_form
    )
    if len(sample) > 1 and size > direct and route is not Route.EXTENSIVE_FORM:
        found = solve_saa(sample, feasible_set, start, rule, observe=observe)
        enough = found.value - found.bound <= rule.slack(found.value, sample.spent)
        if enough or found.is_exact(problem.constant) or not _in_budget(sample, rule):
            return found
        settles = len(problem.first.integers) and math.isfinite(rule.exact_budget + found.value)
        if settles and size > tuning.fallback_extensive_form:
            return found
        start = found.point
    elif math.isinf(rule.budget):  # a budget may have no solves to spare
        start = climb(sample, feasible_set, start, observe, is_mere_start=True)
    tolerance = 0.0
    if sample.spent >= rule.exact_budget and sample.least_value < math.inf:
        tolerance = rule.slack(sample.least_value, sample.spent) / 2
    return solve_in_one_call(sample, feasible_set, Branching(tolerance), start, observe)


def _solve_with_many_integers(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    observe: Observer,
) -> SAASolution:
    """Where partitions give no bound, it comes from the L-shaped method on the relaxation."""
    bounds, relaxed = jensen_holds(sample.problem), replace(rule, relaxed=True)
    if not bounds and not rule.patient:
        return solve_by_lshaped(sample, feasible_set, start, relaxed)
    found = solve_by_partitions(sample, feasible_set, start, rule, observe)
    if found.value == math.inf:
        return solve_by_lshaped(sample, feasible_set, start, rule, observe=observe)
    if not bounds and sample.scenarios.exhaustive:
        bound = solve_by_lshaped(sample, feasible_set, found.point, relaxed).bound
        return replace(found, bound=min(bound, found.value))
    return found


def _has_stalled(sample: SampleAverage, rule: StoppingRule, found: SAASolution) -> bool:
    if rule.relaxed or not _in_budget(sample, rule):
        return False
    return found.value - found.bound > NEAR_ENOUGH * rule.slack(found.value, sample.spent)


def _leaves_a_ladder(sample: SampleAverage, rule: StoppingRule) -> bool:
    linear = sample.problem.second.kind == "linear"
    return linear and sample.spent + _LADDER_PASSES * len(sample) <= rule.budget


def _form_size(sample: SampleAverage) -> int:
    return len(sample) * sample.problem.second.size


def _in_budget(sample: SampleAverage, rule: StoppingRule) -> bool:
    return sample.spent + len(sample) <= rule.budget

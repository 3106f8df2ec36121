"""The solve of an SAA problem as its extensive form, with all scenarios in one solver call."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import Expired
from pyscpb.core.errors import SolverError
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.feasibility.diagnosis import no_whole_recourse
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.feasibility.tail_proof import threats_to
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.extremes import with_integers_fixed
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.epigraph import Epigraph, RiskNode, with_cost_as_variable
from pyscpb.reformulation.valid_inequalities import with_covers
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import rates_at, solve_deterministic
from pyscpb.solvers.integer.outer_approximation import TO_OPTIMALITY, Branching
from pyscpb.solvers.interior.joined import BlockProblem
from pyscpb.solvers.risk_cuts import RiskCuts
from pyscpb.twostage.saa.interior import (
    first_stage_duals,
    has_long_recourse,
    solve_by_blocks,
    suits_blocks,
    takes_blocks,
)
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_JUST_SHORT = 1e-3  # of the way from an optimum back to the start
_ON_A_CUT = 1e-7  # relative; the solvers keep a row to about this
_FEWEST_QUICK = 32  # scenarios that an extensive form takes however large each is
_FEWEST_WITH_INTEGERS = 4  # the same, with integer recourse


def largest_extensive_count(problem: Problem) -> int:
    """Return the most scenarios whose extensive form fits in memory."""
    tuning = problem.tuning
    by_blocks = has_long_recourse(problem) and takes_blocks(problem, problem.first)
    size = tuning.largest_long_form if by_blocks else tuning.largest_extensive_form
    return size // max(problem.second.size, 1)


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


def branching_for(rule: StoppingRule, spent: int) -> Branching:
    """Return the gap at which one call of a solver meets a rule, after so many solves."""
    if spent < rule.exact_budget:
        return Branching(rule.tolerance)
    return Branching(max(rule.tolerance, rule.absolute_gap), gap=rule.gap)


def solve_in_one_call(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    branching: Branching = TO_OPTIMALITY,
    start: Array | None = None,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve the extensive form, which counts as one solve of each scenario."""
    sample.spend(len(sample))
    found = _solve_by_blocks(sample, feasible_set, branching, observe)
    return found or _solve_extensive(sample, feasible_set, branching, start, observe)


def solve_with_binding_cuts(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    observe: Observer,
) -> SAASolution:
    """Solve the extensive form, and find the feasibility cuts that hold its optimum back.

    The form needs no cuts, but without any the run cannot know that feasibility is in question.
    """
    branching = Branching(rule.tolerance)
    if has_long_recourse(sample.problem):
        branching = branching_for(rule, sample.spent)
    found = solve_in_one_call(sample, feasible_set, branching, start, observe)
    if len(feasible_set.cuts) or sample.scenarios.exhaustive or not math.isfinite(found.value):
        return found
    if sample.spent + 3 * len(sample) > rule.budget:
        return found
    if not _add_binding_cuts(sample, feasible_set, start, found.point):
        return found
    cuts = feasible_set.cuts
    if np.all(cuts.slopes @ found.point <= cuts.limits + _ON_A_CUT * (1 + np.abs(cuts.limits))):
        return replace(found, cuts=cuts)
    # A cut went to its worst case, and so cuts the optimum off.
    return solve_in_one_call(sample, feasible_set, branching)


def _solve_extensive(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    branching: Branching = TO_OPTIMALITY,
    start: Array | None = None,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve by a general solver.

    It begins with the integers of `start`. If it is stopped, `observe` hears of its best decision,
    unless one that the sample has evaluated is better. If there is no time to set the solver up,
    the L-shaped method improves on `start` until the deadline.
    """
    problem, count = sample.problem, feasible_set.stage.variables
    sample.deadline.check()
    if _set_up_seconds(problem, len(sample)) > sample.deadline.remaining:
        if start is not None and suits_cuts(problem) and not problem.has_integer_recourse:
            solve_by_lshaped(sample, feasible_set, start, StoppingRule(), observe=observe)
        raise Expired
    second = problem.second if problem.risk is None else with_cost_as_variable(problem.second)
    stage = extensive_form(feasible_set.stage, second, sample.features, sample.weights)
    if problem.has_integer_recourse:
        stage = with_covers(stage, feasible_set.stage)
    floors = None if problem.conditioning is None else problem.conditioning.first_floors

    def hand_over(found: Optimum) -> None:
        sample.raise_bound(found.bound)
        if found.value < sample.least_value:
            observe(found.point[:count], found.value)

    branching = replace(branching, hint=_hint(sample, start), on_stop=hand_over)
    if problem.risk is None:
        found = solve_deterministic(stage, sample.deadline, problem.tuning, branching, floors)
    else:
        stage, found = _solve_under_risk(sample, stage, branching, floors)
    if math.isfinite(found.value):
        sample.raise_bound(found.bound)
        if problem.has_integer_recourse and problem.risk is None:
            try:
                return _polished(sample, feasible_set, stage, found)
            except (Expired, KeyboardInterrupt):
                hand_over(found)
                raise
        duals = rates_at(stage, found, problem.first)
        return SAASolution(
            found.point[:count], found.value, found.bound, feasible_set.cuts, duals=duals
        )
    # Feasibility cuts find the scenario to blame, and an unbounded second stage shows on the way.
    point = feasible_set.nearest_decision(np.zeros(count))
    point = feasible_set.repair(point, sample.infeasible_at, integral=True)
    if found.value == -math.inf:
        return SAASolution(found.point[:count], -math.inf, -math.inf, feasible_set.cuts)
    if problem.has_integer_recourse:
        failing = sample.features[sample.at(point).values.argmax()]
        raise no_whole_recourse(problem, point, failing, sample.deadline)
    # It was infeasible by rounding alone.
    return solve_by_lshaped(sample, feasible_set, point, StoppingRule(branching.tolerance))


def _solve_under_risk(
    sample: SampleAverage, form: Stage, branching: Branching, floors: Array | None
) -> tuple[Stage, Optimum]:
    """Minimise the risk in place of the mean of the scenarios' last variables, their costs.

    Returns the form with its cuts on the risk, and its optimum.
    """
    problem, count = sample.problem, sample.problem.first.variables
    assert problem.risk is not None
    costs = count - 1 + (problem.second.variables + 1) * np.arange(1, len(sample) + 1)
    epigraph = Epigraph(problem.risk, [RiskNode(form.variables, indices(), costs, sample.weights)])
    objective = form.cost.base.copy()
    objective[costs] = 0.0
    form = replace(form, cost=Affine.fixed(objective)).with_variables(1.0, -np.inf, np.inf)

    uncounted = SampleAverage(problem, sample.scenarios, sample.deadline)

    def with_best_recourse(point: Array) -> Array:
        point = point.copy()
        point[costs] = np.minimum(point[costs], uncounted.at(point[:count]).values)
        return point

    cuts = RiskCuts(form, epigraph, problem.tuning, floors)
    found = cuts.solve(sample.deadline, branching, with_best_recourse)
    return cuts.form, found


def _hint(sample: SampleAverage, start: Array | None) -> Array | None:
    """Return the integers of both stages at the start, if all are known.

    HiGHS would search for the missing ones first, and not count that towards its time limit.
    """
    first, second, best = sample.problem.first, sample.problem.second, sample.best
    if start is None or not first.is_integral(start):
        return None
    if not len(second.integers):
        return start[first.integers] if len(first.integers) else None
    if best is None or best.variables is None or not np.array_equal(best.point, start):
        return None
    return np.append(start[first.integers], best.variables[:, second.integers])


def _polished(
    sample: SampleAverage, feasible_set: FeasibleSet, form: Stage, found: Optimum
) -> SAASolution:
    """Solve again with the integers fixed.

    The optimum often lies just where a scenario needs one more unit, and a decision that is past
    that point by the solver's tolerance would have to pay for it.
    """
    problem, count = sample.problem, feasible_set.stage.variables
    fixed = solve_deterministic(
        with_integers_fixed(form, found.point), sample.deadline, problem.tuning
    )
    found = replace(fixed, bound=found.bound) if math.isfinite(fixed.value) else found
    point, variables = found.point[:count], found.point[count:].reshape(len(sample), -1)
    cost = problem.second.cost.at(sample.features)
    values = cost[:, :count] @ point + (cost[:, count:] * variables).sum(axis=1)
    whole = sample.record(
        point, values + problem.second.constant.at(sample.features)[:, 0], variables
    )
    bound = min(sample.bound, whole.value)
    return SAASolution(
        point,
        whole.value,
        bound,
        feasible_set.cuts,
        totals=whole.totals,
        duals=rates_at(form, found, problem.first),
    )


def _solve_by_blocks(
    sample: SampleAverage, feasible_set: FeasibleSet, branching: Branching, observe: Observer
) -> SAASolution | None:
    """Solve by the interior-point method, or return None if that does not suit or fails."""
    problem, first = sample.problem, feasible_set.stage
    if not suits_blocks(problem, len(sample), first):
        return None
    posed = BlockProblem(first, problem.second, sample.features, sample.weights)
    found = solve_by_blocks(sample, feasible_set, posed, branching, observe, passes=1)
    if found is None or found.solution is None:
        return None
    if found.is_cut_short:
        raise Expired
    point, duals = found.solution.point, first_stage_duals(found, problem.first)
    totals = Functions(problem.first).cost(point)[0] + found.solution.values
    return SAASolution(
        point, found.value, found.bound, feasible_set.cuts, totals=totals, duals=duals
    )


def _add_binding_cuts(
    sample: SampleAverage, feasible_set: FeasibleSet, start: Array, optimum: Array
) -> bool:
    """Cut off the point just short of the optimum, if it and the start are infeasible."""
    problem = sample.problem
    if not len(threats_to(problem.second, problem.sampler.size).place):
        return False
    if not len(sample.infeasible_at(start)):
        return False
    short = optimum + _JUST_SHORT * (start - optimum)
    if len(infeasible := sample.infeasible_at(short)):
        with suppress(SolverError):  # it is infeasible by less than rounding
            feasible_set.exclude(short, infeasible)
    return len(feasible_set.cuts) > 0


def _set_up_seconds(problem: Problem, count: int) -> float:
    """Return about how long the solver of an extensive form runs before it heeds a deadline."""
    size, tuning = count * problem.second.size, problem.tuning
    if size <= tuning.uninterrupted_qp:
        return 0.0
    if capabilities_of(problem).kind == problem.first.kind == "linear":
        return 0.0  # HiGHS keeps its time limit from the start
    return size / tuning.nonlinear_set_up_rate

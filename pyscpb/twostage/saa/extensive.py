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
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.checking import is_doubtful, suits_cuts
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
from pyscpb.solvers.nonlinear.interior_point import Stacker, solve_block_angular
from pyscpb.solvers.nonlinear.piqp_oracle import overflows_ordering
from pyscpb.solvers.nonlinear.standard_form import lifted
from pyscpb.solvers.risk_cuts import RiskCuts
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_JUST_SHORT = 1e-3  # of the way from an optimum back to the start
_ON_A_CUT = 1e-7  # relative; the solvers keep a row to about this
_FEWEST_QUICK = 32  # scenarios that an extensive form takes however large each is
_FEWEST_WITH_INTEGERS = 4  # the same, with integer recourse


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


def is_quick(problem: Problem, count: int) -> bool:
    """Tell whether the nonlinear extensive form of so many scenarios is quick to solve.

    A quadratic form that PIQP cannot take goes to Clarabel, and is as slow as a conic one.
    """
    if count > quick_extensive_count(problem):
        return False
    if count <= _FEWEST_QUICK or count * problem.second.size <= problem.tuning.quick_conic_form:
        return True
    return suits_stack(problem, count, problem.first) or suits_piqp(problem, count)


def solve_in_one_call(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    branching: Branching = TO_OPTIMALITY,
    start: Array | None = None,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve the extensive form, which counts as one solve of each scenario."""
    sample.spend(len(sample))
    stacks = suits_stack(sample.problem, len(sample), feasible_set.stage)
    stacked = _solve_stacked(sample, feasible_set) if stacks else None
    return stacked or _solve_extensive(sample, feasible_set, branching, start, observe)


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
    found = solve_in_one_call(sample, feasible_set, Branching(rule.tolerance), start, observe)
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
    return solve_in_one_call(sample, feasible_set, Branching(rule.tolerance))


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


def _solve_stacked(sample: SampleAverage, feasible_set: FeasibleSet) -> SAASolution | None:
    """Solve a quadratic problem by the interior-point method on arrays, or return None."""
    first = feasible_set.stage
    first_stack = Stacker(first).at(np.zeros((1, 0)))
    second_stack = Stacker(sample.problem.second).at(sample.features)
    found = solve_block_angular(first_stack, second_stack, sample.weights, sample.deadline)
    if found is None:
        return None
    point = found.point.clip(first.lower.base, first.upper.base)
    return SAASolution(
        point, found.value, found.bound, feasible_set.cuts, totals=found.totals, slope=found.slope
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


def suits_stack(problem: Problem, count: int, first: Stage) -> bool:
    """Tell whether the interior-point method on arrays takes this extensive form."""
    capabilities = capabilities_of(problem)
    if capabilities.kind != "quadratic" or count < capabilities.smallest_batch:
        return False
    if problem.risk is not None:
        return False
    if first.kind not in ("linear", "quadratic") or len(first.integers) or is_doubtful(problem):
        return False
    dense_order = first.variables + first.rows + len(first.squares)
    return dense_order <= problem.tuning.stack_first_stage


def suits_piqp(problem: Problem, count: int) -> bool:
    """Tell whether PIQP takes the extensive form of so many scenarios, and not a slower solver."""
    if capabilities_of(problem).kind != "quadratic":
        return False
    if problem.first.kind not in ("linear", "quadratic"):
        return False
    second = lifted(problem.second, inputs_count=True)
    links = np.bincount(second.links.column)
    return not overflows_ordering(count * links, count * (second.variables + second.rows))


def _set_up_seconds(problem: Problem, count: int) -> float:
    """Return about how long the solver of an extensive form runs before it heeds a deadline."""
    size, tuning = count * problem.second.size, problem.tuning
    if size <= tuning.uninterrupted_qp:
        return 0.0
    if capabilities_of(problem).kind == problem.first.kind == "linear":
        return 0.0  # HiGHS keeps its time limit from the start
    piqp = suits_piqp(problem, count)
    return size / (tuning.piqp_set_up_rate if piqp else tuning.nonlinear_set_up_rate)

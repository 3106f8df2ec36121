"""Where a search begins: at the mean-value solution, or at a given or a saved decision."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.errors import InfeasibleError, ModelError
from pyscpb.core.seeds import Purpose, generator
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.feasibility.diagnosis import check_decision
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.relaxation import relaxation_has_costs, relaxation_of
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.averse import with_threshold
from pyscpb.reformulation.risk.mean_cvar import threshold
from pyscpb.reformulation.risk.measure import form_of
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic, whole_at, within
from pyscpb.solvers.integer.outer_approximation import TO_OPTIMALITY, Branching
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.certificate.importance import seek_rare_events
from pyscpb.twostage.context import Context
from pyscpb.twostage.decision import FixedDecision
from pyscpb.twostage.saa.interior import has_long_recourse, takes_blocks
from pyscpb.uncertainty.sources import Finite

_DRAWS, _NUMBERS = 256, 4_000_000  # for a mean that need only be rough
_ROUGH_GAP = 0.01  # the mean-value solution is seldom nearer than this to the true optimum
_ROUNDING_LOSS = 5  # such gaps, that a rounding of its relaxation may lose
_NODES = 200  # of branch and bound, for a start with many integers
_FEW_LONG = 16  # scenarios of a long stage
_ROUGH_THRESHOLD = 64  # scenarios that place CVaR's threshold at the start


def mean_value_solution(
    problem: Problem, draws: int, deadline: Deadline = NEVER, branching: Branching = TO_OPTIMALITY
) -> Optimum:
    """Solve the mean-value problem, in which every random value is at its mean.

    The mean of a finite distribution is exact, and any other is that of up to so many `draws`.
    """
    found = solve_deterministic(
        _mean_value_problem(problem, draws), deadline, problem.tuning, branching
    )
    return Optimum(found.value, found.bound, found.point[: problem.first.variables])


def _mean_value_problem(problem: Problem, draws: int) -> Stage:
    sampler = problem.sampler
    count = power_below(min(draws, _NUMBERS / max(sampler.size, 1)))
    mean = sampler.draw(generator((0, Purpose.START)), count).mean(axis=0)
    for source, span in sampler.spans():
        if isinstance(source, Finite):
            mean[span] = source.probabilities @ source.values
    features = problem.features.of(mean[None], sampler)
    return extensive_form(problem.first, problem.second, features, np.ones(1))


def is_start_wasted(problem: Problem) -> bool:
    """Tell whether the interior-point method has a better plan in the time that a start takes."""
    is_few = (problem.sampler.scenario_count or math.inf) <= _FEW_LONG
    return is_few and has_long_recourse(problem) and takes_blocks(problem, problem.first)


def starting_point(context: Context, given: Array | None, is_used: bool = True) -> Array:
    """Return the decision nearest to `given`, or else the mean-value solution.

    Unless the method's search `is_used` from it, any decision may do.
    """
    if given is None and not is_used and is_start_wasted(context.problem):
        origin = np.zeros(context.problem.first.variables)
        return context.feasible_set(context.last_resort).nearest_decision(origin)

    def compute() -> Array:
        base, point = context.base, given
        if point is None:
            # The mean can be infeasible, unbounded or undefined though no real scenario is.
            with suppress(Failure, ModelError):
                found = _rough_mean_value_solution(context)
                if math.isfinite(found.value):
                    return found.point[: base.first.variables]
            point = np.zeros(base.first.variables)
        return FeasibleSet(base, FeasibilityCuts(), context.last_resort).nearest_decision(point)

    return with_risk(context, context.step("start", given, compute), _ROUGH_THRESHOLD)


def _rough_mean_value_solution(context: Context) -> Optimum:
    """Solve the mean-value problem roughly. What a stopped solve has found is the incumbent."""
    base, least = context.base, math.inf

    def keep(found: Optimum) -> None:
        nonlocal least
        if found.value < least:
            least = found.value
            decision, risk = found.point[: base.first.variables], context.risk
            point = decision if risk is None else with_threshold(context.problem, decision, 0.0)
            context.incumbent.move_to(point, searched=False)

    # Until there is a start, there is nothing to leave time for.
    deadline = context.run.deadline_at(base.tuning.late_share)
    deadline.check()
    solve = partial(solve_deterministic, deadline=deadline, tuning=base.tuning)
    # A mean, such as half a customer, may leave integer recourse no solution.
    posed = relaxation_of(base) if relaxation_has_costs(base) else base
    stage, branching = _mean_value_problem(posed, _DRAWS), Branching(on_stop=keep)
    if len(stage.integers) and has_long_recourse(base):  # branching would use the simplex method
        if not math.isfinite((relaxed := solve(stage.relaxed())).value):
            return relaxed
        feasible_set = FeasibleSet(base, FeasibilityCuts(), deadline)
        return replace(
            relaxed, point=feasible_set.nearest_decision(relaxed.point[: base.first.variables])
        )
    if len(stage.integers) > base.tuning.many_integers:
        if not math.isfinite((relaxed := solve(stage.relaxed())).value):
            return relaxed
        tolerance = _ROUGH_GAP * abs(relaxed.value - stage.constant.base[0])
        branching = Branching(tolerance, nodes=_NODES, on_stop=keep)
        # The best rounding of the relaxation (Berthold's RENS) takes a fraction of the time.
        rounded = solve(within(stage, *whole_at(stage, relaxed.point)), branching=branching)
        if rounded.value <= relaxed.value + _ROUNDING_LOSS * tolerance:
            return rounded
        try:
            return solve(stage, branching=branching)
        except (Expired, KeyboardInterrupt):
            keep(rounded)
            raise
    return solve(stage, branching=branching)


def saved_point(context: Context, saved: SavedDecision) -> Array:
    """Take over a checkpoint's cuts, and return its decision or the nearest feasible one."""
    context.incumbent.add_cuts(saved.cuts_for(context.problem))
    decision = context.base.point_at(saved.decision)
    try:
        decision = check_decision(context.base, decision)
    except InfeasibleError:  # such as an iterate of SCPB, with integrality relaxed
        feasible_set = FeasibleSet(context.base, saved.cuts_for(context.base), context.last_resort)
        decision = feasible_set.nearest_decision(decision)
    return with_best_threshold(context, decision)


def with_best_threshold(context: Context, decision: Array) -> Array:
    """Return a decision as a point of `context.problem`, with CVaR's threshold well estimated."""
    base = context.base
    return with_risk(context, decision, scenarios_in(base, base.tuning.threshold_seconds, 2048))


def with_risk(context: Context, decision: Array, samples: int) -> Array:
    """Return a decision as a point of `context.problem`, with CVaR's threshold from `samples`."""
    if (form := form_of(context.risk)) is None:
        return decision

    def compute() -> Array:
        evaluator = context.evaluator(context.seed(Purpose.THRESHOLD), samples, context.deadline)
        costs = evaluator.costs(context.base, FixedDecision(decision))
        known = np.isfinite(costs.values)
        if not known.any():
            return with_threshold(context.problem, decision, 0.0)
        weights = None if costs.weights is None else costs.weights[known]
        recourse = costs.values[known] - Functions(context.base.first).cost(decision)[0]
        return with_threshold(context.problem, decision, threshold(form.level, recourse, weights))

    try:
        seek_rare_events(context, decision)
        return context.step("threshold", [decision, samples, context.proposal], compute)
    except Expired:  # the run ends with this decision, whose estimate finds a threshold of its own
        return with_threshold(context.problem, decision, 0.0)

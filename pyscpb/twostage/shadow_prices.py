"""The shadow prices of the first stage: the duals of an SAA problem at the run's decision."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import Error
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import Affine
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import pinned, rates_at, solve_deterministic, within
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.certificate.importance import size_for_each_event
from pyscpb.twostage.context import Context
from pyscpb.twostage.saa.benders_cuts import NotConvex
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.twostage.saa.extensive import solve_in_one_call
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.routes import is_enumerable
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule

_SECONDS, _FEWEST, _MOST = 0.5, 64, 2048  # of a sample that is solved for its duals alone
_GAP, _PASSES = 1e-6, 60
_TIME_SHARE = 0.5  # of the time that is left; the breakdown of the objective has the rest
_NEARBY = 1e-2  # in scaled units, where a variable is about 30
_NOISE = 1e-7  # a scaled dual that is only the solvers' error


def shadow_prices(context: Context, point: Array) -> Array:
    """Return the scaled duals of the first stage's rows, followed by its reduced costs.

    They come from the search's last solve, or else from a sample that is solved with the integers
    fixed. The result is empty if there is no time for that, or if it fails.
    """
    scaled, slope = context.incumbent.duals_at(point) or (np.zeros(0), np.zeros(0))
    deadline = context.run.overtime.share(_TIME_SHARE)
    with suppress(Expired, Error, Failure, NotConvex):
        if not len(scaled) and not len(slope) and not context.problem.has_integer_recourse:
            inputs = [point, context.incumbent.cuts, context.proposal]
            scaled, slope = context.step(
                "prices", inputs, lambda: _solved_for_duals(context, point, deadline)
            )
        if len(slope):
            return _from_slope(context, point, slope, deadline)
    return scaled


def _solved_for_duals(context: Context, point: Array, deadline: Deadline) -> tuple[Array, Array]:
    deadline.check()
    problem, first = context.problem, context.problem.first
    lower, upper = pinned(first, point)
    problem = replace(problem, first=within(first.relaxed(), lower, upper))
    free = int(np.count_nonzero((lower < upper)[np.unique(problem.second.links.column)]))
    is_narrow = free <= problem.tuning.lshaped_variables or blocks_for_cuts(problem) is not None
    by_cuts = suits_cuts(problem) and is_narrow
    size = min(scenarios_in(problem, _SECONDS, _FEWEST), _MOST)
    if not by_cuts:
        size = max(min(size, problem.tuning.exact_extensive_form // max(problem.second.size, 1)), 1)
    if is_enumerable(problem) and (by_cuts or (problem.sampler.scenario_count or 0) <= size):
        scenarios = problem.all_scenarios()
    else:
        size = max(size, by_cuts * size_for_each_event(problem, context.proposal, 2))
        scenarios = problem.sample(context.seed(Purpose.SAMPLE, 0), size, context.proposal)
    sample = SampleAverage(problem, scenarios, deadline, context.workers)
    feasible_set = FeasibleSet(problem, context.incumbent.cuts, deadline)
    rule = StoppingRule(budget=_PASSES * len(sample), gap=_GAP, exact_budget=0, wants_duals=True)
    found = (
        solve_by_lshaped(sample, feasible_set, point, rule)
        if by_cuts
        else solve_in_one_call(sample, feasible_set)
    )
    return found.duals, found.slope


def _from_slope(context: Context, point: Array, slope: Array, deadline: Deadline) -> Array:
    """Return the first stage's duals, with a smooth recourse cost replaced by its gradient."""
    first = context.problem.first
    stage = context.incumbent.cuts.on(replace(first, cost=Affine.fixed(first.cost.base + slope)))
    lower, upper = (
        np.maximum(first.lower.base, point - _NEARBY),
        np.minimum(first.upper.base, point + _NEARBY),
    )
    stage = within(stage, lower, upper)
    return rates_at(stage, solve_deterministic(stage, deadline, context.problem.tuning), first)


def named_duals(problem: Problem, scaled: Array) -> tuple[dict[str, float], dict[str, float]]:
    """Return the duals and the reduced costs by name, in the user's sense and units.

    A variable that the user has fixed was read as a number, and so has no reduced cost.
    """
    first, labels, conditioning = problem.first, problem.first_labels, problem.conditioning
    if not len(scaled) or conditioning is None or not math.isfinite(scaled.sum()):
        return {}, {}
    scaled = problem.sign * problem.objective_unit * np.where(np.abs(scaled) > _NOISE, scaled, 0.0)
    duals = scaled[: first.rows] * conditioning.first_factors
    duals[list(labels.negated)] *= -1
    reduced = (scaled[first.rows :] / problem.units + 0.0).tolist()
    is_free = conditioning.first.lower.base < conditioning.first.upper.base
    return (
        dict(zip(labels.rows, (duals + 0.0).tolist(), strict=False)),
        {each.name: reduced[j] for j, each in enumerate(labels.own) if is_free[j]},
    )

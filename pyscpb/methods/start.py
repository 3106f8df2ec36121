"""Where a search begins."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.common.powers import power_below
from pyscpb.common.seeds import Purpose, generator
from pyscpb.errors import ModelError
from pyscpb.execution.context import Run
from pyscpb.problem import Problem
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.sampling.sources import Finite
from pyscpb.solvers.deterministic import Optimum, solve_deterministic
from pyscpb.solvers.oracle import Failure
from pyscpb.stage.functions import Functions
from pyscpb.statistics.estimation import cost_of, sample_costs
from pyscpb.transforms.extensive import extensive_form
from pyscpb.transforms.risk import threshold, with_threshold

_DRAWS, _NUMBERS = 256, 4_000_000  # for a mean that need only be rough


def mean_value_solution(problem: Problem, draws: int, deadline: Deadline = NEVER) -> Optimum:
    """The optimum when every random value is at its mean."""
    sampler = problem.sampler
    count = power_below(min(draws, _NUMBERS / max(sampler.size, 1)))
    mean = sampler.draw(generator((0, Purpose.START)), count).mean(axis=0)
    for source, span in sampler.spans():
        if isinstance(source, Finite):
            mean[span] = source.probabilities @ source.values
    features = problem.features.of(mean[None], sampler)
    stage = extensive_form(problem.first, problem.second, features, np.ones(1))
    found = solve_deterministic(stage, deadline, problem.force_ipopt)
    return Optimum(found.value, found.bound, found.point[: problem.first.variables])


def starting_point(run: Run, given: Array | None) -> Array:
    """The decision nearest to `given`, or else the mean scenario's plan."""

    def compute() -> Array:
        point = given
        if point is None:
            # The mean can be infeasible, unbounded or undefined though no real scenario is.
            with suppress(Failure, ModelError):
                if math.isfinite(
                    (plan := mean_value_solution(run.base, _DRAWS, run.deadline)).value
                ):
                    return plan.point
            point = np.zeros(run.base.first.variables)
        return FeasibleSet(run.base, run.cuts).nearest_decision(point)

    return run.step("start", given, compute)


def with_risk(run: Run, decision: Array, samples: int) -> Array:
    """The decision as a point of `run.problem`, with the threshold that suits it under CVaR."""
    if (risk := run.risk) is None:
        return decision

    def compute() -> Array:
        seed = run.seed(Purpose.THRESHOLD)
        costs = sample_costs(run.workers, run.base, cost_of(decision), seed, samples)
        known = np.isfinite(costs.values)
        if not known.any():
            return with_threshold(run.problem, decision, 0.0)
        weights = None if costs.weights is None else costs.weights[known]
        recourse = costs.values[known] - Functions(run.base.first).cost(decision)[0]
        return with_threshold(run.problem, decision, threshold(risk, recourse, weights))

    return run.step("threshold", [decision, samples], compute)

"""The list of routes, and the one place that sends a sample average approximation down one.

The thresholds by which they choose, and their reasons, are in `Tuning`.
"""

from __future__ import annotations

import math
from dataclasses import replace

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.twostage.saa.continuous_routes import (
    BendersBranchAndCut,
    ExtensiveForm,
    InteriorPoint,
    LShaped,
    Partitions,
)
from pyscpb.twostage.saa.extensive import largest_extensive_count
from pyscpb.twostage.saa.integer_routes import (
    IntegerExtensiveForm,
    IntegerLShaped,
    RelaxedPartitions,
)
from pyscpb.twostage.saa.risk_route import RiskAdjusted
from pyscpb.twostage.saa.route import Route, SAATask
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_MOST_FOR_INTEGERS = 1024  # scenarios, that a first sample has without being asked


def solve_saa(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    radius: float = 0.0,
    observe: Observer = unobserved,
) -> SAASolution:
    """Solve an SAA problem by the route that suits it, with its fallback if it stalls."""
    rule = replace(rule, constant=sample.problem.constant)
    route = route_for(sample.problem, len(sample), rule.budget)
    return route.solve(SAATask(sample, feasible_set, start, rule, radius, observe))


# The first route that applies and pays is taken.
ROUTES: tuple[Route, ...] = (
    RiskAdjusted(),
    InteriorPoint(),
    Partitions(),
    ExtensiveForm(),
    BendersBranchAndCut(),
    LShaped(),
    RelaxedPartitions(solve_saa),
    IntegerLShaped(solve_saa),
    IntegerExtensiveForm(solve_saa),
)


def route_for(problem: Problem, count: int, budget: float = math.inf) -> Route:
    """Choose the route for `count` scenarios, within a budget of second-stage solves.

    The route that `Tuning.route` names is taken wherever it applies. Only one heeds `Problem.risk`.
    """
    if (name := problem.tuning.route) is not None and problem.risk is None:
        forced = {route.name: route for route in ROUTES}[name]
        if forced.applies(problem, count):
            return forced
    return next(
        route
        for route in ROUTES
        if route.applies(problem, count) and route.pays(problem, count, budget)
    )


def probed(problem: Problem, deadline: Deadline) -> Problem:
    """Return the problem, tuned to avoid its route if a short trial shows that it does badly."""
    route = route_for(problem, 1)
    return problem if route.is_forced(problem) else route.after_trial(problem, deadline)


def is_enumerable(problem: Problem) -> bool:
    """Tell whether the problem has so few scenarios that it is solved exactly, over all of them."""
    count = problem.sampler.scenario_count
    if count is None or count > problem.tuning.enumerated_scenarios:
        return False
    return count == 1 or count <= largest_extensive_count(problem)


def integer_sample(problem: Problem) -> int:
    """Return the scenarios that add little to the time of branching, or 0 if each adds much."""
    if not len(problem.first.integers) or not capabilities_of(problem).compiled:
        return 0
    count = min(scenarios_in(problem, problem.tuning.integer_sample_seconds), _MOST_FOR_INTEGERS)
    return route_for(problem, count).size_beside_branching(count)

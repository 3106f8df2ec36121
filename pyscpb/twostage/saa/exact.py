"""The optimum of a problem with few scenarios, as a step of a run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.twostage.context import Context
from pyscpb.twostage.saa.cells import jensen_holds
from pyscpb.twostage.saa.extensive import solve_in_one_call
from pyscpb.twostage.saa.partitions import solve_by_partitions, suits_partitions
from pyscpb.twostage.saa.route import SAATask
from pyscpb.twostage.saa.routes import is_enumerable, route_for
from pyscpb.twostage.saa.sample_average import SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

# The shares of the requested gap to which an expensive problem is solved: in a search, which leaves
# room for rounding, and for the certificate of a decision that has a gap of its own.
_SEARCHED, _CERTIFIED = 0.99, 0.25


def search_all_scenarios(
    context: Context, start: Array, extensive: bool, share: float = _SEARCHED
) -> SAASolution:
    """Solve the problem over all its scenarios, within the search's limits.

    `extensive` insists on the extensive form. An expensive problem ends at this `share` of the gap.
    """
    problem, incumbent, limit = context.problem, context.incumbent, context.options.max_samples
    budget = math.inf if limit is None else max(limit - incumbent.samples, 0)
    rule = replace(_rule(context, share, budget), wants_duals=True)

    def observe(point: Array, value: float) -> None:
        incumbent.move_to(point)
        context.report("exact", value)

    def compute() -> SAASolution:
        deadline = context.run.deadline_at(problem.tuning.late_share)
        feasible_set = FeasibleSet(problem, incumbent.cuts, deadline)
        with _all_scenarios(context, deadline, counted=True) as sample:
            if extensive:
                return solve_in_one_call(sample, feasible_set, start=start, observe=observe)
            return _solve_exactly(SAATask(sample, feasible_set, start, rule, observe=observe))

    inputs = [start, incumbent.cuts, extensive, limit, rule, problem.sampler.scenario_count]
    found = context.step("exact", inputs, compute)
    incumbent.note_duals(found.point, found.duals, found.slope)
    return found


def exact_lower_bound(context: Context, start: Array) -> float:
    """Bound the optimum from below for a certificate, which leaves the incumbent alone."""
    cuts, rule = context.incumbent.cuts, _rule(context, _CERTIFIED, math.inf)

    def compute() -> float:
        feasible_set = FeasibleSet(context.problem, cuts, context.deadline)
        with _all_scenarios(context, context.deadline) as sample:
            return _solve_exactly(SAATask(sample, feasible_set, start, rule)).bound

    return context.step(
        "exact bound", [start, cuts, rule, context.problem.sampler.scenario_count], compute
    )


def raise_bound_quickly(context: Context, start: Array, deadline: Deadline) -> None:
    """Give a run that has no lower bound Jensen's bound on its relaxation, where that holds."""
    problem = context.problem
    if context.gap_test.lower_bound > -math.inf or not is_enumerable(problem):
        return
    if problem.risk is None and jensen_holds(relaxation_of(problem)) and suits_partitions(problem):
        feasible_set = FeasibleSet(problem, context.incumbent.cuts, deadline)
        with _all_scenarios(context, deadline) as sample:
            relaxed = sample.relaxed if problem.has_integer_recourse else sample
            try:
                solve_by_partitions(
                    relaxed, feasible_set, start, StoppingRule(relaxed=True), unobserved
                )
            finally:
                sample.raise_bound(relaxed.bound)


def _solve_exactly(task: SAATask) -> SAASolution:
    return route_for(task.problem, len(task.sample), task.rule.budget).solve_exactly(task)


@contextmanager
def _all_scenarios(
    context: Context, deadline: Deadline, counted: bool = False
) -> Iterator[SampleAverage]:
    """However the solve ends, the run keeps the bound that it has reached."""
    problem, incumbent = context.problem, context.incumbent
    on_spend = incumbent.spend if counted else lambda count: None
    sample = SampleAverage(
        problem, problem.all_scenarios(), deadline, context.workers, on_spend=on_spend
    )
    try:
        yield sample
    finally:
        context.gap_test.raise_bound(sample.bound)


def _rule(context: Context, share: float, budget: float) -> StoppingRule:
    problem, options = context.problem, context.options
    gap, absolute_gap = options.gap or 0.0, (options.absolute_gap or 0.0) / problem.objective_unit
    exact_budget = math.inf
    if gap or absolute_gap:
        count = problem.sampler.scenario_count or 0
        expensive = route_for(problem, count).is_expensive(problem, count)
        exact_budget = (
            0 if expensive else scenarios_in(problem, problem.tuning.exact_budget_seconds)
        )
    return StoppingRule(
        budget=budget,
        gap=share * gap,
        absolute_gap=share * absolute_gap,
        exact_budget=exact_budget,
        constant=problem.constant,
    )

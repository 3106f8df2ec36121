"""The exact optimum of a problem with few scenarios, as a step of a run."""

from __future__ import annotations

import math

from pyscpb.common.arrays import Array
from pyscpb.execution.context import Context
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.sample_average import SampleAverage, unobserved
from pyscpb.saa.select import solve_exactly, solve_in_one_call
from pyscpb.saa.solution import SAASolution


def search_all_scenarios(context: Context, start: Array, extensive: bool) -> SAASolution:
    """Find the optimum within the search's limits. `extensive` insists on the extensive form."""
    problem, incumbent, deadline = context.problem, context.incumbent, context.search_deadline
    limit = context.options.max_samples

    def observe(point: Array, value: float) -> None:
        incumbent.move_to(point)
        context.report("exact", value)

    def compute() -> SAASolution:
        scenarios, workers = problem.all_scenarios(), context.workers
        sample = SampleAverage(problem, scenarios, deadline, workers, on_spend=incumbent.spend)
        feasible_set = FeasibleSet(problem, incumbent.cuts, deadline)
        if extensive:
            return solve_in_one_call(sample, feasible_set, 0.0, start, observe)
        budget = math.inf if limit is None else max(limit - incumbent.samples, 0)
        return solve_exactly(sample, feasible_set, start, budget, observe)

    return context.step("exact", [start, incumbent.cuts, extensive, limit], compute)


def exact_lower_bound(context: Context, start: Array) -> float:
    """Bound the optimum from below for a certificate, which leaves the incumbent alone."""
    problem, cuts, deadline = context.problem, context.incumbent.cuts, context.deadline

    def compute() -> float:
        sample = SampleAverage(problem, problem.all_scenarios(), deadline, context.workers)
        feasible_set = FeasibleSet(problem, cuts, deadline)
        return solve_exactly(sample, feasible_set, start, math.inf, unobserved).bound

    return context.step("exact bound", [start, cuts], compute)

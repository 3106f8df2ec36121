"""Sample sizes and budgets. They follow the problem's size and never the clock, so runs repeat."""

from __future__ import annotations

import math

from pyscpb.common.powers import power_below
from pyscpb.problem import Problem
from pyscpb.solvers.batch.stack import worth_stacking
from pyscpb.solvers.batch.tableau import fewest_together
from pyscpb.solvers.select import effort

SECOND = 6e6  # about the effort that one core gets through in a second
_SAMPLE_NUMBERS = 50_000_000
_TOGETHER, _ONE_BY_ONE = 2048, 128  # scenarios in a task, by how they are solved


def scenarios_in(problem: Problem, seconds: float, least: int = 1) -> int:
    """How many second stages take about this long, as a power of 2."""
    return max(least, power_below(seconds * SECOND / effort(problem.second, problem.force_ipopt)))


def largest_sample(problem: Problem) -> int:
    """The most scenarios that can be solved together, with their duals and bases in memory."""
    each = problem.second.rows + problem.second.columns + problem.sampler.size
    return _SAMPLE_NUMBERS // (each + 50)


def task_size(problem: Problem) -> int:
    """Scenarios in one task. Small stages get many, since those can share their work."""
    if problem.second.kind != "linear" or problem.force_ipopt:
        stacked = not problem.force_ipopt and worth_stacking(problem.second, _TOGETHER)
        return _TOGETHER if stacked else scenarios_in(problem, 0.1, least=8)
    shared = power_below(2e8 / max(problem.second.size, 100) ** 2)
    if fewest_together(problem.second) < math.inf:
        shared = max(shared, min(_TOGETHER, scenarios_in(problem, 1.0)))
    return max(shared, min(_ONE_BY_ONE, scenarios_in(problem, 0.5, least=4)))


def slice_size(problem: Problem) -> int:
    """Scenarios in one task, where they are few. If they share no work, more tasks cost little."""
    size = task_size(problem)
    return max(size // 4, 1) if size <= _ONE_BY_ONE else size

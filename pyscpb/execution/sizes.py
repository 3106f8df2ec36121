"""Sample sizes and budgets. They follow the problem's size and never the clock, so runs repeat."""

from __future__ import annotations

import math

from pyscpb.problem import Problem
from pyscpb.recourse.choice import effort
from pyscpb.recourse.stacked import worth_stacking
from pyscpb.recourse.tableau import fewest_together

SECOND = 6e6  # about the effort that one core gets through in a second
_SAMPLE_NUMBERS = 50_000_000
_TOGETHER, _ONE_BY_ONE = 2048, 128  # scenarios in a task, by how they are solved


def affordable(problem: Problem, seconds: float, least: int = 1) -> int:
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
        return _TOGETHER if stacked else affordable(problem, 0.1, least=8)
    shared = power_below(2e8 / max(problem.second.size, 100) ** 2)
    if fewest_together(problem.second) < math.inf:
        shared = max(shared, min(_TOGETHER, affordable(problem, 1.0)))
    return max(shared, min(_ONE_BY_ONE, affordable(problem, 0.5, least=4)))


def slice_size(problem: Problem) -> int:
    """Scenarios in one task, where they are few. If they share no work, more tasks cost little."""
    size = task_size(problem)
    return max(size // 4, 1) if size <= _ONE_BY_ONE else size


def power_below(count: float) -> int:
    """The largest power of 2 up to `count`, and at least 1. Sobol designs are even at those."""
    return 2 ** int(math.log2(min(max(count, 1), 2**62)))


def power_above(count: float) -> int:
    return 2 ** math.ceil(math.log2(min(max(count, 1), 2**62)))


def even_below(count: float) -> int:
    """As `power_below`, with the finer steps 3 × 2ᵏ, at which a design is three even ones."""
    return max(power_below(count), 3 * power_below(count / 3) if count >= 3 else 1)


def even_above(count: float) -> int:
    return min(power_above(count), 3 * power_above(count / 3))

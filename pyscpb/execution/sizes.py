"""Sample sizes and budgets. They follow the problem's size and never the clock, so runs repeat."""

from __future__ import annotations

import math

from pyscpb.problem import Problem
from pyscpb.recourse.choice import effort

SECOND = 6e6  # about the effort that one core gets through in a second


def affordable(problem: Problem, seconds: float, least: int = 1) -> int:
    """How many second stages take about this long, as a power of 2."""
    return max(least, power_below(seconds * SECOND / effort(problem.second, problem.force_ipopt)))


def task_size(problem: Problem) -> int:
    """Scenarios in one task. Small stages get many, since those can share their bases."""
    if problem.second.kind != "linear" or problem.force_ipopt:
        return affordable(problem, 0.1, least=8)
    shared = power_below(2e8 / max(problem.second.size, 100) ** 2)
    return max(shared, min(128, affordable(problem, 0.5, least=4)))


def power_below(count: float) -> int:
    """The largest power of 2 up to `count`, and at least 1. Sobol designs are even at those."""
    return 2 ** int(math.log2(min(max(count, 1), 2**62)))


def power_above(count: float) -> int:
    return 2 ** math.ceil(math.log2(min(max(count, 1), 2**62)))

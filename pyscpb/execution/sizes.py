"""Sample and task sizes. They follow the problem's size and never the clock, so runs repeat."""

from __future__ import annotations

import math

from pyscpb.common.powers import power_below
from pyscpb.problem import Problem
from pyscpb.recourse.second_stage import capabilities_of

_EFFORT_PER_SECOND = 6e6  # about what one core gets through, in the units of `Stage.size`
_SAMPLE_NUMBERS = 50_000_000  # 400 MB
_TOGETHER, _ONE_BY_ONE = 2048, 128  # scenarios in a task, by how they are solved
_BUNCHING_TASK = (
    2e8  # over the square of a stage's size: the scenarios that repay finding its bases
)


def scenarios_in(problem: Problem, seconds: float, least: int = 1) -> int:
    """Return how many second stages take about this long, as a power of 2."""
    return max(least, power_below(seconds * _EFFORT_PER_SECOND / capabilities_of(problem).effort))


def guard_scenarios(problem: Problem) -> int:
    """Return the most scenarios that a statistical guard may ask of one estimate."""
    return scenarios_in(problem, problem.tuning.guard_seconds, least=8192)


def largest_sample(problem: Problem) -> int:
    """Return the most scenarios that fit in memory together, with their duals and bases."""
    each = problem.second.rows + problem.second.columns + problem.sampler.size
    return _SAMPLE_NUMBERS // (each + 50)


def task_size(problem: Problem) -> int:
    """Return the scenarios in one task. Small stages get many, since those share their work."""
    capabilities, tuning = capabilities_of(problem), problem.tuning
    together = capabilities.smallest_batch < math.inf
    if not capabilities.bases:
        return _TOGETHER if together else scenarios_in(problem, tuning.nonlinear_task_seconds, 8)
    size = power_below(_BUNCHING_TASK / max(problem.second.size, 100) ** 2)
    if together:
        size = max(size, min(_TOGETHER, scenarios_in(problem, tuning.batch_task_seconds)))
    return max(size, min(_ONE_BY_ONE, scenarios_in(problem, tuning.linear_task_seconds, 4)))


def slice_size(problem: Problem) -> int:
    """Return the scenarios in one task where they are few, and more tasks cost little."""
    size = task_size(problem)
    return max(size // 4, 1) if size <= _ONE_BY_ONE else size

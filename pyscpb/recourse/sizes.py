"""Sample and task sizes. They follow the problem's size and never the clock, so runs repeat."""

from __future__ import annotations

import math

from pyscpb.core.arrays import power_below
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.problem import Problem

EFFORT_PER_SECOND = 6e6  # about what one core gets through, in the units of `Stage.size`
_SAMPLE_NUMBERS = 50_000_000  # 400 MB
_LEAST_BUDGET, _LEAST_INTEGER_BUDGET = 8192, 2048  # second-stage solves, however slow each is
_JOINT_TASK = 2048  # scenarios, whose interior-point steps are taken together
_BUNCHED_TASK = 16_384  # scenarios, which repay finding the bases anew in each task
_SMALLEST_COMPILED_TASK = 64  # scenarios, which repay a cold solve of their mean
_SLICES = 8  # of a compiled task; each still outweighs the Python that starts it
_FEW = 128  # scenarios in a task, up to which they share no work and may be split further


def scenarios_in(problem: Problem, seconds: float, least: int = 1, extra: int = 0) -> int:
    """Return how many second stages take about this long, as a power of 2.

    `extra` is the effort of other work that goes with each.
    """
    effort = capabilities_of(problem).effort + extra
    return max(least, power_below(seconds * EFFORT_PER_SECOND / effort))


def default_budget(problem: Problem) -> int:
    """Return the second-stage solves that a search may spend without `max_samples`."""
    return scenarios_in(problem, problem.tuning.search_seconds, _least_budget(problem))


def _least_budget(problem: Problem) -> int:
    return _LEAST_INTEGER_BUDGET if problem.has_integer_recourse else _LEAST_BUDGET


def guard_scenarios(problem: Problem) -> int:
    """Return the most scenarios that a safeguard, as against skewness, may ask of one estimate."""
    return scenarios_in(problem, problem.tuning.guard_seconds, _least_budget(problem))


def largest_sample(problem: Problem) -> int:
    """Return the most scenarios that fit in memory together, with their duals and bases."""
    each = problem.second.rows + problem.second.columns + problem.sampler.size
    return _SAMPLE_NUMBERS // (each + 50)


def task_size(problem: Problem) -> int:
    """Return the scenarios in one task. Small stages get many, since those share their work."""
    capabilities, tuning = capabilities_of(problem), problem.tuning
    if capabilities.compiled:
        return scenarios_in(problem, tuning.linear_task_seconds, _SMALLEST_COMPILED_TASK)
    if capabilities.long_solves:
        return scenarios_in(problem, tuning.nonlinear_task_seconds)
    if capabilities.bunches:
        return _BUNCHED_TASK
    if capabilities.smallest_batch < math.inf:
        return min(scenarios_in(problem, tuning.linear_task_seconds, 64), _JOINT_TASK)
    return scenarios_in(problem, tuning.nonlinear_task_seconds, 8)


def slice_size(problem: Problem) -> int:
    """Return a smaller task size, for spreading a small sample over the workers."""
    size = task_size(problem)
    if capabilities_of(problem).compiled:
        return size // _SLICES
    return max(size // 4, 1) if size <= _FEW else size

"""The ladder: samples of 4, 16, 64 and so on, which give good decisions ahead of a long solve."""

from __future__ import annotations

import math

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose, generator
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.extensive import solve_in_one_call
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.uncertainty.sampler import ScenarioSet

FIRST_RUNG = _STEP = 4  # each rung has this many times the scenarios of the one before
_AHEAD = 6  # the whole has at least this many times the scenarios of the last rung
_LOWEST = 16  # a rung without integers has at least this share of the size that calls for a ladder
_ROUGH, _NODES = 0.005, 200  # the relative gap and the nodes at which a rung with integers ends


def is_laddered(problem: Problem, count: int) -> bool:
    """Tell whether the extensive form of so many scenarios has no good decision for seconds."""
    tuning = problem.tuning
    quick = tuning.laddered_integer_form if len(problem.integer_columns) else tuning.laddered_form
    return count * problem.second.size > quick


def _rungs(sample: SampleAverage) -> list[int]:
    """Return the sizes of the samples that come before the extensive form of this one."""
    problem = sample.problem
    if not is_laddered(problem, len(sample)):
        return []
    tuning, size = problem.tuning, problem.second.size
    least, most = tuning.laddered_form / _LOWEST / size, len(sample) / _AHEAD
    if len(problem.integer_columns):
        least, most = 0, min(most, max(tuning.exact_extensive_form / size, FIRST_RUNG))
    counts = (_STEP**power for power in range(1, len(sample).bit_length()))
    return [count for count in counts if least <= count <= most]


def climb(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    observe: Observer,
    is_mere_start: bool,
) -> Array:
    """Solve ever larger subsamples, each from the best decision so far, and return the best.

    With a linear second stage, decisions are compared on the whole sample. For others that would
    take as long as the solve that follows, so the larger subsample wins. `is_mere_start` says that
    no search has produced `start`, so that even a decision that was never evaluated may replace it.
    """
    problem, best = sample.problem, start
    evaluates = problem.second.kind == "linear"
    rng, value = generator((0, Purpose.START)), math.inf
    for number, count in enumerate(_rungs(sample)):
        if evaluates and not number:
            value = sample.at(start).value
        chosen = rng.choice(len(sample), count, p=sample.weights)
        rung = sample.of(problem, ScenarioSet.equally_likely(sample.features[chosen]))
        tolerance = _ROUGH * abs(value - problem.constant) if math.isfinite(value) else 0.0
        # What a stopped rung has found is not evaluated, so it replaces no more than a mere start.
        stopped = observe if is_mere_start and best is start else unobserved
        found = solve_in_one_call(
            rung, feasible_set, Branching(tolerance, nodes=_NODES), best, stopped
        )
        if not math.isfinite(found.value):  # a sample may be unbounded though the problem is not
            continue
        cost = sample.at(found.point).value if evaluates else found.value
        if not evaluates or cost < value or value == math.inf:
            best, value = found.point, cost
            observe(best, value)
    return best

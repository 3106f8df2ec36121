"""A two-stage problem as the oracle of the paper's methods."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.common.powers import power_below
from pyscpb.common.seeds import Seed
from pyscpb.problem import Problem
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.sampling.proposal import TRUE_LAW, Proposal
from pyscpb.solvers.oracle import INFEASIBLE, Solution
from pyscpb.stage.functions import Functions

_BLOCK, _BLOCK_NUMBERS = 1024, 1_000_000  # scenarios, and numbers, that are drawn together


_NONE = np.zeros((0, 0))


def stream(
    problem: Problem, seed: Seed, length: int = _BLOCK, proposal: Proposal = TRUE_LAW
) -> Iterator[tuple[Array, float]]:
    """Yield scenarios and their likelihood ratios without end, in blocks of the design."""
    width = max(problem.sampler.size + problem.features.extra, 1)
    size = power_below(min(length, _BLOCK, _BLOCK_NUMBERS / width))
    for block in count():
        drawn = problem.sample((*seed, block), size, proposal)
        yield from zip(drawn.features, drawn.ratios.tolist(), strict=True)


class StochasticOracle:
    """The total cost and its subgradient in the next scenario.

    An infeasible point is cut off, and the nearest point that is feasible answers for it.
    """

    def __init__(
        self,
        problem: Problem,
        deadline: Deadline,
        feasible_set: FeasibleSet,
        scenarios: Iterator[tuple[Array, float]],
        solve: Callable[[Array, Array], Solution],
    ) -> None:
        self._first = Functions(problem.first)
        self._solve = solve
        self._deadline, self._feasible_set, self.scenarios = deadline, feasible_set, scenarios

    def __call__(self, point: Array) -> tuple[float, Array]:
        self._deadline.check()
        features, ratio = next(self.scenarios)
        solution = INFEASIBLE

        def infeasible_at(trial: Array) -> Array:
            nonlocal solution
            solution = self._solve(trial, features)
            return features[None] if solution.value == math.inf else _NONE

        point = self._feasible_set.repair(point, infeasible_at)
        cost, slope = self._first.cost(point)
        return cost + ratio * solution.value, slope + ratio * solution.subgradient

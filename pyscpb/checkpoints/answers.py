"""Lets a long sequence of second-stage solves resume from a checkpoint.

The paper's methods are cheap but for their oracle. Given the same answers they take the same
steps, so the answers are all that need be kept.
"""

from __future__ import annotations

import numpy as np

from pyscpb.checkpoints.journal import Journal
from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.solvers.oracle import Solution

_BLOCK = 1024  # answers; one cold solve among so many costs little


class Answers:
    """Each block starts from a fresh solver, so a replayed one before it changes nothing."""

    def __init__(self, problem: Problem, journal: Journal, inputs: object) -> None:
        self._problem, self._journal, self._inputs = problem, journal, inputs
        self._calls = 0

    def solve(self, point: Array, features: Array) -> Solution:
        """The value and the subgradient."""
        block, place = divmod(self._calls, _BLOCK)
        self._calls += 1
        if not place:
            self._key = self._journal.key("answers", [self._inputs, block, point, features])
            known = self._key in self._journal
            self._kept = list(self._journal[self._key]) if known else []
            self._solver = None if known else SecondStage(self._problem)
        if self._solver is None:
            return Solution(float(self._kept[place][0]), self._kept[place][1:])
        solution = self._solver.solve(point, features, variables=False)
        if self._key:
            self._kept.append(np.append(solution.value, solution.subgradient))
            if place == _BLOCK - 1:
                self._journal[self._key] = self._kept
        return solution

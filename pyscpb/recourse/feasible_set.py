"""The first-stage set, which shrinks as feasibility cuts are found."""

from __future__ import annotations

import math

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.errors import SolverError
from pyscpb.problem import Problem
from pyscpb.projection.general import Empty, nearest_integer_point
from pyscpb.projection.select import Projection, projection_for
from pyscpb.recourse.diagnosis import no_decision
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.separation import Separator
from pyscpb.stage.stage import Stage

_MOST_ROUNDS = 2000  # of cuts in one task; more means that they have stopped moving the point


class FeasibleSet:
    def __init__(self, problem: Problem, cuts: FeasibilityCuts, deadline: Deadline = NEVER) -> None:
        self._problem, self._deadline, self._rounds = problem, deadline, 0
        self.separator = Separator(problem, deadline)
        self.cuts = cuts
        self.stage: Stage = cuts.on(problem.first)
        self._projection: Projection | None = None

    @property
    def projection(self) -> Projection:
        if self._projection is None:
            self._projection = projection_for(self.stage)
        return self._projection

    def project(self, point: Array, stepsize: float = 1.0) -> Array:
        """The nearest point of the set, whole numbers aside."""
        try:
            return self.projection(point)
        except Empty:
            raise self.empty() from None

    def nearest_decision(self, point: Array) -> Array:
        """A point of the set near `point`, with whole numbers where they are due."""
        if not len(self.stage.integers):
            return self.project(point)
        found = nearest_integer_point(self.stage, point, self._deadline)
        if found.value == math.inf:
            raise self.empty()
        return found.point[: len(point)]

    def exclude(self, point: Array, infeasible: Array) -> FeasibilityCuts:
        """Cut off a point, given rows of features at which it is infeasible."""
        self._rounds += 1
        if self._rounds > _MOST_ROUNDS:
            raise SolverError(
                f"{_MOST_ROUNDS:,} rounds of feasibility cuts did not settle on a decision. Add "
                "shortage variables with a penalty, so that the second stage is always feasible."
            )
        new = self.separator.cuts(point, np.atleast_2d(infeasible))
        self.cuts += new
        self.stage, self._projection = self.cuts.on(self._problem.first), None
        return new

    def empty(self) -> Exception:
        return no_decision(self._problem, self.cuts)

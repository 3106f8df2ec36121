"""The feasible set of the decision: the first stage, and the feasibility cuts found so far."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import SolverError
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.feasibility.diagnosis import no_decision
from pyscpb.recourse.feasibility.separation import Separator
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.projection.feasible_set import (
    Empty,
    Projection,
    nearest_integer_point,
    projection_for,
)

_MOST_ROUNDS = 2000  # of cuts in one task; more means that they have stopped moving the point


class FeasibleSet:
    """An outer approximation of the decisions at which every second stage is feasible.

    `stage` is the first stage, with the feasibility `cuts` found so far as further rows.
    """

    def __init__(self, problem: Problem, cuts: FeasibilityCuts, deadline: Deadline = NEVER) -> None:
        self._problem, self._deadline, self._rounds = problem, deadline, 0
        self.separator = Separator(problem, deadline)
        self.cuts = cuts
        self.stage: Stage = cuts.on(problem.first)
        self._projection: Projection | None = None

    @property
    def projection(self) -> Projection:
        if self._projection is None:
            self._projection = projection_for(self.stage, self._problem.tuning, self._deadline)
        return self._projection

    def contains(self, point: Array) -> bool:
        """Tell whether a point satisfies the rows, with its integers rounded."""
        return Check(self.stage).at(point).feasible

    def project(self, point: Array, stepsize: float = 1.0) -> Array:
        """The nearest point of the set, with integrality relaxed."""
        try:
            return self.projection(point)
        except Empty:
            raise self.empty() from None

    def nearest_decision(self, point: Array) -> Array:
        """A point of the set near `point`, that keeps the integer variables integral."""
        if not len(self.stage.integers):
            return self.project(point)
        found = nearest_integer_point(self.stage, point, self._deadline)
        if found.value == math.inf:
            raise self.empty()
        return found.point[: len(point)]

    def exclude(self, point: Array, infeasible: Array) -> FeasibilityCuts:
        """Add and return cuts that exclude a point, given the features of scenarios it fails in."""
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

    def repair(
        self, point: Array, infeasible_at: Callable[[Array], Array], integral: bool = False
    ) -> Array:
        """Cut off the point and move to the nearest one left, until no scenario is infeasible.

        `infeasible_at(point)` returns the features of the scenarios that the point fails in. With
        `integral`, the moves keep the integer variables integral. A feasible point is returned as
        the same object.
        """
        while len(infeasible := infeasible_at(point)):
            self.exclude(point, infeasible)
            point = self.nearest_decision(point) if integral else self.project(point)
        return point

    def empty(self) -> Exception:
        """Return the error that says why the set is empty."""
        return no_decision(self._problem, self.cuts, self._deadline)

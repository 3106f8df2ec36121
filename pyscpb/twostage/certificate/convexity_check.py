"""A numerical check of convexity, for models that no rule proves convex."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for
from pyscpb.twostage.saa.benders_cuts import BROKEN_CUT

_SCENARIOS = 6
_DISTANCES = np.geomspace(0.02, 30, 10)  # times the size of the decision


def cuts_hold(
    problem: Problem, deadline: Deadline, point: Array, cuts: FeasibilityCuts, seed: Seed
) -> bool:
    """Tell whether each cut lies below the values at points near and far from `point`.

    This tries the first stage's nonlinear rows, and the total cost in a few scenarios.
    """
    feasible_set, rng, first = (
        FeasibleSet(problem, cuts, deadline),
        generator(seed),
        Functions(problem.first),
    )
    steps = (
        (np.abs(point) + 1) * _DISTANCES[:, None] * rng.normal(size=(len(_DISTANCES), len(point)))
    )
    points = [point]
    for step in (*steps, *-steps):
        with suppress(Failure):
            points.append(feasible_set.project(point + step))
    activities = [first.rows(each) for each in points]
    for row in problem.first.nonlinear_rows:
        tangents = [(values[row], slopes[[row]].toarray()[0]) for values, slopes in activities]
        if not _below(points, tangents):
            return False
    oracle, costs = oracle_for(problem.second, deadline), [first.cost(each) for each in points]
    for features in problem.scenarios((*seed, 0), _SCENARIOS):
        tangents = [(math.nan, 0 * point)] * len(points)
        for place, (cost, slope) in enumerate(costs):
            with suppress(Failure):  # these points are ours, and may be far from any use
                if math.isfinite((found := oracle.solve(points[place], features)).value):
                    tangents[place] = cost + found.value, slope + found.subgradient
        if not _below(points, tangents):
            return False
    return True


def _below(points: list[Array], tangents: list[tuple[float, Array]]) -> bool:
    places, values = np.array(points), np.array([value for value, _ in tangents])
    for place, (value, slope) in zip(places, tangents, strict=True):
        rise = (places - place) @ slope
        size = 1 + abs(value) + np.abs(values) + np.abs(places - place) @ np.abs(slope)
        if (value + rise - values > BROKEN_CUT * size).any():
            return False
    return True

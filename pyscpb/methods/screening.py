"""Makes a decision feasible for scenarios that its search has not met."""

from __future__ import annotations

import math

from pyscpb.common.arrays import Array
from pyscpb.common.seeds import Purpose, Seed
from pyscpb.execution.context import Run
from pyscpb.execution.sizes import scenarios_in
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.statistics.sequential import MOST_CORNERS

_FEW_CORNERS = 8  # tried while nothing has been infeasible
_SCREENED = 4096  # scenarios; a decision that survives them fails in about one of as many


def secure(
    run: Run, feasible_set: FeasibleSet, point: Array, counters: Seed, budget: float
) -> tuple[Array, int]:
    """The point itself, or the nearest one that survives the scenarios that it did not.

    The corners of the support are always tried. Once something has been infeasible, a fresh sample
    is too, and that is counted.
    """
    problem, spent = run.problem, 0
    seed = run.seed(Purpose.SCREEN, *counters)
    scenario = problem.scenarios(seed, 1)[0]
    while True:
        most = MOST_CORNERS if len(feasible_set.cuts) else _FEW_CORNERS
        broken, complete = feasible_set.separator.probe(point, scenario, most)
        size = int(min(scenarios_in(problem, 1.0, 256), _SCREENED, (budget - spent) // 2))
        if len(feasible_set.cuts) and not (complete or len(broken)) and size > 0:
            features = problem.scenarios(seed, size)
            values = SecondStage(problem, run.deadline).solve_many(point, features).values
            broken, spent = features[values == math.inf], spent + size
        if not len(broken):
            return point, spent
        feasible_set.exclude(point, broken)
        point = feasible_set.nearest_decision(point)

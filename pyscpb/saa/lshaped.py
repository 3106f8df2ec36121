"""Solves a sample by cuts: first with whole numbers relaxed, then by branching."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.benders_cuts import BendersCuts, Spent
from pyscpb.saa.branch_and_cut import BranchAndCut
from pyscpb.saa.sample_average import Evaluation, SampleAverage
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.saa.trust_region import Ray, TrustRegion

_RELAXED = 1e-5  # relative; a relaxation is solved for its cuts and its bound, not for its point


def solve_by_lshaped(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    goal: StoppingRule,
    radius: float = 0.0,
    observe: Callable[[Evaluation], None] = lambda best: None,
) -> SAASolution:
    first, tree = feasible_set.stage, None
    model = BendersCuts(sample, feasible_set, goal.budget, observe)
    trust = TrustRegion(model, first.lower.base, first.upper.base, radius)

    def relaxed_slack(value: float) -> float:
        return max(goal.tolerance, value - goal.enough, _RELAXED * (1 + abs(value)))

    try:
        with suppress(Spent):
            whole = bool(len(first.integers))
            centre = trust.descend(model.begin(start), relaxed_slack if whole else goal.slack)
            if whole:
                tree = BranchAndCut(model, goal, trust.bound)
                tree.search(centre.point)
    except Ray as ray:
        return SAASolution(ray.args[0], -math.inf, -math.inf, feasible_set.cuts)
    best, bound = model.best, trust.bound if tree is None else tree.bound
    if best is None:
        return SAASolution(start, math.inf, bound, feasible_set.cuts)
    radius = min(trust.radius, float(np.abs(best.point - start).max()) / 4) or trust.radius
    return SAASolution(
        best.point, best.value, min(bound, best.value), feasible_set.cuts, radius, best.totals
    )

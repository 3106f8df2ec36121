"""Solves a sample by cuts: first with whole numbers relaxed, then by branching."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyscpb.arrays import Array
from pyscpb.feasibility.region import Region
from pyscpb.sampled.branching import Tree
from pyscpb.sampled.cut_model import CutModel, Spent
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.sample import Pass, Sample
from pyscpb.sampled.trust_region import Ray, TrustRegion

_RELAXED = 1e-5  # relative; a relaxation is solved for its cuts and its bound, not for its point


def fit_by_cuts(
    sample: Sample,
    region: Region,
    start: Array,
    goal: Goal,
    radius: float = 0.0,
    observe: Callable[[Pass], None] = lambda best: None,
) -> Fit:
    first, tree = region.stage, None
    model = CutModel(sample, region, goal.budget, observe)
    trust = TrustRegion(model, first.lower.base, first.upper.base, radius)

    def relaxed_slack(value: float) -> float:
        return max(goal.tolerance, value - goal.enough, _RELAXED * (1 + abs(value)))

    try:
        with suppress(Spent):
            whole = bool(len(first.integers))
            centre = trust.descend(model.begin(start), relaxed_slack if whole else goal.slack)
            if whole:
                tree = Tree(model, goal, trust.bound)
                tree.search(centre.point)
    except Ray as ray:
        return Fit(ray.args[0], -math.inf, -math.inf, region.cuts)
    best, bound = model.best, trust.bound if tree is None else tree.bound
    if best is None:
        return Fit(start, math.inf, bound, region.cuts)
    radius = min(trust.radius, float(np.abs(best.point - start).max()) / 4) or trust.radius
    return Fit(best.point, best.value, min(bound, best.value), region.cuts, radius, best.totals)

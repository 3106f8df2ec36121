"""The multi-cut L-shaped method (Van Slyke and Wets, 1969; Birge and Louveaux, 1988).

It is stabilised by a trust region. With integer variables it solves the relaxation, and branch and
cut goes on from the same master problem.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.benders_cuts import BendersCuts, Exhausted
from pyscpb.saa.branch_and_cut import BranchAndCut
from pyscpb.saa.sample_average import Observer, SampleAverage
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.saa.trust_region import Ray, TrustRegion

_RELAXED = 1e-5  # relative; a relaxation is solved for its cuts and its bound, not for its point


def solve_by_lshaped(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    radius: float = 0.0,
    observe: Observer = lambda best: None,
) -> SAASolution:
    """Solve from `start`, in a trust region of this radius, or of one to suit it if that is 0."""
    first = feasible_set.stage
    cuts = BendersCuts(sample, feasible_set, rule.budget, observe)
    trust = TrustRegion(cuts, first.lower.base, first.upper.base, radius)
    branching = None

    def relaxed_slack(value: float) -> float:
        return max(rule.tolerance, value - rule.enough, _RELAXED * (1 + abs(value)))

    try:
        with suppress(Exhausted):
            if len(first.integers):
                relaxed = trust.descend(cuts.begin(start), relaxed_slack)
                branching = BranchAndCut(cuts, rule, trust.bound)
                branching.search(relaxed.point)
            else:
                trust.descend(cuts.begin(start), rule.slack)
    except Ray as ray:
        return SAASolution(ray.args[0], -math.inf, -math.inf, feasible_set.cuts)

    best, bound = cuts.best, trust.bound if branching is None else branching.bound
    if best is None:
        return SAASolution(start, math.inf, bound, feasible_set.cuts)
    next_radius = min(trust.radius, float(np.abs(best.point - start).max()) / 4) or trust.radius
    bound = min(bound, best.value)
    return SAASolution(best.point, best.value, bound, feasible_set.cuts, next_radius, best.totals)

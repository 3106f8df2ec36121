"""The multi-cut L-shaped method (Van Slyke and Wets, 1969; Birge and Louveaux, 1988).

It is stabilised by a trust region. With integer variables it solves the relaxation, and branch and
cut goes on from the same master problem.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired, now
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.recourse.checking import is_doubtful
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.saa.benders_cuts import BendersCuts, Exhausted
from pyscpb.twostage.saa.branch_and_cut import BranchAndCut
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule
from pyscpb.twostage.saa.trust_region import Ray, TrustRegion

_RELAXED = 1e-5  # relative; a relaxation is solved for its cuts and its bound, not for its point
_LAST_BOUND = 0.1  # of the time so far, that the bound of a stopped solve may take
_AFTER_CTRL_C = 0.2  # seconds, the most that it may take then


def solve_by_lshaped(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    radius: float = 0.0,
    observe: Observer = unobserved,
    then: Callable[[BendersCuts, float], None] = lambda cuts, bound: None,
) -> SAASolution:
    """Solve an SAA problem by the L-shaped method, with branch and cut if it has integers.

    The trust region begins with this `radius`, or with one to suit `start` if that is 0. After
    branch and cut, `then` may go on from its cuts and its bound.
    """
    cuts = BendersCuts(sample, feasible_set, rule.budget, observe)
    return search_by_cuts(cuts, start, rule, radius, then)


def search_by_cuts(
    cuts: BendersCuts,
    start: Array,
    rule: StoppingRule,
    radius: float = 0.0,
    then: Callable[[BendersCuts, float], None] = lambda cuts, bound: None,
) -> SAASolution:
    """Run the L-shaped method with this source of cuts. See `solve_by_lshaped`."""
    sample, feasible_set = cuts.sample, cuts.feasible_set
    first, rule = feasible_set.stage, replace(rule, constant=sample.problem.constant)
    trust = TrustRegion(cuts, first.lower.base, first.upper.base, radius)
    branching, began = None, now()

    def relaxed_slack(value: float) -> float:
        least = relative_tolerance(_RELAXED, value, rule.constant)
        return max(rule.tolerance, value - rule.enough, least)

    def slack(value: float) -> float:
        return rule.slack(value, sample.spent)

    try:
        with suppress(Exhausted):
            if len(first.integers):
                relaxed = trust.descend(cuts.begin(start), relaxed_slack)
                if not rule.relaxed:
                    branching = BranchAndCut(cuts, rule, trust.bound)
                    branching.search(relaxed.point)
                    then(cuts, branching.bound)
            else:
                centre = trust.descend(cuts.begin(start), slack)
                is_short = centre.value - trust.bound > slack(centre.value)
                if is_short and sample.problem.risk and sample.spent >= rule.exact_budget:
                    # An extensive form would have to find every cut on the risk again.
                    trust.descend(centre, slack, near_enough=1)
    except (Expired, KeyboardInterrupt) as stop:
        if branching is not None:
            sample.raise_bound(branching.bound)
        elif sample.scenarios.exhaustive and hasattr(cuts, "master"):
            most = math.inf if isinstance(stop, Expired) else _AFTER_CTRL_C
            sample.raise_bound(trust.last_bound(Deadline(min(_LAST_BOUND * (now() - began), most))))
        raise
    except Failure:
        if cuts.best is None or not is_doubtful(sample.problem):
            raise
        # The master could not hold the cuts. With no bound, the extensive form takes over.
        return SAASolution(cuts.best.point, cuts.best.value, -math.inf, feasible_set.cuts)
    except Ray as ray:
        return SAASolution(ray.args[0], -math.inf, -math.inf, feasible_set.cuts)

    if sample.problem.risk is not None and branching is None and hasattr(cuts, "master"):
        trust.last_bound(sample.deadline)  # cuts on a smooth measure may stall just short of it
    best, bound = cuts.best, trust.bound if branching is None else branching.bound
    sample.raise_bound(bound if best is None else min(bound, best.value))
    if best is None:
        return SAASolution(start, math.inf, bound, feasible_set.cuts)
    next_radius = min(trust.radius, float(np.abs(best.point - start).max()) / 4) or trust.radius
    bound = min(bound, best.value)
    found = SAASolution(best.point, best.value, bound, feasible_set.cuts, next_radius, best.totals)
    if rule.wants_duals and not len(first.integers):
        with suppress(Failure):
            if math.isfinite(cuts.master.solve(first.lower.base, first.upper.base).value):
                return replace(found, duals=cuts.master.first_stage_duals(sample.problem.first))
    return found

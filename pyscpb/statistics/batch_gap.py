"""One replication of Mak, Morton and Wood's estimate of the optimality gap."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.common.records import storable
from pyscpb.common.seeds import Seed
from pyscpb.problem import Problem
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.saa.lshaped import solve_by_lshaped
from pyscpb.saa.sample_average import SampleAverage
from pyscpb.saa.select import solve_saa
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.saa.warm_start import solve_warm_started, suits_release

# A batch need not be solved well. It is enough that its gap is proved below this share of the
# target, or is known to within this share of the target or of itself.
_ENOUGH, _LOOSE = 0.55, 0.15
_MOST_PASSES = 1000  # after which the bound reached so far stands


@storable
@dataclass(frozen=True)
class Replication:
    """In expectation, `gap` is at least the true gap. `jump` is one scenario's largest share."""

    gap: float
    jump: float


def replicate(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    cuts: FeasibilityCuts,
    seeds: list[Seed],
    size: int,
    target: float,
    radius: float,
) -> list[Replication]:
    """A fresh batch for each seed. They share an oracle, and with it the bases that it knows."""
    oracle = SecondStage(problem, deadline)
    samples = (
        SampleAverage(problem, problem.scenarios(s, size), deadline, oracle=oracle) for s in seeds
    )
    return [
        _gap(sample, point, FeasibleSet(problem, cuts, deadline), target, radius)
        for sample in samples
    ]


def _gap(
    sample: SampleAverage, point: Array, feasible_set: FeasibleSet, target: float, radius: float
) -> Replication:
    """The point's cost minus a lower bound on the least cost, on the same scenarios."""
    ours = sample.at(point)
    if ours.value == math.inf:  # the gap is conditional on the scenarios that the point survives
        if np.isinf(ours.values).all():
            return Replication(math.inf, 0.0)
        sample.keep(np.isfinite(ours.values))
        ours = sample.at(point)
    enough = ours.value - _ENOUGH * target
    goal = StoppingRule(_LOOSE * target, enough, ours.value, _LOOSE, _MOST_PASSES * len(sample))
    fit = _quick_fit(sample, feasible_set, point, goal, radius)
    fit = fit or solve_saa(sample, feasible_set, point, goal, radius)
    if not math.isfinite(fit.bound):
        return Replication(math.inf, 0.0)
    theirs = fit.totals if len(fit.totals) else sample.at(fit.point).totals
    excess = (ours.totals - theirs)[np.isfinite(theirs)]
    jump = float(excess.max() - excess.mean()) if len(excess) else 0.0
    return Replication(max(ours.value - fit.bound, 0.0), jump)


def _quick_fit(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    point: Array,
    goal: StoppingRule,
    radius: float,
) -> SAASolution | None:
    """With no further pass: by borrowed cuts if those are enough, or else by pivots."""
    if not suits_release(sample, feasible_set):
        return None
    if sample.pool is not None:
        fit = solve_by_lshaped(sample, feasible_set, point, replace(goal, budget=0), radius)
        if fit.bound >= goal.enough:
            return fit
    return solve_warm_started(sample, feasible_set, point)

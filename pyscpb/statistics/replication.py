"""One replication of Mak, Morton and Wood's estimate of the optimality gap."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.arrays import Array
from pyscpb.deadline import Deadline
from pyscpb.feasibility.cuts import Cuts
from pyscpb.feasibility.region import Region
from pyscpb.problem import Problem
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.multicut import fit_by_cuts
from pyscpb.sampled.release import fit_by_release, suits_release
from pyscpb.sampled.sample import Sample
from pyscpb.sampled.solving import fit_sample
from pyscpb.seeds import Seed
from pyscpb.stored import storable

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
    cuts: Cuts,
    seeds: list[Seed],
    size: int,
    target: float,
    radius: float,
) -> list[Replication]:
    """A fresh batch for each seed. They share an oracle, and with it the bases that it knows."""
    oracle = SecondStage(problem, deadline)
    samples = (Sample(problem, problem.scenarios(s, size), deadline, oracle=oracle) for s in seeds)
    return [
        _gap(sample, point, Region(problem, cuts, deadline), target, radius) for sample in samples
    ]


def _gap(sample: Sample, point: Array, region: Region, target: float, radius: float) -> Replication:
    """The point's cost minus a lower bound on the least cost, on the same scenarios."""
    ours = sample.at(point)
    if ours.value == math.inf:  # the gap is conditional on the scenarios that the point survives
        if np.isinf(ours.values).all():
            return Replication(math.inf, 0.0)
        sample.keep(np.isfinite(ours.values))
        ours = sample.at(point)
    enough = ours.value - _ENOUGH * target
    goal = Goal(_LOOSE * target, enough, ours.value, _LOOSE, _MOST_PASSES * len(sample))
    fit = _quick_fit(sample, region, point, goal, radius)
    fit = fit or fit_sample(sample, region, point, goal, radius)
    if not math.isfinite(fit.bound):
        return Replication(math.inf, 0.0)
    theirs = fit.totals if len(fit.totals) else sample.at(fit.point).totals
    excess = (ours.totals - theirs)[np.isfinite(theirs)]
    jump = float(excess.max() - excess.mean()) if len(excess) else 0.0
    return Replication(max(ours.value - fit.bound, 0.0), jump)


def _quick_fit(
    sample: Sample, region: Region, point: Array, goal: Goal, radius: float
) -> Fit | None:
    """With no further pass: by borrowed cuts if those are enough, or else by pivots."""
    if not suits_release(sample, region):
        return None
    if sample.pool is not None:
        fit = fit_by_cuts(sample, region, point, replace(goal, budget=0), radius)
        if fit.bound >= goal.enough:
            return fit
    return fit_by_release(sample, region, point)

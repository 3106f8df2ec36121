"""The multiple replications procedure of Mak, Morton and Wood (1999) for the optimality gap.

A replication draws a fresh batch of scenarios, and subtracts a lower bound on the batch's optimum
from the decision's cost on that batch. The optimum of a batch is too low on average, so the mean of
these differences is at least the true gap.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyscpb.core.arrays import Array, balanced_above
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.records import storable
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.integer import has_large_trees
from pyscpb.recourse.second_stage import SecondStage, capabilities_of
from pyscpb.recourse.sizes import guard_scenarios, slice_size
from pyscpb.reformulation.problem import Problem
from pyscpb.statistics.gap_test import NOISE
from pyscpb.statistics.intervals import Summary, margin_of
from pyscpb.twostage.context import Context
from pyscpb.twostage.saa.routes import solve_saa
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal

BATCHES = 10
TREE_GAP = 0.05  # of the target, to which a large second stage with integers is solved
_EARLY = 2  # batches that come first, since they may already show that the target is missed
_UNSEEN = 2.0  # an event that n scenarios miss has a chance of about this many in n
_LEAST_JUMP = 0.25  # standard deviations of the cost; batches that agree prove no gap of 0
# A batch need not be solved well. It is enough that its gap is proved below the first share of the
# target, or is known to within the second share of the target or of itself.
_ENOUGH, _LOOSE = 0.55, 0.15
_MOST_ITERATIONS = 1000  # on a batch, after which its bound stands as it is


@dataclass(frozen=True)
class Test:
    """The settings of one test of a gap: batches of `size` are to prove the absolute `target`.

    Their solves begin in a trust region of this `radius`. If they are `relaxed`, they never branch.
    """

    size: int
    target: float
    radius: float = 0.0
    relaxed: bool = False


@storable
@dataclass(frozen=True)
class Replication:
    """The outcome of one batch.

    In expectation, `gap` is at least the true gap. `jump` is the most by which one scenario's
    difference in cost exceeds the batch's mean.
    """

    gap: float
    jump: float
    rival: Array | None = None  # the decision that did best on the batch


@dataclass(frozen=True)
class GapEstimate:
    """The gaps of independent batches of `size` scenarios each, and their largest jump."""

    size: int
    gaps: Array
    jump: float
    rival: Array | None = None  # the decision that did best on the first batch

    @property
    def mean(self) -> float:
        return float(self.gaps.mean())

    @property
    def complete(self) -> bool:
        """Tell whether all batches were run, and each has a finite gap."""
        return len(self.gaps) == BATCHES and self.mean < math.inf

    def bound(self, objective: Summary, alpha: float, constant: float = 0.0) -> float:
        """Return an upper bound on the gap that is wrong with a probability of at most `alpha`.

        The solvers' noise is a share of the objective without its `constant`.
        """
        if not self.complete:
            return math.inf
        count, jump = BATCHES * self.size, max(self.jump, _LEAST_JUMP * objective.spread)
        noise = relative_tolerance(NOISE, objective.mean, constant) - NOISE
        bound = self.mean + margin_of(self.gaps, jump, count, alpha) + noise
        return max(bound, _unseen_cost(objective) / count)


def estimate_gap(
    context: Context,
    point: Array,
    number: int,
    test: Test,
    give_up: bool,
) -> GapEstimate:
    """Run the replications of the run's test with this number.

    With `give_up`, batches that already miss the target end the estimate, which bounds nothing.
    Such a test belongs to a search, and leaves the last of a time limit to a smaller one.
    """
    late = context.run.deadline_at(context.problem.tuning.late_share)
    seeds = [context.seed(Purpose.CERTIFICATE, number, batch) for batch in range(BATCHES)]
    # Batches in one task share their solver's set-up and bases. The kernel has little to share.
    compiled = capabilities_of(context.problem).compiled
    together = 1 if compiled else max(slice_size(context.problem) // test.size, 1)
    starts = sorted({*range(0, _EARLY, together), *range(_EARLY, BATCHES, together)})
    tasks = [
        (point, context.incumbent.cuts, seeds[first:last], test, context.proposal)
        for first, last in pairwise([*starts, BATCHES])
    ]
    estimate = GapEstimate(test.size, np.zeros(0), 0.0)
    with closing(
        context.map(replicate, late if give_up else context.deadline, tasks)
    ) as replications:
        for found in replications:
            gaps = np.append(estimate.gaps, [each.gap for each in found])
            jump = max(estimate.jump, *(each.jump for each in found))
            rival = found[0].rival if estimate.rival is None else estimate.rival
            estimate = GapEstimate(test.size, gaps, jump, rival)
            phase = f"certificate, batch {len(gaps)} of {BATCHES}"
            context.monitor.show(context.incumbent.samples, phase)
            # The mean of a few batches scatters, so it must miss the target by more.
            hopeless = estimate.mean > test.target * (0.7 + 0.8 / len(gaps))
            if estimate.mean == math.inf or (give_up and hopeless):
                break
    return estimate


def replicate(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    cuts: FeasibilityCuts,
    seeds: list[Seed],
    test: Test,
    proposal: Proposal = TRUE_DISTRIBUTION,
) -> list[Replication]:
    """Run a replication for each seed. They share an oracle, and with it the bases it knows."""
    oracle, replications = SecondStage(problem, deadline), []
    for seed in seeds:
        batch = SampleAverage(
            problem, problem.sample(seed, test.size, proposal), deadline, oracle=oracle
        )
        feasible_set = FeasibleSet(problem, cuts, deadline)
        replications.append(_replication(batch, point, feasible_set, test))
    return replications


def _replication(
    batch: SampleAverage, point: Array, feasible_set: FeasibleSet, test: Test
) -> Replication:
    if has_large_trees(batch.problem):  # a cost that is too high only adds to the gap
        batch.tolerance = TREE_GAP * test.target
    ours = batch.at(point)
    if ours.value == math.inf:  # the gap is conditional on the scenarios that the point survives
        if np.isinf(ours.values).all():
            return Replication(math.inf, 0.0)
        batch.condition_on(np.isfinite(ours.values))
        ours = batch.at(point)
    rule = StoppingRule(
        tolerance=_LOOSE * test.target,
        enough=ours.value - _ENOUGH * test.target,
        reference=ours.value,
        share=_LOOSE,
        budget=_MOST_ITERATIONS * len(batch),
        relaxed=test.relaxed,
        patient=False,
    )
    best = solve_saa(batch, feasible_set, point, rule, test.radius)
    if not math.isfinite(best.bound):
        return Replication(math.inf, 0.0)
    theirs = best.totals if len(best.totals) else batch.at(best.point).totals
    known, jump = np.isfinite(theirs), 0.0
    if known.any():
        excess, ratios = (ours.totals - theirs)[known], batch.scenarios.ratios[known]
        jump = float((ratios * (excess - np.average(excess, weights=ratios))).max())
    # The batch was solved with weights that sum to 1. Times their mass, its costs are the plain
    # weighted means, which are unbiased at every decision, as the procedure needs.
    return Replication(batch.scenarios.mass * max(ours.value - best.bound, 0.0), jump, best.point)


def size_to_see(problem: Problem, objective: Summary, target: float) -> int:
    """Return the smallest batch at which an unseen event cannot account for all of the target."""
    scenarios = _unseen_cost(objective) / max(target, NOISE)
    # Past the guard's allowance, batches grow only as far as the search's own samples do.
    return balanced_above(min(scenarios, guard_scenarios(problem)) / BATCHES)


def _unseen_cost(objective: Summary) -> float:
    """Return n times what an event that n scenarios have missed could add to the gap.

    Its size is taken to be that of the largest outlier: one standard deviation, plus how far the
    costs lie beyond those of a normal sample.
    """
    normal = math.sqrt(2 * math.log(max(objective.samples, 1))) * objective.spread
    return _UNSEEN * (objective.spread + max(objective.largest_deviation - normal, 0.0))

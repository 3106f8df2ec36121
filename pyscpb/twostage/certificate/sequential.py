"""Sequential sampling: testing the gaps of a run's decisions with ever larger batches."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Expired
from pyscpb.core.errors import InfeasibleError
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.check import checked_gap
from pyscpb.recourse.feasibility.diagnosis import conflict
from pyscpb.recourse.sizes import largest_sample, scenarios_in
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.certificate.convexity_check import cuts_hold
from pyscpb.twostage.certificate.importance import seek_rare_events, size_for_each_event
from pyscpb.twostage.certificate.objective import (
    Assessment,
    assessment_of,
    fewest_scenarios,
    scenarios_to_sharpen,
)
from pyscpb.twostage.certificate.replications import (
    BATCHES,
    GapEstimate,
    Test,
    estimate_gap,
    size_to_see,
)
from pyscpb.twostage.context import Context
from pyscpb.twostage.saa.benders_cuts import NotConvex
from pyscpb.twostage.saa.exact import exact_lower_bound
from pyscpb.twostage.saa.routes import integer_sample, is_enumerable

TOO_OFTEN = 0.01  # a decision that is infeasible more often gets no gap, not even a conditional one
_MOST_SEARCHES = 6  # for rare events, after which none is made at the optimum of a batch
_WORTH_MORE = 0.8  # larger batches are tried while they cut the bound to this share


class SequentialSampling:
    """Estimates the objectives and bounds the gaps of one run's decisions.

    `latest` is the last assessment made, and `tightest` the one with the least bound on its gap.
    The run's `GapTest` shares the error probability among the tests.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._gap_test, self._estimates = context, context.gap_test, 0
        self.latest: Assessment | None = None
        self.tightest: Assessment | None = None
        base = context.base
        self.smallest_batch = scenarios_in(base, base.tuning.smallest_batch_seconds, 8)
        if len(base.first.integers):  # branching takes as long on a larger one
            fewest = 16 if base.has_integer_recourse else 32
            fewest = max(fewest, integer_sample(context.problem) // 4)
            self.smallest_batch = max(self.smallest_batch, fewest)

    def target(self, objective: Summary) -> float:
        """Return the absolute gap that ends the run."""
        return self._gap_test.target(objective)

    def is_certified(self, point: Array) -> bool:
        """Tell whether the latest assessment is of this point, and meets the target."""
        latest = self.latest_of(point)
        return latest is not None and self._gap_test.is_met(latest.objective, latest.bound)

    def latest_of(self, point: Array) -> Assessment | None:
        """Return the latest assessment if it is of this point."""
        latest = self.latest
        return latest if latest is not None and np.array_equal(latest.point, point) else None

    def assess(self, point: Array, samples: int = 0) -> Assessment:
        """Return the latest assessment if it is of this point, and otherwise make one."""
        return self.latest_of(point) or self.estimate_objective(point, samples)

    def estimate_objective(self, point: Array, samples: int = 0) -> Assessment:
        """Estimate the objective on at least `samples` scenarios."""
        context = self._context
        seek_rare_events(context, point)
        samples = max(samples, fewest_scenarios(context))
        self._estimates += 1
        seed = context.seed(Purpose.OBJECTIVE, self._estimates)
        self.latest = assessment_of(context, point, seed, samples)
        return self.latest

    def adopt(self, assessment: Assessment) -> None:
        """Make an estimate from outside the run's steps the latest."""
        self.latest = assessment
        self._context.report("objective", assessment.objective.mean)

    def least_batch(self, objective: Summary) -> int:
        """Return the smallest batch with which a test can meet the target."""
        seen = size_to_see(self._context.base, objective, self.target(objective))
        each_event = size_for_each_event(self._context.base, self._context.proposal, 1)
        return max(self.smallest_batch, seen, each_event)

    def test_gap(self, point: Array, test: Test, give_up: bool = False) -> GapEstimate:
        """Test a point's gap once by multiple replications. If all batches run, it gets a bound.

        With `give_up`, the test ends as soon as its batches miss the target.
        """
        context = self._context
        self._check_convexity(point)
        seek_rare_events(context, point)
        if context.options.time_limit is not None:  # the test may use up the time
            self.assess(point)
        alpha = self._gap_test.begin()
        estimate = estimate_gap(context, point, self._gap_test.tests, test, give_up)
        if estimate.complete:
            latest = self._sharpened(self.assess(point, _objective_samples(test.size)))
            if latest.objective.infeasible <= TOO_OFTEN and latest.objective.margin < math.inf:
                bound = estimate.bound(latest.objective, alpha, context.problem.constant)
                self._accept(latest, bound)
        return estimate

    def bound_gap(
        self,
        point: Array,
        size: int = 0,
        largest: int = 0,
        radius: float = 0.0,
        persist: bool = False,
    ) -> None:
        """Test one point with ever larger batches, until the target is met or they stop helping.

        They grow from `size` to `largest`, and their solves begin in a trust region of this
        `radius`. With `persist`, they grow until the deadline or as far as memory allows.
        """
        base, size = self._context.base, max(size, self.smallest_batch)
        latest = self.assess(point, _objective_samples(size))
        # A mean that leaves scenarios out says nothing about an optimum that keeps them.
        if latest.objective.infeasible > (0 if is_enumerable(base) else TOO_OFTEN):
            return
        if is_enumerable(base):
            self._check_convexity(point)
            self._accept(latest, self._gap_to(latest, exact_lower_bound(self._context, point)))
            return
        usual = scenarios_in(base, base.tuning.largest_batch_seconds, least=64)
        largest = largest or (power_below(largest_sample(base)) if persist else usual)
        largest = max(largest, size, self.least_batch(latest.objective))
        while not self.is_certified(point):
            before = self.assess(point).bound
            estimate = self.test_gap(point, Test(size, self.target(latest.objective), radius))
            if not self.is_certified(point) and self._rival_is_reckless(estimate):
                size = max(size, self.least_batch(latest.objective))
                continue
            stalled = _WORTH_MORE * before < self.assess(point).bound < math.inf
            if size >= largest or (stalled and not persist):
                return
            size = min(4 * size, largest)

    def record_optimum(self, point: Array, bound: float) -> Assessment:
        """Assess a point on all scenarios, given a lower bound on the optimum over them."""
        self._check_convexity(point)
        count = self._context.base.sampler.scenario_count or 0
        found = self.estimate_objective(point, count)
        self._accept(found, self._gap_to(found, bound))
        return found

    def take_proved_bound(self, point: Array) -> None:
        """Give an assessed point its gap to the bound that a stopped solve has left."""
        latest = self.latest_of(point)
        if latest is not None and (gap := self._gap_test.gap_to_bound(latest.objective)) < math.inf:
            self._accept(latest, gap)

    def return_to_tightest(self) -> None:
        """Make the decision with the tightest bound the incumbent, if any has a bound."""
        if self.tightest is not None:
            self.latest = self.tightest
            self._context.incumbent.move_to(self.tightest.point)

    def withdraw_bounds(self) -> None:
        """Forget every assessment and bound, as when the model proves not to be convex."""
        self.latest = self.tightest = None
        self._gap_test.lower_bound = -math.inf

    def _sharpened(self, assessment: Assessment) -> Assessment:
        """Estimate again on more scenarios if the interval is wide, and there is time."""
        samples = scenarios_to_sharpen(self._context, assessment.objective)
        if samples and assessment.bound == math.inf:
            with suppress(Expired):
                return self.estimate_objective(assessment.point, samples)
        return assessment

    def _rival_is_reckless(self, estimate: GapEstimate) -> bool:
        """Tell whether the optimum of a batch meets rare events that the batches lacked.

        A decision that is safe from a rare event seems wasteful on such batches.
        """
        context = self._context
        if estimate.rival is None or context.rare_events.searches >= _MOST_SEARCHES:
            return False
        return seek_rare_events(context, estimate.rival)

    def _gap_to(self, assessment: Assessment, bound: float) -> float:
        return checked_gap(assessment.objective.mean, bound, self._context.problem.constant)

    def _accept(self, assessment: Assessment, bound: float) -> None:
        self.latest = latest = replace(assessment, bound=min(bound, assessment.bound))
        if latest.bound < (math.inf if self.tightest is None else self.tightest.bound):
            self.tightest = latest
        self._context.report_gap(latest.objective, latest.bound)

    def _check_convexity(self, point: Array) -> None:
        context = self._context
        if context.problem.unproved:
            arguments = [(point, context.incumbent.cuts, context.seed(Purpose.GEOMETRY))]
            if not all(context.map(cuts_hold, context.deadline, arguments)):
                raise NotConvex


def check_feasible(context: Context, found: Assessment) -> None:
    """Refuse a given decision that is infeasible too often to have a gap."""
    share = found.objective.infeasible
    if share > (0 if found.objective.exhaustive else TOO_OFTEN):
        decision, deadline = context.decision(found.point), context.run.overtime
        raise InfeasibleError(
            f"The decision is infeasible in {100 * share:.3g}% of scenarios, so it has no gap: "
            f"{conflict(context.base, decision, found.infeasible[0], deadline)}."
        )


def _objective_samples(batch: int) -> int:
    """Give the objective's interval about a third as many scenarios as the test of the gap."""
    return power_below(BATCHES * batch / 3)

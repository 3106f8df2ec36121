"""The rounds of a solve by SDDP. Each doubles the training, and tests the gap if that may pass.

Write T for the gap that is asked for, G for the certified gap, and S for the *shortfall*: how far
the cuts fall short along a path. It estimates the policy's gap on the training's own sample.

- The gap is tested once a round raises the bound by at most T, and S <= 1.5 T. A test that needs no
  sampled trees is cheaper, and S <= 3 T will do. So will a gain of T / 10 after 16 paths for each
  state, since on a long horizon S counts an error again in every stage that it is passed back to.
- A round ends as soon as its cuts lift the bound to within T of a policy that has been tested.
- The first cuts of a warm start are tested at once, as are those that span a single state.
- The sample of the distributions, and any lattice, is doubled once S <= 0.4 G, since the rest of G
  is its fault.
- A tree that can be listed gets cuts on all of its paths where G stays, or under nested risk.
- The run gives up after three tests in which G stays, where no more training can help.
"""

from __future__ import annotations

import math
from contextlib import suppress

from pyscpb.core.deadline import Deadline, Expired
from pyscpb.multistage.certificate import Certificate
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.samples import LARGEST_SIZE
from pyscpb.multistage.training import Training
from pyscpb.multistage.tree import is_listable
from pyscpb.multistage.trial_points import on_all_paths
from pyscpb.results.record import Status

_FIRST_PATHS = 16
_TESTED_WITHIN, _RESAMPLED_WITHIN = 1.5, 0.4  # the shares of T and G in those rules
_STALLED = 0.1  # of T
_SAMPLE_SHARE = 0.25  # of G; large samples whose margin is wider are made four times as large
_FLAT = 1e-4  # of the bound; a round that gains less ends a run that asks for no gap
_MOST_FUTILE_ROUNDS, _MOST_REPAIRS, _REPAIRED_AT_ONCE = 3, 6, 64
# Shares of a time limit for the rounds, with and without sampled trees to come after them.
_WITH_TREES, _WITHOUT_TREES = 0.4, 0.75
_WITHOUT_TREES_WORK = 4  # times the default budget, where the training does the trees' work too
_FIRST_PASS = 0.9  # of a time limit, until which the first backward pass may go on
_UNITS_SHARE = 0.2  # of the time that is left, for the simulation of the units' policy
_SHARPENINGS = 3  # of that simulation, which gains more than joint cuts do
_LEFT_OVER = 0.05  # of a time limit; with more than this left, there are more rounds
_EARLY_SEARCH = 0.02  # of the default budget, after which rare events are sought without a test
_SWEEPS_OF_ALL_PATHS = 8  # at the most, one after another
_MOST_RESTARTS = 6  # for rare events; later ones are taken in as the samples grow
_ROUNDING = 1e-9  # relative


class Rounds:
    """Trains by SDDP in rounds, until the certificate meets the gap or more would not help."""

    def __init__(
        self, context: MultistageContext, training: Training, certificate: Certificate
    ) -> None:
        self._context, self._training, self._certificate = context, training, certificate
        options, graph = context.run.options, context.graph
        usual = graph.problem.tuning.training_work / graph.size
        work = usual * (1 if training.needs_trees or training.is_exact else _WITHOUT_TREES_WORK)
        self._budget = options.max_samples or (work if options.time_limit is None else math.inf)
        self._has_tried_units = False
        self._early_search = _EARLY_SEARCH * usual
        self._futile, self._repairs, self._restarts, self._narrowest = 0, 0, 0, math.inf

    @property
    def _needs_trees(self) -> bool:
        return self._context.certifies and self._training.needs_trees

    @property
    def _is_bound_estimated(self) -> bool:
        return self._context.certifies and not self._training.is_exact

    def run(self) -> Status:
        """Run rounds until one gives a status, and return it.

        Under a time limit they raise `Expired` early, and leave the rest of the time to `wind_up`.
        """
        deadline = self._context.run.deadline_at(1.0)
        status = self._rounds(deadline)
        if status != "gap_reached":
            self._finish(deadline)
        while status == "sample_limit" and self._repair(deadline):  # a policy that fails is no use
            self._finish(deadline)
        return status

    def wind_up(self, deadline: Deadline, goes_on: bool) -> None:
        """Value and bound the last policy. If the run `goes_on`, any time left buys more rounds."""
        certificate, limit = self._certificate, self._context.run.options.time_limit or 0.0
        self._finish(deadline, goes_on)
        while goes_on and not certificate.is_met and deadline.remaining > _LEFT_OVER * limit:
            certificate.keep(certificate.latest)
            with suppress(Expired):
                self._rounds(deadline)
                goes_on = False  # more rounds would not help
            self._finish(deadline)

    def _rounds(self, deadline: Deadline) -> Status:
        """Run rounds for a share of the time that is left."""
        share = _WITH_TREES if self._needs_trees else _WITHOUT_TREES
        rounds, status = Deadline(share * deadline.remaining), None
        while status is None:
            status = self._round(rounds)
        return status

    def _round(self, deadline: Deadline) -> Status | None:
        """Double the training, and test the gap if that may pass. A status ends the run."""
        certificate, training = self._certificate, self._training
        first_pass = self._context.run.deadline_at(_FIRST_PASS)
        if self._units_meet_the_gap(first_pass):
            return "gap_reached"
        before = training.method.bound
        is_ready = training.has_head_start and self._context.certifies
        training.has_head_start = False
        if not is_ready:
            paths = training.paths + max(training.recent_paths, _FIRST_PATHS)
            training.run(paths, self._budget, deadline, certificate.enough, first_pass)
            if certificate.is_met:
                return "gap_reached"
        training.decide(deadline)
        if training.solves >= self._budget:
            return "sample_limit"
        gain = training.method.bound - before
        is_tested = is_ready or self._is_worth_a_test(gain)
        is_overdue = certificate.events is None and training.solves > self._early_search
        if (is_tested or is_overdue) and self._overlooked_rare_events(deadline):
            return None
        # The cuts relax any integers, so more of them may well give a worse policy.
        if len(self._context.graph.whole.integers) and (is_tested or certificate.is_worth_keeping):
            certificate.assess(deadline)
            certificate.keep(certificate.latest)
        if not is_tested:
            training.refine_planes(certificate.target, deadline)
            return None
        if self._context.risk:
            self._cut_on_all_paths(deadline)
        certificate.assess(deadline, is_a_test=True)
        assert certificate.latest is not None
        if certificate.latest.costs.failures:
            return None if self._repair(deadline) else "finished"
        return self._test(gain, deadline) if self._context.certifies else "finished"

    def _units_meet_the_gap(self, deadline: Deadline) -> bool:
        """Begin the training. If the model has units, value and bound their policy as it is."""
        certificate, training = self._certificate, self._training
        training.begin(deadline)
        if training.decomposition is None or not self._context.certifies or self._has_tried_units:
            return False
        self._has_tried_units = True
        training.decide(deadline)
        self._overlooked_rare_events(deadline)
        certificate.assess(deadline, _UNITS_SHARE * deadline.remaining)
        certificate.keep(certificate.latest)
        certificate.raise_bound_by_units(deadline)
        for _ in range(_SHARPENINGS):
            certificate.sharpen(deadline)
        certificate.keep(certificate.latest)
        return certificate.is_met

    def _repair(self, deadline: Deadline) -> bool:
        """Cut off the states at which the newest policy has failed. Tell whether that was done."""
        latest = self._certificate.latest
        if latest is None or not latest.costs.failures or self._repairs >= _MOST_REPAIRS:
            return False
        self._repairs, failures = self._repairs + 1, latest.costs.failures
        self._training.repair(failures[:: 1 + len(failures) // _REPAIRED_AT_ONCE], deadline)
        return True

    def _test(self, gain: float, deadline: Deadline) -> Status | None:
        """Bound the gap of the policy just valued. If it is too wide, refine the sample."""
        certificate, training = self._certificate, self._training
        assert certificate.latest is not None and certificate.latest.tested is not None
        cost, target = certificate.latest.tested, certificate.target
        excess = cost.mean - training.method.bound
        if excess > target and training.keep_integers():
            return None
        may_pass = excess + cost.margin <= target or training.shortfall <= target / 2
        may_pass |= not training.needs_trees and excess <= target
        may_pass |= training.needs_hindsight
        if may_pass and not training.is_exact:
            certificate.raise_bound(deadline)
        if may_pass and (training.needs_trees or training.shortfall <= 2 * target):
            certificate.sharpen(deadline, is_a_test=True)
        if certificate.is_met:
            return "gap_reached"
        if (
            certificate.events is not None
            and certificate.events.unfinished
            and certificate.gap <= target
        ):
            return "finished"
        gap = certificate.gap if may_pass else excess
        is_trained = training.shortfall <= _RESAMPLED_WITHIN * gap
        if self._is_futile(gain, is_trained) or (
            certificate.is_unbounded_in_hindsight and training.shortfall <= target
        ):
            return "finished"
        if self._futile:
            self._cut_on_all_paths(deadline)
        if training.has_large_samples:
            training.refine_planes(target, deadline)
        if training.has_large_samples and training.grid is None and not training.needs_hindsight:
            is_rough = certificate.sampling_margin > _SAMPLE_SHARE * gap
            if is_rough and training.size < LARGEST_SIZE // 8:
                training.resample(4 * training.size, deadline)
                certificate.sampling_margin = 0.0
        elif is_trained and training.can_be_refined:
            training.resample(2 * training.size, deadline)
        return None

    def _cut_on_all_paths(self, deadline: Deadline) -> None:
        """On a tree that can be listed, make cuts wherever the policy goes, until they settle.

        Drawn paths may miss a rare branch, which under nested risk may count as much as any. And
        among equal decisions, the training may take another than the policy does.
        """
        training, graph = self._training, self._context.graph
        if not training.is_exact or not is_listable(graph) or len(graph.whole.integers):
            return
        method, slight = training.method, _FLAT * self._certificate.scale
        for _ in range(_SWEEPS_OF_ALL_PATHS):
            method.deadline, before = deadline, method.rise
            method.sweep(on_all_paths(graph, training.policy(), deadline))
            if method.rise - before <= slight or training.solves >= self._budget:
                return

    def _overlooked_rare_events(self, deadline: Deadline, seconds: float = math.inf) -> bool:
        """Seek rare events, unless every path is valued. Tell whether the training lacked one."""
        if self._certificate.lists_all_paths(seconds) and self._training.is_exact:
            return False
        overlooked = self._certificate.seek_rare_events(deadline)
        self._restarts += overlooked
        return overlooked and self._restarts <= _MOST_RESTARTS

    def _is_worth_a_test(self, gain: float) -> bool:
        certificate, training, gap = (
            self._certificate,
            self._training,
            self._context.run.options.gap,
        )
        if not self._context.certifies:
            flat = (_FLAT if gap is None else gap / 10) * certificate.scale + _ROUNDING
            return gain <= flat and training.shortfall <= 10 * flat
        within = _TESTED_WITHIN * (1 if self._needs_trees else 2)
        is_near = training.shortfall <= within * certificate.target
        has_spread = training.paths >= _FIRST_PATHS * self._context.graph.most_states
        if not self._needs_trees and has_spread and gain <= _STALLED * certificate.target:
            is_near |= certificate.latest is None or certificate.is_worth_keeping
        return gain <= certificate.target and (is_near or training.method.has_feasibility_cuts)

    def _is_futile(self, gain: float, is_trained: bool) -> bool:
        """Tell whether the gap has stalled. No training removes what integers or rounding leave."""
        certificate, has_integers = self._certificate, len(self._context.graph.whole.integers) > 0
        is_stuck = gain <= _ROUNDING * certificate.scale and self._training.is_exact
        is_stuck |= is_trained and (
            has_integers or self._training.needs_hindsight or self._training.grid is not None
        )
        self._futile = (
            self._futile + 1 if is_stuck and certificate.gap > 0.95 * self._narrowest else 0
        )
        self._narrowest = min(self._narrowest, certificate.gap)
        return self._futile >= _MOST_FUTILE_ROUNDS

    def _finish(self, deadline: Deadline, with_bound: bool = True) -> None:
        """Value the last policy and bound its gap, as well as the time that is left allows."""
        certificate, training = self._certificate, self._training
        with_bound &= self._is_bound_estimated and math.isfinite(training.method.bound)
        with_trees = with_bound and self._needs_trees
        share = 0.25 if with_trees else 0.8  # of the time, for the simulation
        training.decide(deadline)
        with suppress(Expired):
            self._overlooked_rare_events(
                Deadline(0.3 * deadline.remaining), share * deadline.remaining
            )
        if with_bound and not with_trees:
            with suppress(Expired):
                certificate.raise_bound(Deadline(0.5 * deadline.remaining))
        with suppress(Expired):
            certificate.assess(deadline, share * deadline.remaining)
        if certificate.best is None or certificate.best.costs.failures or certificate.is_met:
            return
        if with_trees:
            with suppress(Expired):
                seconds = deadline.remaining
                certificate.raise_bound(Deadline(0.97 * seconds), 0.85 * seconds)
                certificate.sharpen(Deadline(0.9 * deadline.remaining))

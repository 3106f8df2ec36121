"""The rounds of a solve by SDDP. Each doubles the training, and tests the gap if that may pass."""

from __future__ import annotations

import math
from contextlib import suppress

from pyscpb.core.deadline import Deadline, Expired
from pyscpb.multistage.certificate import Certificate
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.training import LARGEST_SIZE, Training
from pyscpb.results.record import Status

_FIRST_PATHS = 16
_NEAR = 1.5  # times the target; while the cuts fall short by more, no test of the gap can pass
_SETTLED = 0.4  # of the gap; if they fall short by less, the sample of the laws is too small
_FLAT = 1e-4  # of the bound; a round that gains less ends a run that asks for no gap
_MOST_FUTILE_ROUNDS, _MOST_REPAIRS, _REPAIRED_AT_ONCE = 3, 6, 64
# Shares of a time limit for the rounds, with and without sampled trees to come after them.
_WITH_TREES, _WITHOUT_TREES = 0.4, 0.85
_ROUNDING = 1e-9  # relative


class Rounds:
    """Trains by SDDP in rounds, until the certificate meets the gap or more would not help."""

    def __init__(
        self, context: MultistageContext, training: Training, certificate: Certificate
    ) -> None:
        self._context, self._training, self._certificate = context, training, certificate
        options, graph = context.run.options, context.graph
        usual = graph.problem.tuning.training_work / graph.size
        self._budget = options.max_samples or (usual if options.time_limit is None else math.inf)
        self._futile, self._repairs, self._narrowest = 0, 0, math.inf

    @property
    def _needs_trees(self) -> bool:
        return self._context.certifies and not self._training.is_exact

    def run(self) -> Status:
        """Run the rounds. Under a time limit they expire early, and leave the rest to `finish`."""
        deadline = self._context.run.deadline_at(1.0)
        share = _WITH_TREES if self._needs_trees else _WITHOUT_TREES
        rounds, status = Deadline(share * deadline.remaining), None
        while status is None:
            status = self._round(rounds)
        if status != "gap_reached":
            self.finish(deadline, with_trees=True)
        return status

    def _round(self, deadline: Deadline) -> Status | None:
        certificate, training, before = (
            self._certificate,
            self._training,
            self._training.method.bound,
        )
        training.run(max(2 * training.paths, _FIRST_PATHS), self._budget, deadline)
        if training.solves >= self._budget:
            return "sample_limit"
        gain = training.method.bound - before
        if not self._is_worth_a_test(gain):
            return None
        certificate.assess(deadline)
        assert certificate.latest is not None
        if failures := certificate.latest.costs.failures:
            self._repairs += 1
            if self._repairs > _MOST_REPAIRS:
                return "finished"
            training.repair(failures[:: 1 + len(failures) // _REPAIRED_AT_ONCE], deadline)
            return None
        if not self._context.certifies:
            return "finished"
        objective, target = (
            certificate.latest.tested or certificate.latest.objective,
            certificate.target,
        )
        apart = objective.mean - training.method.bound
        may_pass = apart + objective.margin <= target or training.shortfall <= target / 2
        if may_pass and not training.is_exact:
            certificate.raise_bound(deadline)
            certificate.sharpen(deadline)
        if certificate.is_met:
            return "gap_reached"
        is_settled = training.shortfall <= _SETTLED * (certificate.gap if may_pass else apart)
        if self._is_futile(gain, is_settled):
            return "finished"
        if is_settled and not training.is_exact and training.size < LARGEST_SIZE:
            training.resample(2 * training.size, deadline)
        return None

    def _is_worth_a_test(self, gain: float) -> bool:
        certificate, training, gap = (
            self._certificate,
            self._training,
            self._context.run.options.gap,
        )
        if not self._context.certifies:
            flat = (_FLAT if gap is None else gap / 10) * certificate.scale + _ROUNDING
            return gain <= flat and training.shortfall <= 10 * flat
        is_near = training.shortfall <= _NEAR * certificate.target
        return gain <= certificate.target and (is_near or training.method.has_feasibility_cuts)

    def _is_futile(self, gain: float, is_settled: bool) -> bool:
        """Neither what whole numbers cost nor what rounding leaves can be trained away."""
        certificate, has_integers = self._certificate, len(self._context.graph.whole.integers) > 0
        is_stuck = gain <= _ROUNDING * certificate.scale and self._training.is_exact
        is_stuck |= is_settled and has_integers
        self._futile = (
            self._futile + 1 if is_stuck and certificate.gap > 0.95 * self._narrowest else 0
        )
        self._narrowest = min(self._narrowest, certificate.gap)
        return self._futile >= _MOST_FUTILE_ROUNDS

    def finish(self, deadline: Deadline, with_trees: bool) -> None:
        """Assess the last policy and bound its gap, as well as the time that is left allows."""
        certificate, with_trees = self._certificate, with_trees and self._needs_trees
        with suppress(Expired):
            certificate.assess(deadline, (0.25 if with_trees else 0.7) * deadline.remaining)
        if certificate.latest is None:
            certificate.assess_quickly()
        assert certificate.latest is not None
        is_of_use = (
            math.isfinite(self._training.method.bound) and not certificate.latest.costs.failures
        )
        if with_trees and is_of_use and not certificate.is_met:
            with suppress(Expired):
                certificate.raise_bound(
                    Deadline(0.97 * deadline.remaining), 0.85 * deadline.remaining
                )
                certificate.sharpen(Deadline(0.9 * deadline.remaining))

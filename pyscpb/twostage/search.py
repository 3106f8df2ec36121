"""The search of a two-stage program by a `Method`: its start, its certificate and its end."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import listed, warn
from pyscpb.recourse.feasibility.uncovered_tail import follows_the_draws
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.runtime.run import Answer
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.certificate.quick_estimate import QuickEstimate
from pyscpb.twostage.certificate.replications import Test
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.methods.method import Method
from pyscpb.twostage.outcome import TwoStageSearch
from pyscpb.twostage.saa.benders_cuts import NotConvex
from pyscpb.twostage.saa.exact import raise_bound_quickly
from pyscpb.twostage.saa.routes import is_enumerable, probed
from pyscpb.twostage.shadow_prices import shadow_prices

_LOOSE_TARGET = 0.01  # of the objective
_FEW = 16  # scenarios in a batch, however short the time limit
_FIRST_ESTIMATES = 2  # quick ones, which stand in if there is no time for the usual one


class MethodSearch(TwoStageSearch):
    """Lets a method search from a start, and certifies the decision that it ends with.

    The method's `name` and `settings` go into the result.
    """

    def __init__(
        self,
        context: Context,
        find_start: Callable[[Context], Array],
        method: Method,
        name: str,
        settings: dict[str, Any],
    ) -> None:
        super().__init__(context, name, settings)
        self.sequential, self._incumbent = SequentialSampling(context), context.incumbent
        self._find_start, self._searcher = find_start, method
        self._start: Array | None = None
        self._quick: dict[bytes, QuickEstimate] = {}

    def search(self) -> Status:
        try:
            self._begin(self._find_start(self.context))
            return self._search(self._searcher)
        except NotConvex:
            self._give_up_the_certificate()
            return "finished"

    def wind_up(self, status: Status, deadline: Deadline) -> None:
        self._keep_saved_decision()
        self.make_feasible()
        if self.sequential.tightest is None:
            self._value_quickly()
        if status == "interrupted":
            self.sequential.return_to_tightest()
            if self.context.options.certifies:
                raise_bound_quickly(self.context, self._incumbent.point, deadline)
            return
        try:
            with suppress(Expired):
                self._use_remaining_time()
            self.sequential.return_to_tightest()
        except NotConvex:
            self._give_up_the_certificate()

    def answer(self, status: Status) -> Answer:
        sequential, incumbent = self.sequential, self._incumbent
        is_moved = self.make_feasible()  # then no bound holds for the decision
        if sequential.latest_of(incumbent.point) is None:
            sequential.adopt(self._quick_estimate(incumbent.point).improve())
        if status in ("time_limit", "interrupted") and not is_moved:
            sequential.take_proved_bound(incumbent.point)
        return self.answer_from(sequential.assess(incumbent.point), status)

    def described(self, result: Result) -> Result:
        duals = np.zeros(0)
        # A search may end at its start, as when a bound holds the decision there.
        incumbent, is_stopped = self._incumbent, result.status == "time_limit"
        is_solved = incumbent.searched or incumbent.duals_at(incumbent.point) is not None
        has_duals = self._searcher.has_duals and (is_solved or not is_stopped)
        if result.status == "optimal" or (has_duals and result.status != "interrupted"):
            try:
                duals = shadow_prices(self.context, self._incumbent.point)
            except KeyboardInterrupt:
                self.context.run.overtime.expire()
        return self.described_with(result, duals)

    def _begin(self, start: Array) -> None:
        self._start = start
        self._incumbent.move_to(start, searched=self.context.journal.origin is not None)
        self.context = self.context.starting_near(start)
        try:
            problem = probed(self.context.problem, self.context.search_deadline)
            self.context = replace(self.context, problem=problem)
        finally:
            self.sequential = SequentialSampling(self.context)

    def _search(self, method: Method) -> Status:
        status = method.search(self.context, self.sequential, self._incumbent.point)
        if self.context.options.certifies and status != "optimal" and self._can_have_a_gap():
            method.bound_gap(self.context, self.sequential)
        self.sequential.assess(self._incumbent.point)
        return status

    def _can_have_a_gap(self) -> bool:
        context, incumbent = self.context, self._incumbent
        return not follows_the_draws(
            context.base, incumbent.point, incumbent.cuts, context.deadline
        )

    def _keep_saved_decision(self) -> None:
        """Go back to the checkpoint's decision, if the run was stopped before it got as far."""
        saved = self.context.journal.origin
        if (
            saved is not None
            and self._start is not None
            and self._incumbent.samples < saved.samples
        ):
            self._incumbent.move_to(self._start)

    def _quick_estimate(self, point: Array) -> QuickEstimate:
        return self._quick.setdefault(point.tobytes(), QuickEstimate(self.context, point))

    def _value_quickly(self) -> None:
        """Value the incumbent on a few scenarios, and return to the start if it is surely better.

        With integer recourse, the incumbent may be whatever a stopped branch and bound had found.
        """
        incumbent, start = self._incumbent, self._start
        if self.sequential.latest_of(incumbent.point) is not None:
            return
        ours = self._quick_estimate(incumbent.point).improve(_FIRST_ESTIMATES)
        if self.context.base.has_integer_recourse and start is not None and incumbent.searched:
            theirs = self._quick_estimate(start).improve(_FIRST_ESTIMATES)
            if _is_surely_better(theirs.objective, ours.objective):
                incumbent.move_to(start, searched=False)
        if (estimate := self._quick_estimate(incumbent.point)).is_exact:
            self.sequential.adopt(estimate.best)

    def _use_remaining_time(self) -> None:
        self.context.deadline.check()
        sequential, point = self.sequential, self._incumbent.point
        objective = sequential.assess(point).objective
        if not self.context.options.certifies or not self._can_have_a_gap():
            return
        if is_enumerable(self.context.base):
            raise_bound_quickly(self.context, point, self.context.deadline)
            sequential.take_proved_bound(point)
        elif len(self.context.base.integer_columns):  # the relaxation's bound comes first
            target = max(sequential.target(objective), _LOOSE_TARGET * objective.scale)
            size = max(power_below(sequential.smallest_batch * min(self.context.pace, 1.0)), _FEW)
            sequential.test_gap(point, Test(size, target, relaxed=True))
        if not sequential.is_certified(point):
            sequential.bound_gap(point, persist=True)

    def _give_up_the_certificate(self) -> None:
        note = (
            "The model is not convex: a value lies below another point's cut. Look at "
            f"{listed(list(self.context.problem.unproved))}. No gap is certified, and the decision "
            "may be far from optimal."
        )
        self.context.monitor.notes.append(note)
        warn(note)
        self.sequential.withdraw_bounds()
        with suppress(Expired):
            self.sequential.estimate_objective(self._incumbent.point)


def _is_surely_better(one: Summary, other: Summary) -> bool:
    if one.infeasible or one.margin == math.inf:
        return False
    return other.infeasible == 1 or one.mean + one.margin < other.mean - other.margin

"""The search of a two-stage program by a `Method`: its start, its certificate and its end."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import listed, warn
from pyscpb.recourse.feasibility.diagnosis import repaired_decision
from pyscpb.recourse.feasibility.uncovered_tail import follows_the_draws
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.runtime.run import Answer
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

    def search(self) -> Status:
        try:
            self._begin(self._find_start(self.context))
            return self._search(self._searcher)
        except NotConvex:
            self._give_up_the_certificate()
            return "finished"

    def wind_up(self, status: Status, deadline: Deadline) -> None:
        self._keep_saved_decision()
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
        context, sequential, incumbent = self.context, self.sequential, self._incumbent
        if not incumbent.exists:  # there was no time even for a start
            origin = np.zeros(context.problem.first.variables)
            incumbent.move_to(context.feasible_set().nearest_decision(origin), searched=False)
        repaired = repaired_decision(context.problem, incumbent.point, incumbent.cuts)
        if repaired is not None:  # no bound holds for the new decision
            incumbent.move_to(repaired)
        if sequential.latest_of(incumbent.point) is None:
            sequential.estimate_objective(incumbent.point, quick=True)
        if status in ("time_limit", "interrupted") and repaired is None:
            sequential.take_proved_bound(incumbent.point)
        return self.answer_from(sequential.assess(incumbent.point), status)

    def described(self, result: Result) -> Result:
        duals = np.zeros(0)
        has_duals = self._searcher.has_duals and self._incumbent.searched
        if result.status == "optimal" or (has_duals and result.status != "interrupted"):
            with suppress(KeyboardInterrupt):
                duals = shadow_prices(self.context, self._incumbent.point)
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
        return not follows_the_draws(context.base, incumbent.point, incumbent.cuts)

    def _keep_saved_decision(self) -> None:
        """Go back to the checkpoint's decision, if the run was stopped before it got as far."""
        saved = self.context.journal.origin
        if (
            saved is not None
            and self._start is not None
            and self._incumbent.samples < saved.samples
        ):
            self._incumbent.move_to(self._start)

    def _use_remaining_time(self) -> None:
        if not self._incumbent.exists:
            return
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
        self.sequential.estimate_objective(self._incumbent.point)

"""The course of a run: its start, its search, and its end.

However a run ends, it leaves an assessed decision, or an error that carries the best one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import Error, SolverError, listed, warn
from pyscpb.recourse.feasibility.diagnosis import repaired_decision
from pyscpb.recourse.feasibility.uncovered_tail import follows_the_draws
from pyscpb.recourse.ranges import Ranges
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.certificate.importance import search_is_unfinished
from pyscpb.twostage.certificate.replications import Test
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.methods.method import Method
from pyscpb.twostage.outcome import report_uncovered_tail, result_of
from pyscpb.twostage.saa.benders_cuts import NotConvex
from pyscpb.twostage.saa.exact import raise_bound_quickly
from pyscpb.twostage.saa.routes import is_enumerable, probed
from pyscpb.twostage.shadow_prices import shadow_prices

_LOOSE_TARGET = 0.01  # of the objective
_FEW = 16  # scenarios in a batch, however short the time limit
_AFTER_CTRL_C = 1.0  # seconds that a bound may still take


def carry_out(
    context: Context,
    find_start: Callable[[Context], Array],
    method: Method,
    name: str,
    settings: dict[str, Any],
) -> Result:
    """Run a method within the limits. Its `name` and `settings` go into the result."""
    with errors_carrying_the_decision(context):
        run = _Run(context)
        status = run.within_limits(find_start, method)
        context, sequential, incumbent = run.context, run.sequential, context.incumbent
        if not incumbent.exists:  # there was no time even for a start
            origin = np.zeros(context.problem.first.variables)
            incumbent.move_to(context.feasible_set().nearest_decision(origin), searched=False)
        repaired = repaired_decision(context.problem, incumbent.point, incumbent.cuts)
        if repaired is not None:  # no bound holds for the new decision
            incumbent.move_to(repaired)
            status = "finished" if status in ("gap_reached", "optimal") else status
        found = sequential.latest_of(incumbent.point)
        if found is None:
            found = sequential.estimate_objective(incumbent.point, quick=True)
        if status in ("time_limit", "interrupted") and repaired is None:
            sequential.take_proved_bound(incumbent.point)
        if report_uncovered_tail(context, found.infeasible):
            # A problem that has no solution has no gap, and more samples would not give it one.
            sequential.latest = replace(found, bound=math.inf)
            status = "finished" if status == "gap_reached" else status
        saved = SavedDecision.of(
            context.problem, incumbent.point, incumbent.cuts, incumbent.samples
        )
        context.journal.offer(saved, certified=status in ("gap_reached", "optimal"))
        is_priced = method.has_prices and incumbent.searched and status != "interrupted"
        rates = np.zeros(0)
        with suppress(KeyboardInterrupt):
            rates = (
                shadow_prices(context, incumbent.point)
                if is_priced or status == "optimal"
                else rates
            )
        return result_of(context, sequential, status, name, settings, rates)


class _Run:
    """Once there is a start, `context` is the one whose second stages begin near it."""

    def __init__(self, context: Context) -> None:
        self.context, self.sequential = context, SequentialSampling(context)
        self._incumbent = context.incumbent
        self._start: Array | None = None

    def within_limits(self, find_start: Callable[[Context], Array], method: Method) -> Status:
        try:
            try:
                self._begin(find_start(self.context))
                status = self._search(method)
            except Expired:
                status = "time_limit"
                self._keep_saved_decision()
                with suppress(Expired):
                    self._use_remaining_time()
                self.sequential.return_to_tightest()
        except KeyboardInterrupt:
            if not self._incumbent.exists:
                raise
            self._keep_saved_decision()
            self.sequential.return_to_tightest()
            if self.context.options.certifies:
                with suppress(Expired, KeyboardInterrupt):
                    raise_bound_quickly(
                        self.context, self._incumbent.point, Deadline(_AFTER_CTRL_C)
                    )
            return "interrupted"
        except NotConvex:
            self._give_up_the_certificate()
            return "finished"
        if self._incumbent.exists and search_is_unfinished(self.context, self._incumbent.point):
            return "finished" if status == "gap_reached" else status
        certified = self._incumbent.exists and self.sequential.is_certified(self._incumbent.point)
        return "gap_reached" if certified and status != "optimal" else status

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
        """A run that was cut short returns the checkpoint's decision, unless it got further."""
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


@contextmanager
def errors_carrying_the_decision(context: Context) -> Iterator[None]:
    try:
        try:
            yield
        except Failure as failure:
            raise SolverError(
                f"A solve over the first stage failed, also when tried again: {failure}. Look for "
                f"an objective with no lower limit. {Ranges(context.base).cause()}"
            ) from failure
    except Error as error:
        incumbent = context.incumbent
        error.decision = context.problem.named(incumbent.point) if incumbent.exists else None
        raise

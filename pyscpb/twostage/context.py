"""What the steps of a two-stage solve share: its problem in each form, and its incumbent."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.preparation import prepared
from pyscpb.recourse.rare_events.search import KnownEvents
from pyscpb.recourse.second_stage import starting_near
from pyscpb.reformulation.big_m import with_first_stage_shrunk
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.averse import risk_averse
from pyscpb.reformulation.risk.measure import RiskMeasure, in_effect
from pyscpb.reformulation.valid_inequalities import with_implied_bounds
from pyscpb.runtime.checkpoints.journal import Journal
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.runtime.run import Run
from pyscpb.runtime.workers import Workers
from pyscpb.statistics.evaluator import Evaluator
from pyscpb.statistics.gap_test import GapTest
from pyscpb.statistics.intervals import Summary
from pyscpb.uncertainty.proposal import Proposal

Outcome = TypeVar("Outcome")

_LAST_RESORT = 0.5  # seconds, even if a solver was slow to stop and has used up the overtime


class Incumbent:
    """The best decision of a run so far, with its feasibility cuts and the samples spent.

    This is all that a method changes, and all that a run needs in order to end at any moment.

    `on_move` hears of each new decision. `searched` tells whether it is more than a start.
    """

    def __init__(self, on_move: Callable[[Incumbent], None] = lambda incumbent: None) -> None:
        self._point: Array | None = None
        self._cuts = FeasibilityCuts()
        self._samples = 0
        self._on_move = on_move
        self._duals: dict[bytes, tuple[Array, Array]] = {}
        self.searched = False

    @property
    def exists(self) -> bool:
        """Tell whether there is a decision yet."""
        return self._point is not None

    @property
    def point(self) -> Array:
        """Return the decision, as a point of the run's `Context.problem`."""
        assert self._point is not None
        return self._point

    @property
    def cuts(self) -> FeasibilityCuts:
        """Return the feasibility cuts found so far."""
        return self._cuts

    @property
    def samples(self) -> int:
        """Return the second-stage solves that the search has spent."""
        return self._samples

    def move_to(self, point: Array, searched: bool = True) -> None:
        """Make this point the run's decision."""
        if self._point is None or not np.array_equal(point, self._point):
            self.searched = searched
        self._point = point
        self._on_move(self)

    def add_cuts(self, cuts: FeasibilityCuts) -> None:
        """Add feasibility cuts. They may repeat those that are known."""
        self._cuts += cuts

    def note_duals(self, point: Array, duals: Array, slope: Array) -> None:
        """Keep a solve's first-stage duals and the recourse's gradient, for the shadow prices."""
        self._duals[point.tobytes()] = duals, slope

    def duals_at(self, point: Array) -> tuple[Array, Array] | None:
        """Return what `note_duals` has kept for this point, if anything."""
        return self._duals.get(point.tobytes())

    def spend(self, samples: int) -> None:
        """Count so many more second-stage solves."""
        self._samples += samples


@dataclass(frozen=True)
class Context:
    """The problem of a two-stage run in each of its forms, and what its steps have found.

    A context never changes. The run's progress goes into the last four of its members.
    """

    run: Run
    base: Problem  # the user's problem, scaled; decisions are evaluated on it
    problem: Problem  # `base` with valid inequalities and the risk measure; the methods solve it
    risk: RiskMeasure | None  # None also for a weight of 0
    whole: Problem | None  # `base` with all of its randomness, if means stand in for some of it
    search_deadline: Deadline
    deadline: Deadline  # for assessing the decision too
    journal: Journal
    gap_test: GapTest
    incumbent: Incumbent
    rare_events: KnownEvents

    @property
    def options(self) -> Options:
        return self.run.options

    @property
    def workers(self) -> Workers:
        return self.run.workers

    @property
    def monitor(self) -> Monitor:
        return self.run.monitor

    @property
    def pace(self) -> float:
        """Return the time limit over a usual one, by which the size of an assessment is scaled."""
        limit = self.options.time_limit
        return 1.0 if limit is None else limit / self.base.tuning.usual_limit

    @property
    def last_resort(self) -> Deadline:
        """Return the deadline for satisfying the first stage, without which there is no answer."""
        return Deadline(max(self.run.overtime.remaining, _LAST_RESORT))

    @property
    def proposal(self) -> Proposal:
        """Return the distribution that the next sample is drawn from."""
        return self.rare_events.proposal

    def evaluator(self, seed: Seed, samples: int, deadline: Deadline) -> Evaluator:
        """Return the evaluator of a fresh sample, which holds the rare events found so far."""
        return Evaluator(self.workers, seed, samples, deadline, self.proposal)

    def starting_near(self, point: Array) -> Context:
        """Return the context whose second stages begin near this point of `problem`."""
        problem = starting_near(self.problem, point)
        if self.base is self.problem:
            return replace(self, base=problem, problem=problem)
        return replace(self, base=starting_near(self.base, self.decision(point)), problem=problem)

    def feasible_set(self, deadline: Deadline | None = None) -> FeasibleSet:
        """Return the feasible set as far as it is known, by default with the run's `deadline`."""
        return FeasibleSet(self.problem, self.incumbent.cuts, deadline or self.deadline)

    def seed(self, purpose: Purpose, *counters: int) -> Seed:
        """Return the seed of the random stream for this purpose and these counters."""
        if (origin := self.journal.origin) is None:
            return (self.options.seed, int(purpose), *counters)
        # A saved decision must not be assessed on the scenarios that led to it.
        return (self.options.seed, Purpose.CONTINUED, origin.generation, int(purpose), *counters)

    def decision(self, point: Array) -> Array:
        """Return a point of `problem` as a point of `base`."""
        return point[: self.base.first.variables]

    def report(self, phase: str, estimate: float | None, bound: float | None = None) -> None:
        """Add a line to the history. The values are in the units of `base`."""
        samples = self.incumbent.samples
        self.monitor.record(samples, phase, self._for_user(estimate), self._for_user(bound))

    def report_gap(self, objective: Summary, gap: float) -> None:
        """Add the line of a certificate, given the objective and the absolute gap."""
        bound = objective.mean - objective.margin - gap
        self.gap_test.record(self.incumbent.samples, "certificate", objective, gap, bound)

    def step(self, name: str, inputs: object, compute: Callable[[], Outcome]) -> Outcome:
        """Return `compute()`, or its outcome from the checkpoint with its samples and history."""
        incumbent, history = self.incumbent, self.monitor.history
        key = self.journal.key(name, [inputs, incumbent.samples])
        if key in self.journal:
            outcome, samples, lines = self.journal[key]
            incumbent.spend(samples - incumbent.samples)
            for line in lines:
                self.monitor.record(*line)
            return outcome
        earlier = len(history)
        outcome = compute()
        lines = [[p.samples, p.phase, p.estimate, p.bound] for p in history[earlier:]]
        self.journal[key] = [outcome, incumbent.samples, lines]
        return outcome

    def map(
        self, task: Callable[..., Outcome], deadline: Deadline, arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[Outcome, None, None]:
        """Run tasks on the workers, each of them a step of its own in the checkpoint."""
        keys = [self.journal.key(task.__name__, each) for each in arguments]
        known = [key in self.journal for key in keys]
        new = [each for each, done in zip(arguments, known, strict=True) if not done]
        with closing(self.workers.map(task, self.problem, deadline, new)) as fresh:
            for key, done in zip(keys, known, strict=True):
                if done:
                    yield self.journal[key]
                else:
                    self.journal[key] = outcome = next(fresh)
                    yield outcome

    def _for_user(self, value: float | None) -> float | None:
        if value is None or not math.isfinite(value):
            return None
        return float(self.base.factor * value) + 0.0


def context_of(
    run: Run,
    original: Problem,
    keep_units: bool = False,
    averaged: Problem | None = None,
    posed: Problem | None = None,
) -> Context:
    """Scale and tighten a problem for a run.

    With `keep_units`, the decision stays in the user's units.
    `averaged` is the problem with its exact terms at their means, which is then the one solved.
    `posed` is a form that is already scaled and holds the risk, and is solved as it is.
    """
    options, tuning, averaged = run.options, original.tuning, averaged or original
    pilot_deadline = run.deadline_at(tuning.pilot_share)
    base = problem = posed or prepared(averaged, keep_units, pilot_deadline)
    # Any step may depend on these without naming them among its inputs. The units differ between
    # runs if a time limit has stopped the pilot of one.
    settings: list[object] = [options.seed, options.risk, options.confidence]
    settings += [original.sampler.design, tuning, averaged is original]
    settings += [base.units, base.origin, base.objective_unit]
    journal = Journal(run.checkpoint, original, settings, keep_units)
    risk = None if posed else in_effect(options.risk)
    if posed is None:
        problem = with_implied_bounds(with_first_stage_shrunk(base))
    if risk is not None:
        problem = risk_averse(problem, risk)

    def save(best: Incumbent) -> None:
        journal.offer(SavedDecision.of(problem, best.point, best.cuts, best.samples))

    return Context(
        run,
        base,
        problem,
        risk,
        None if averaged is original else replace(base, sampler=original.sampler),
        run.deadline_at(tuning.search_share if options.certifies else tuning.late_share),
        run.deadline_at(tuning.assessment_share),
        journal,
        GapTest(options, base.factor, problem.constant, run.monitor),
        Incumbent() if options.checkpoint is None else Incumbent(save),
        KnownEvents(base.sampler),
    )

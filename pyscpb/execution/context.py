"""What the steps of one run share: the problem, the limits, the workers and the work so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any, TypeVar

from pyscpb.checkpoints.journal import Journal
from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.common.seeds import Purpose, Seed
from pyscpb.execution.progress import Monitor
from pyscpb.execution.sizes import scenarios_in
from pyscpb.execution.workers import Workers
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.second_stage import anchored
from pyscpb.transforms.implied_bounds import with_implied_bounds
from pyscpb.transforms.risk import risk_averse
from pyscpb.transforms.scaling import scaled

Outcome = TypeVar("Outcome")
_DEFAULT_BUDGET = 200  # seconds of one core, roughly, before rounding down to a power of 2
_LEAST_BUDGET = 8192
# Shares of the time limit. The search leaves time to assess its decision.
_SEARCH_TIME, _ASSESSMENT_TIME = 0.7, 0.97


class Run:
    """`base` is the scaled problem. The methods work on `problem`, tightened and with the risk."""

    def __init__(self, original: Problem, options: Options, keep_decision: bool = False) -> None:
        limit = math.inf if options.time_limit is None else options.time_limit
        self.deadline = Deadline(_SEARCH_TIME * limit)
        self.last_deadline = Deadline(_ASSESSMENT_TIME * limit)
        self.options = options
        # What any step may depend on without naming it among its inputs.
        context: list[Any] = [options.seed, options.risk, options.confidence, keep_decision]
        context += [original.sampler.design, original.force_ipopt]
        self.journal = Journal(options.checkpoint, original, context)
        self.base = scaled(original, keep_decision).problem
        averse = options.risk is not None and options.risk.weight > 0
        self.risk = options.risk if averse else None
        self.problem = with_implied_bounds(self.base)
        if self.risk is not None:
            self.problem = risk_averse(self.problem, self.risk)
        self.default_budget = scenarios_in(self.base, _DEFAULT_BUDGET, _LEAST_BUDGET)
        self.samples = 0
        self.cuts = FeasibilityCuts()
        self.best: Array | None = None  # the best decision so far, as a point of `problem`
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}

    def __enter__(self) -> Run:
        self.workers = Workers(self.base, self.options.workers, self.options.executor).__enter__()
        self.monitor = Monitor(self.options.progress)
        return self

    def __exit__(self, *error: object) -> None:
        self.monitor.close()
        self.workers.__exit__()
        self.journal.save()

    @property
    def left(self) -> int:
        """The second-stage evaluations that the search may still spend."""
        return max((self.options.max_samples or self.default_budget) - self.samples, 0)

    def anchor_at(self, point: Array) -> None:
        """Have the second stages begin near this point of `problem`."""
        same, self.problem = self.base is self.problem, anchored(self.problem, point)
        self.base = self.problem if same else anchored(self.base, self.decision(point))

    def seed(self, purpose: Purpose, *counters: int) -> Seed:
        return (self.options.seed, int(purpose), *counters)

    def decision(self, point: Array) -> Array:
        """A point of `problem` as a point of `base`."""
        return point[: self.base.first.variables]

    def for_user(self, value: float) -> float:
        return float(self.base.sign * self.base.objective_unit * value) + 0.0

    def report(self, phase: str, estimate: float | None, bound: float | None = None) -> None:
        estimate, bound = (
            self.for_user(value) if value is not None and math.isfinite(value) else None
            for value in (estimate, bound)
        )
        self.monitor.record(self.samples, phase, estimate, bound)

    def step(self, name: str, inputs: Any, compute: Callable[[], Outcome]) -> Outcome:
        """`compute()`, or what it gave before the run was killed. It may count and report."""
        key, history = self.journal.key(name, [inputs, self.samples]), self.monitor.history
        if key in self.journal:
            outcome, self.samples, lines = self.journal[key]
            for line in lines:
                self.monitor.record(*line)
            return outcome
        known, outcome = len(history), compute()
        lines = [[p.samples, p.phase, p.estimate, p.bound] for p in history[known:]]
        self.journal[key] = [outcome, self.samples, lines]
        return outcome

    def map(
        self, task: Callable[..., Outcome], deadline: Deadline, arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[Outcome, None, None]:
        """Tasks on the workers, each of them a step of its own."""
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

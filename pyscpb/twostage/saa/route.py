"""`Route`: the interface of an algorithm for the sample average approximation (SAA).

A new route is a subclass, and a line in `ROUTES` of routes.py.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.problem import Problem
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule


@dataclass(frozen=True)
class SAATask:
    """One SAA problem: minimise `sample` over `feasible_set`, from `start`, until `rule` is met.

    `radius` is that of the last solve's trust region, or 0. `observe` hears of better decisions.
    """

    sample: SampleAverage
    feasible_set: FeasibleSet
    start: Array
    rule: StoppingRule
    radius: float = 0.0
    observe: Observer = unobserved

    @property
    def problem(self) -> Problem:
        return self.sample.problem

    @property
    def form_size(self) -> int:
        """The size of the extensive form."""
        return len(self.sample) * self.problem.second.size

    def has_budget_for(self, passes: int) -> bool:
        """Tell whether the rule's budget allows so many more evaluations of the sample."""
        return self.sample.spent + passes * len(self.sample) <= self.rule.budget


class Route(ABC):
    """An algorithm for SAA problems: where it applies, the sizes that suit it, and its fallback.

    Every route returns a valid lower bound, and counts its second-stage solves on the sample. A
    deadline may stop it, so it reports decisions to `observe` and bounds to `sample.raise_bound`
    as it finds them. A route has no state, and its choices never read the clock.
    """

    name: ClassVar[str]  # by which `Tuning.route` forces it
    passes: ClassVar[int]  # how often a solve usually evaluates its sample
    # What SCPB is run for before the first sample: a warm start, a decision that stands in if a
    # limit cuts the first solve short, or nothing.
    scpb_gives: ClassVar[Literal["start", "incumbent", "nothing"]] = "start"

    # --- Where it applies ---

    @abstractmethod
    def applies(self, problem: Problem, count: int) -> bool:
        """Tell whether this route can solve a sample of `count` scenarios, however slowly."""

    def pays(self, problem: Problem, count: int, budget: float) -> bool:
        """Tell whether it should be faster than the routes after it, where it applies.

        `budget` is the number of second-stage solves that the solve may spend.
        """
        return True

    def after_trial(self, problem: Problem, deadline: Deadline) -> Problem:
        """Try the route once before a run. If it does badly, return a problem tuned to avoid it."""
        return problem

    def searched(self, problem: Problem) -> Problem:
        """Return the problem whose samples a search solves: this one, or a relaxation of it."""
        return problem

    # --- Its sizes, in scenarios ---

    def first_size(self, problem: Problem, count: int) -> int:
        """Return the size of a search's first sample, given the `count` that is quickly valued."""
        return count

    def size_beside_branching(self, count: int) -> int:
        """Return the scenarios that add little to the time of branching, or 0 if each adds much.

        One evaluation of `count` scenarios is negligible.
        """
        return 0

    def largest_size(self, problem: Problem) -> float:
        """Return the largest sample that a search should give this route."""
        return math.inf

    @abstractmethod
    def is_expensive(self, problem: Problem, count: int) -> bool:
        """Tell whether the last digits of the optimum of so many scenarios would take too long."""

    # --- Its solves ---

    @abstractmethod
    def attempt(self, task: SAATask) -> SAASolution:
        """Run this route's own algorithm, which may stall before the rule is met."""

    def fallback(self, task: SAATask, found: SAASolution) -> SAASolution:
        """Go on by another algorithm if the attempt has stalled. Otherwise return `found`."""
        return found

    def solve(self, task: SAATask) -> SAASolution:
        """Solve until the task's rule is met: by the attempt, and then by the fallback."""
        return self.fallback(task, self.attempt(task))

    def solve_exactly(self, task: SAATask) -> SAASolution:
        """Solve to optimality, unless the rule's budget ends or its gap becomes enough."""
        return self.solve(task)

    def is_forced(self, problem: Problem) -> bool:
        """Tell whether `Tuning.route` names this route, which then takes small problems too."""
        return problem.tuning.route == self.name

"""SCPB and its baselines on a two-stage problem, whose second stage is their stochastic oracle."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import ModelError, listed
from pyscpb.core.seeds import Purpose, Seed, generator
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.runtime.checkpoints.journal import Journal
from pyscpb.runtime.options import Options
from pyscpb.solvers.oracle import INFEASIBLE, Solution
from pyscpb.solvers.projection.feasible_set import Extent
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.methods.method import Method
from pyscpb.twostage.methods.saa_round import screen
from pyscpb.twostage.sa import paper
from pyscpb.twostage.sa.composite import Composite
from pyscpb.twostage.sa.settings import PaperMethod
from pyscpb.twostage.start import with_best_threshold
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal

_REPLAYED_BLOCK = 1024  # answers; one cold solve among so many costs little
_BLOCK, _BLOCK_NUMBERS = 1024, 1_000_000  # scenarios, and numbers, that are drawn together
_NONE = np.zeros((0, 0))
_REPORTS = 1.25  # the factor by which the samples grow between two lines of history


class ReplayedSolves:
    """Second-stage solves that a checkpoint keeps in blocks, and replays when a run resumes.

    The methods are cheap but for their oracle, and given the same answers they take the same steps,
    so the answers are all that need be kept. Each block starts from a fresh solver, so a replayed
    one before it changes nothing.
    """

    def __init__(
        self, problem: Problem, journal: Journal, inputs: object, deadline: Deadline
    ) -> None:
        self._problem, self._journal, self._inputs = problem, journal, inputs
        self._deadline, self._calls = deadline, 0

    def solve(self, point: Array, features: Array) -> Solution:
        """Return the second stage's value and subgradient in one scenario."""
        block, place = divmod(self._calls, _REPLAYED_BLOCK)
        self._calls += 1
        if not place:
            self._key = self._journal.key("answers", [self._inputs, block, point, features])
            known = self._key in self._journal
            self._kept = list(self._journal[self._key]) if known else []
            self._solver = None if known else SecondStage(self._problem, self._deadline)
        if self._solver is None:
            return Solution(float(self._kept[place][0]), self._kept[place][1:])
        solution = self._solver.solve(point, features, variables=False)
        if self._key:
            self._kept.append(np.append(solution.value, solution.subgradient))
            if place == _REPLAYED_BLOCK - 1:
                self._journal[self._key] = self._kept
        return solution


def stream(
    problem: Problem, seed: Seed, length: int = _BLOCK, proposal: Proposal = TRUE_DISTRIBUTION
) -> Iterator[tuple[Array, float]]:
    """Yield scenarios and their likelihood ratios without end, in blocks of the design."""
    width = max(problem.sampler.size + problem.features.extra, 1)
    size = power_below(min(length, _BLOCK, _BLOCK_NUMBERS / width))
    for block in count():
        drawn = problem.sample((*seed, block), size, proposal)
        yield from zip(drawn.features, drawn.ratios.tolist(), strict=True)


class StochasticOracle:
    """Gives the total cost at a point, and its subgradient, in the next scenario of a stream.

    An infeasible point is cut off, and the nearest point that is feasible answers for it.
    """

    def __init__(
        self,
        problem: Problem,
        deadline: Deadline,
        feasible_set: FeasibleSet,
        scenarios: Iterator[tuple[Array, float]],
        solve: Callable[[Array, Array], Solution],
    ) -> None:
        self._first = Functions(problem.first)
        self._solve = solve
        self._deadline, self._feasible_set, self.scenarios = deadline, feasible_set, scenarios

    def __call__(self, point: Array) -> tuple[float, Array]:
        self._deadline.check()
        features, ratio = next(self.scenarios)
        solution = INFEASIBLE

        def infeasible_at(trial: Array) -> Array:
            nonlocal solution
            solution = self._solve(trial, features)
            return features[None] if solution.value == math.inf else _NONE

        point = self._feasible_set.repair(point, infeasible_at)
        cost, slope = self._first.cost(point)
        return cost + ratio * solution.value, slope + ratio * solution.subgradient


@dataclass(frozen=True)
class StochasticApproximation(Method):
    """Runs SCPB, RSA or SDA as the method of a solve.

    It works in the user's units, so that stepsizes, D and M mean what the user expects.
    """

    settings: PaperMethod
    keeps_units = True

    def check(self, problem: Problem, options: Options) -> None:
        if len(problem.first.integers):
            names = listed([problem.first_labels.variables[j].name for j in problem.first.integers])
            raise ModelError(
                f"{self.settings.name} needs a convex first stage, but {names} must be whole "
                'numbers. Use method="auto".'
            )
        if problem.has_integer_recourse:
            names = listed(
                [problem.second_labels.variables[j].name for j in problem.second.integers]
            )
            raise ModelError(
                f"{self.settings.name} needs a convex second stage, but {names} must be whole "
                'numbers. Use method="auto".'
            )

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        inputs = [start, repr(self.settings), context.options.max_samples]
        compute = partial(self._run, context, start, inputs)
        point, cuts, complete, details = context.step("paper", inputs, compute)
        context.monitor.details.update(details)
        context.incumbent.add_cuts(cuts)
        context.incumbent.move_to(point)
        context.incumbent.move_to(with_best_threshold(context, context.decision(point)))
        return "finished" if complete else "sample_limit"

    def _run(
        self, context: Context, start: Array, inputs: object
    ) -> tuple[Array, FeasibilityCuts, bool, dict[str, object]]:
        feasible_set = context.feasible_set()
        outcome = paper.run(self.settings, self._composite(context, feasible_set, start, inputs))
        point = feasible_set.project(outcome.point) if len(feasible_set.cuts) else outcome.point
        context.incumbent.move_to(point)
        context.monitor.details.update(outcome.details)
        if outcome.interrupted:
            raise KeyboardInterrupt
        if not outcome.complete and not context.search_deadline.remaining:
            raise Expired
        point = screen(context, feasible_set, point)[0]
        return point, feasible_set.cuts, outcome.complete, outcome.details

    def _composite(
        self, context: Context, feasible_set: FeasibleSet, start: Array, inputs: object
    ) -> Composite:
        problem, incumbent, name = context.problem, context.incumbent, self.settings.name
        # At the search's deadline the method ends itself, with its averaged output. The later one
        # stops a solve that takes long.
        unit, deadline = problem.objective_unit, context.deadline
        answers = ReplayedSolves(problem, context.journal, inputs, deadline)
        scenarios = stream(problem, context.seed(Purpose.STEP))
        scaled_oracle = StochasticOracle(problem, deadline, feasible_set, scenarios, answers.solve)
        extent = Extent(feasible_set.projection, start, generator(context.seed(Purpose.GEOMETRY)))
        counted = reported = 0

        def oracle(point: Array) -> tuple[float, Array]:
            value, subgradient = scaled_oracle(point)
            incumbent.move_to(point)
            return unit * value, unit * subgradient

        def keep_going(calls: int, estimate: float) -> bool:
            nonlocal counted, reported
            incumbent.spend(calls - counted)
            counted = calls
            if calls >= _REPORTS * reported + 8:
                reported = calls
                context.report(name, estimate / unit)
            context.monitor.show(incumbent.samples, name)
            return context.search_deadline.remaining > 0

        return Composite(
            oracle=oracle,
            prox=feasible_set.project,
            start=start,
            diameter=extent.diameter,
            random_point=extent.random_point,
            budget=context.options.max_samples,
            keep_going=keep_going,
            may_have_poles="nonlinear" in (problem.first.kind, problem.second.kind),
        )

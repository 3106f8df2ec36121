"""The search under service levels when all scenarios are listed, so that nothing is estimated."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.recourse.feasibility.diagnosis import unbounded
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.enclosure import GAP_SHARE
from pyscpb.twostage.saa.extensive import largest_extensive_count
from pyscpb.twostage.saa.interior import has_long_recourse
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels.certificate import lower_bound
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.lagrangian_solve import is_small
from pyscpb.twostage.service_levels.measuring import unconfirmed
from pyscpb.twostage.service_levels.sample_solve import COLD_BANDS, Candidate, SampleSolver
from pyscpb.twostage.service_levels.search import MeasuredCandidate
from pyscpb.twostage.service_levels.steps import Steps, holding, unattainable

_SHARE = 0.1  # of the gap, to which a large problem is solved; meeting the limits takes some more
_SHARE_IF_LONG = 0.8  # the interior-point method meets the limits as it goes
_AGREED = 1e-6  # relative; ten times the tolerance of one solve
_MOST_BINARIES, _NODES = 4096, 1000  # past which branching is not tried, and its nodes up to there


def has_few_binaries(sample: SampleAverage) -> bool:
    """Tell whether the chance constraints are few enough to be solved exactly, by branching."""
    chances = len(coupling_of(sample.problem).chances)
    return 0 < chances * len(sample) <= sample.problem.tuning.chance_binaries and is_small(sample)


class FiniteSearch:
    """Solves a program with service levels on all of its scenarios.

    `best` is the outcome so far. With a `given` decision, only its recourse rule and its gap are
    sought. A search that `insists` ignores the gap that was asked for, and solves to optimality.
    """

    def __init__(self, steps: Steps, start: Candidate, given: Array | None, insists: bool) -> None:
        self._steps, self._context, self._problem = steps, steps.context, steps.problem
        self._start, self._given, self._coupling = start, given, coupling_of(steps.problem)
        self._aims = self._coupling.lowest, np.zeros(len(self._coupling.lowest))
        self._scenarios = self._problem.all_scenarios()
        options = self._context.options
        self._gap = 0.0 if insists else options.gap or 0.0
        self._absolute_gap = (
            0.0 if insists else (options.absolute_gap or 0.0) / self._problem.objective_unit
        )
        self.best: MeasuredCandidate | None = None

    def run(self) -> Status:
        """Solve, and return the status that the bound bears out."""
        if self._given is not None:
            self._solve(holding(self._problem, self._given))
        self._solve(self._problem)
        assert self.best is not None
        objective = self.best.measured.assessment.objective
        slack = relative_tolerance(_AGREED, objective.mean, self._problem.constant)
        if self.best.bound <= slack and self._given is None:
            return "optimal"
        if self._context.gap_test.is_met(objective, self.best.bound):
            return "gap_reached"
        return "finished" if self._context.options.max_samples is None else "sample_limit"

    def _solve(self, problem: Problem) -> None:
        """Solve and bound a problem. Chance constraints go to branching, if that is affordable."""
        sample, most = (
            self._steps.sample(problem, self._scenarios),
            self._context.options.max_samples,
        )
        share = _SHARE_IF_LONG if has_long_recourse(problem) else _SHARE
        share = share if self._steps.enclosure is None else GAP_SHARE
        rule = StoppingRule(
            budget=most or math.inf,
            gap=share * self._gap,
            absolute_gap=share * self._absolute_gap,
            exact_budget=0,
        )
        binaries = len(self._coupling.chances) * len(sample)
        found = (
            self._branched(sample, self._start, Branching()) if has_few_binaries(sample) else None
        )
        if found is None:
            found = self._steps.solve(
                problem, None, len(sample), self._aims, self._start, rule, COLD_BANDS
            )
        outcome = self._take(problem, found)
        if binaries and not has_few_binaries(sample) and problem is self._problem:
            self._raise_bound(
                self._context.step(
                    "exact bound",
                    [found, rule],
                    lambda: lower_bound(sample, found, 0.0 * found.multipliers, rule),
                )
            )
            insists = (
                not self._gap
                and not self._absolute_gap
                and len(sample) <= largest_extensive_count(problem)
            )
            if not self._is_settled() and (
                insists
                or (binaries <= _MOST_BINARIES and (is_small(sample) or not outcome.confirmed))
            ):
                branching = Branching(
                    self._absolute_gap / 2, gap=self._gap / 2, nodes=None if insists else _NODES
                )
                if (branched := self._branched(sample, found, branching)) is not None:
                    outcome = self._take(problem, branched)
        if self.best is None or (not self.best.confirmed and not found.attainable):
            missed = unconfirmed(problem, outcome.measured.means, outcome.measured.margins)
            raise unattainable(
                problem, outcome.measured.levels, missed, problem is not self._problem
            )

    def _is_settled(self) -> bool:
        assert self.best is not None
        return self.best.bound <= self._context.gap_test.target(
            self.best.measured.assessment.objective
        )

    def _branched(
        self, sample: SampleAverage, last: Candidate, branching: Branching
    ) -> Candidate | None:
        solver = SampleSolver(sample, *self._aims, last, StoppingRule())
        inputs = [
            sample.problem is self._problem,
            last,
            branching.tolerance,
            branching.gap,
            branching.nodes,
        ]
        return self._context.step("exact", inputs, lambda: solver.solve_exactly(branching))

    def _take(self, problem: Problem, found: Candidate) -> MeasuredCandidate:
        """Measure a candidate, and keep it if it is the best. A given decision stays the best."""
        if found.cost == -math.inf:
            raise unbounded(problem, found.point)
        seed = self._context.seed(Purpose.OBJECTIVE)
        measured = self._steps.measure(found, found.multipliers, seed, len(self._scenarios), 0.5)
        objective = measured.assessment.objective
        confirmed = (
            not unconfirmed(problem, measured.means, measured.margins).any()
            and not objective.infeasible
        )
        outcome, best = MeasuredCandidate(found, measured, found.multipliers, confirmed), self.best
        if best is None or (
            self._given is None
            and (confirmed, -objective.mean)
            > (best.confirmed, -best.measured.assessment.objective.mean)
        ):
            self.best = outcome
            self._context.incumbent.move_to(found.point)
        if problem is self._problem:
            self._raise_bound(found.bound)
        return outcome

    def _raise_bound(self, bound: float) -> None:
        assert self.best is not None
        gap_test, objective = self._context.gap_test, self.best.measured.assessment.objective
        gap_test.raise_bound(bound)
        if self.best.confirmed and (gap := gap_test.gap_to_bound(objective)) < math.inf:
            self.best = replace(self.best, bound=gap)
            self._context.report_gap(objective, gap)

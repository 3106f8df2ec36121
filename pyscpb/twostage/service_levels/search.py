"""The search under service levels on growing samples: solve, correct, confirm, and test the gap.

A sample that suffices to find a good decision is far too small to tell whether its limits hold. So
a larger pilot measures the levels, and the sample is solved again with its limits, the *aims*,
moved by the difference and by a margin. Fresh scenarios then confirm the decision.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pyscpb.core.arrays import Array, balanced_above, power_above, power_below
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.feasibility.diagnosis import unbounded
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.recourse.sizes import default_budget, largest_sample, scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import form_of
from pyscpb.results.record import Status
from pyscpb.twostage.certificate.importance import (
    size_for_each_event,
    size_for_estimate,
)
from pyscpb.twostage.certificate.sequential import TOO_OFTEN
from pyscpb.twostage.saa.continuous_routes import Partitions
from pyscpb.twostage.saa.routes import integer_sample, route_for
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.measuring import Measurement, outputs_of, refuted, unconfirmed
from pyscpb.twostage.service_levels.sample_solve import COLD_BANDS, WARM_BANDS, Candidate
from pyscpb.twostage.service_levels.steps import Steps, holding, unattainable

_FEWEST, _MOST_AT_FIRST, _FEWEST_MEASURED = 16, 512, 1024  # scenarios
_IN_TAIL, _LEAST_IN_TAIL, _MEASURED_IN_TAIL = 128, 4, 64  # that a sample should hold, or must
_TAIL_SECONDS = 4.0  # the most that a first sample grows to for that
# A round's measurements take at most so many seconds at first, and so many in the end.
_FIRST_SECONDS, _LAST_SECONDS = 1.0, 64.0
_DRAW_EFFORT = 0.3  # of one draw from a sampler, in the units of `Stage.size`
_LINEAR_SPEED = 8.0  # a linear stage is solved this much faster in bulk than its effort says
_MOST_NUMBERS = 40_000_000  # that a measurement keeps
_MARGINS_SHARE = 0.45  # of the target, that the margins may cost
_PASSES = 30  # over its sample, that a round usually makes
_MOST_CORRECTIONS, _MOST_CONFIRMATIONS, _MOST_RESTARTS = 4, 2, 3
_FEW_VARIABLES, _FIRST_EXPENSIVE_GAP = 10, 0.01
_UNCERTIFIED_GAP, _UNCERTIFIED_ROUNDS = 1e-3, 2
_WORTH_MORE, _MOST_STALLS = 0.8, 2  # rounds go on while they cut the bound to this share
_SURELY = 3.0  # margins beyond a limit, at which the best level of a sample refutes it


@dataclass(frozen=True)
class MeasuredCandidate:
    """A candidate with its estimates on fresh scenarios.

    `multipliers` are those of the best decision known, which differs if the candidate was given. It
    is `confirmed` if its levels pass their test, and `bound` is its absolute gap.
    """

    candidate: Candidate
    measured: Measurement
    multipliers: Array
    confirmed: bool
    bound: float = math.inf


class SampledSearch:
    """Solves a program with service levels by sample average approximation, in rounds.

    `best` is the outcome so far. With a `given` decision, only its recourse rule and its gap are
    sought.
    """

    def __init__(self, steps: Steps, start: Candidate, given: Array | None) -> None:
        self._steps, self._context, self._problem = steps, steps.context, steps.problem
        self._posed = self._problem if given is None else holding(self._problem, given)
        self._coupling, self._candidate, self._optimum = coupling_of(self._problem), start, start
        self.best: MeasuredCandidate | None = None
        self._aims = self._coupling.lowest, np.zeros(len(self._coupling.lowest))
        self._gap_test = self._context.gap_test
        self._rounds = self._restarts = self._stalls = 0
        self._target = math.nan
        self._alpha = math.nan  # the error probability of the latest confirmation and its gap
        self._size, self._samples = self._first_sizes()
        # Each solve with many integers takes seconds, so there are fewer, and looser at first.
        self._is_expensive = isinstance(route_for(self._problem, self._size), Partitions)
        self._budget = self._context.options.max_samples or default_budget(self._problem)

    def run(self) -> Status:
        """Run rounds until the gap is certified, they stop helping, or the budget is spent."""
        context, options = self._context, self._context.options
        if context.rare_events.axes.has_rare_switch:
            self._steps.seek_rare_events(self._candidate)
        while True:
            self._rounds += 1
            self._size = max(self._size, size_for_each_event(self._problem, context.proposal, 2))
            if not self._solve_round():
                continue
            outcome, growth = self._confirmed(), 4.0
            if outcome.confirmed and options.certifies:
                outcome, growth = self._tested(outcome)
                if self._gap_test.is_met(outcome.measured.assessment.objective, outcome.bound):
                    return "gap_reached"
            if outcome.confirmed and not options.certifies and self._rounds >= _UNCERTIFIED_ROUNDS:
                return "finished"
            if self._stalls >= _MOST_STALLS:
                return "finished"
            if not self._grow(growth):
                return "sample_limit"

    def _first_sizes(self) -> tuple[int, int]:
        problem, form = self._problem, form_of(self._context.options.risk)
        levels = [each.level for each in self._coupling.requirements] + [
            form.level if form else 0.0
        ]
        tail: float = 1 - max(level for level in levels if level < 1)
        size = min(
            scenarios_in(problem, problem.tuning.first_sample_seconds, _FEWEST), _MOST_AT_FIRST
        )
        for_tail = min(power_above(_IN_TAIL / tail), scenarios_in(problem, _TAIL_SECONDS))
        size = max(size, integer_sample(problem), for_tail, power_above(_LEAST_IN_TAIL / tail))
        if (most := self._context.options.max_samples) is not None:
            size = min(size, max(power_below(most / _PASSES), _FEWEST))
        return min(size, self._largest_size()), max(
            _FEWEST_MEASURED, power_above(_MEASURED_IN_TAIL / tail)
        )

    def _largest_size(self) -> int:
        problem = self._problem
        if (most := route_for(problem, _FEWEST).largest_size(problem)) < math.inf:
            return power_below(min(largest_sample(problem), most))
        return power_below(largest_sample(problem) / 4)

    def _most_samples(self) -> int:
        problem = self._problem
        seconds = min(_FIRST_SECONDS * 4 ** (self._rounds - 1), _LAST_SECONDS) * min(
            self._context.pace, 1.0
        )
        speed = _LINEAR_SPEED if capabilities_of(problem).kind == "linear" else 1.0
        proposal = self._context.proposal
        draws = sum(map(proposal.oversampling, proposal.strata))  # for each scenario
        return min(
            scenarios_in(problem, speed * seconds, extra=int(speed * _DRAW_EFFORT * draws)),
            power_below(_MOST_NUMBERS / (outputs_of(problem) + 6)),
        )

    def _solve(
        self, problem: Problem, aims: tuple[Array, Array], last: Candidate, bands: tuple[float, ...]
    ) -> Candidate:
        context, first = self._context, self._problem.first
        gap = context.options.gap or _UNCERTIFIED_GAP
        share = 0.002 if first.variables <= _FEW_VARIABLES else 0.2 if len(first.integers) else 0.05
        if self._is_expensive:
            share = 0.3
        left = (
            math.inf
            if context.options.max_samples is None
            else self._budget - context.incumbent.samples
        )
        rule = StoppingRule(budget=left, gap=share * gap, exact_budget=0)
        if math.isfinite(self._target):
            rule = StoppingRule(share * self._target, budget=left)
        if self._is_expensive and self._rounds == 1:
            rule = replace(rule, gap=max(rule.gap, _FIRST_EXPENSIVE_GAP), exact_budget=0)
        seed = context.seed(Purpose.SAMPLE, self._rounds)
        return self._steps.solve(problem, seed, self._size, aims, last, rule, bands)

    def _solve_round(self) -> bool:
        """Solve a fresh sample. Tell whether it has an optimum and lacked no important event."""
        bands = WARM_BANDS if math.isfinite(self._optimum.cost) else COLD_BANDS
        found = self._solve(
            self._problem, self._aims, self._optimum, bands[:1] if self._is_expensive else bands
        )
        if found.cost == -math.inf:
            self._restarts += 1
            if self._restarts > _MOST_RESTARTS or not self._grow(8.0):
                raise unbounded(self._problem, found.point)
            return False
        self._optimum = found
        if self._posed is not self._problem:
            found = self._solve(self._posed, self._aims, self._candidate, ())
        self._take(found)
        if self._restarts < _MOST_RESTARTS and self._steps.seek_rare_events(found):
            self._restarts += 1
            return False
        return True

    def _take(self, candidate: Candidate) -> None:
        self._candidate = self._steps.latest = candidate
        if self._posed is self._problem:
            self._optimum = candidate
        if self.best is None or not self.best.confirmed:
            self._context.incumbent.move_to(candidate.point)

    def _measure(self, seed: tuple[int, ...]) -> Measurement:
        context = self._context
        self._samples = max(
            self._samples, size_for_estimate(self._problem, context.proposal, context.options.risk)
        )
        alpha = self._gap_test.next_error_probability
        found = self._steps.measure(
            self._candidate, self._optimum.multipliers, seed, self._samples, alpha
        )
        objective = found.assessment.objective
        if math.isfinite(objective.mean):
            self._target = context.gap_test.target(objective) or _UNCERTIFIED_GAP * objective.scale
        return found

    def _pilot(self, attempt: int) -> Measurement:
        """Measure on so many scenarios that the margins cost little, as far as the round allows."""
        while True:
            found = self._measure(self._context.seed(Purpose.SCREEN, self._rounds, attempt, 0))
            unit_costs: Array = np.abs(self._optimum.multipliers)
            if len(self._problem.first.integers):
                unit_costs = np.maximum(unit_costs, self._optimum.penalties / 2)
            cost = (
                float(unit_costs @ np.nan_to_num(self._inside(found), posinf=0.0))
                + found.multiplier_term.margin
            )
            ratio = cost / (_MARGINS_SHARE * self._target) if self._target > 0 else 0.0
            wanted = min(power_above(self._samples * min(ratio**1.5, 16.0)), self._most_samples())
            if not self._candidate.attainable or not ratio > 1 or wanted <= self._samples:
                return found
            self._samples = wanted

    def _inside(self, measured: Measurement) -> Array:
        """Return how far inside its limit to aim each level, so that 9 in 10 are confirmed."""
        binding = max(int(np.count_nonzero(self._optimum.multipliers)), 1)
        return measured.margins * (1 + 0.6 * ndtri(1 - 0.1 / binding))

    def _corrected(self, attempt: int) -> None:
        """Move the aims until the pilot finds the candidate just inside its limits."""
        lowest, tolerances = self._coupling.lowest, self._coupling.tolerances
        safe: tuple[float, Candidate] | None = None
        for corrections in range(_MOST_CORRECTIONS + 1):
            pilot, candidate = self._pilot(attempt), self._candidate
            if not np.isfinite(pilot.means + pilot.margins).all():
                break
            self._refute(pilot)
            inside = np.minimum(self._inside(pilot), -lowest / 2)
            errors = pilot.means - pilot.means.clip(lowest + inside, -inside)
            room = np.abs(
                np.where(candidate.multipliers < 0, lowest + inside, -inside) - pilot.means
            )
            cost = pilot.assessment.objective.mean
            if (np.abs(errors) <= 0.3 * pilot.margins + tolerances).all():
                waste = np.abs(candidate.multipliers) @ room
                is_progress = safe is None or cost < safe[0] - 0.02 * self._target
                safe = (cost, candidate) if safe is None or cost < safe[0] else safe
                is_lean = (
                    waste
                    <= 0.05 * self._target + 0.2 * np.abs(candidate.multipliers) @ pilot.margins
                )
                # Integers leave slack that has no multiplier, so they are tried with the new aims.
                if (
                    is_lean and (corrections or not len(self._posed.first.integers))
                ) or not is_progress:
                    break
            if corrections == _MOST_CORRECTIONS or (corrections and not candidate.attainable):
                break
            bias = candidate.levels - pilot.means
            self._aims = lowest + inside + bias, -inside + bias
            found = self._solve(self._posed, self._aims, candidate, ())
            if found.cost == -math.inf:
                break
            self._take(found)
        if safe is not None:
            self._take(safe[1])

    def _refute(self, pilot: Measurement) -> None:
        """Raise an error if even the best level of the sample is surely beyond a limit."""
        candidate = self._candidate
        noise = pilot.margins * math.sqrt(max(self._samples / self._size, 1.0))
        missed = refuted(self._problem, candidate.levels, _SURELY * noise) & refuted(
            self._problem, pilot.means, pilot.margins
        )
        if not candidate.attainable and missed.any():
            self._samples = max(self._samples, self._most_samples())
            best = self._measure(self._context.seed(Purpose.OBJECTIVE, self._gap_test.tests))
            raise unattainable(self._problem, best.levels, missed, self._posed is not self._problem)

    def _confirmed(self) -> MeasuredCandidate:
        for attempt in range(_MOST_CONFIRMATIONS):
            self._corrected(attempt)
            self._steps.seek_rare_events(self._candidate)
            measured = self._measure(self._context.seed(Purpose.OBJECTIVE, self._gap_test.tests))
            self._alpha = self._gap_test.begin()
            confirmed = not unconfirmed(self._problem, measured.means, measured.margins).any()
            outcome = MeasuredCandidate(
                self._candidate, measured, self._optimum.multipliers, confirmed
            )
            self._offer(outcome)
            if confirmed or not self._candidate.attainable:
                break
        return outcome

    def _tested(self, outcome: MeasuredCandidate) -> tuple[MeasuredCandidate, float]:
        """Bound the gap, and return by how much the next sample should be larger."""
        context, measured = self._context, outcome.measured
        objective = measured.assessment.objective
        if objective.infeasible > TOO_OFTEN or objective.margin == math.inf:
            self._stalls += 1
            return outcome, 4.0
        estimate = self._steps.gap_estimate(
            outcome.candidate,
            self._optimum,
            measured,
            self._gap_test.tests,
            self._size,
            self._target,
        )
        alpha = self._alpha / 2  # the other half is for the multiplier term
        bound = (
            estimate.bound(measured.lagrangian, alpha, self._problem.constant)
            + measured.multiplier_term.margin
        )
        before = math.inf if self.best is None else self.best.bound
        is_first = before == math.inf and bound < math.inf
        self._stalls = 0 if is_first or bound < _WORTH_MORE * before else self._stalls + 1
        self._offer(outcome := replace(outcome, bound=bound))
        context.report_gap(objective, bound)
        ends = np.where(outcome.multipliers < 0, self._coupling.lowest, 0.0)
        margins = measured.multiplier_term.margin + max(
            float(outcome.multipliers @ ends) - measured.multiplier_term.mean, 0.0
        )
        return outcome, float(np.clip((bound - margins) / (0.3 * self._target), 2.0, 8.0))

    def _offer(self, outcome: MeasuredCandidate) -> None:
        """Keep the better outcome: a confirmed one, then the tighter bound, then the later one."""
        best = self.best
        if best is None or (outcome.confirmed, -outcome.bound) >= (best.confirmed, -best.bound):
            self.best = outcome
            self._context.incumbent.move_to(outcome.candidate.point)

    def _grow(self, factor: float) -> bool:
        """Enlarge the next round, or tell that the budget has no room for one."""
        options, spent = self._context.options, self._context.incumbent.samples
        is_timed = options.time_limit is not None and options.max_samples is None
        affordable = math.inf if is_timed else (self._budget - spent) / _PASSES
        size = min(
            balanced_above(factor * self._size), self._largest_size(), power_below(affordable)
        )
        samples = max(min(2 * self._samples, self._most_samples()), self._samples)
        has_grown = size > self._size or (size == self._size and samples > self._samples)
        self._size, self._samples = max(size, self._size), samples
        return has_grown

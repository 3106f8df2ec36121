"""The entry to a run with service levels, and the `Search` that its `Run` carries out."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from itertools import compress

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import ModelError
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.feasibility.diagnosis import check_decision, repaired_decision
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.results.wording import UNCONFIRMED
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Answer, Run
from pyscpb.twostage.certificate.objective import quick_scenarios
from pyscpb.twostage.context import Context, context_of
from pyscpb.twostage.methods.exact import ExactMethod
from pyscpb.twostage.methods.method import Auto, Extensive, Settings
from pyscpb.twostage.outcome import TwoStageSearch
from pyscpb.twostage.saa.routes import is_enumerable, probed
from pyscpb.twostage.service_levels.figures import constraint_levels, multipliers_of
from pyscpb.twostage.service_levels.finite import FiniteSearch
from pyscpb.twostage.service_levels.form import coupled, coupling_of
from pyscpb.twostage.service_levels.measuring import unconfirmed
from pyscpb.twostage.service_levels.sample_solve import Candidate
from pyscpb.twostage.service_levels.search import MeasuredCandidate, SampledSearch
from pyscpb.twostage.service_levels.steps import Steps, padded, rough_start

_QUICK = 4  # times the usual scenarios when time is up, since levels need more than a cost


def solve_constrained(
    original: Problem, settings: Settings | None, options: Options, start: Array | None
) -> Result:
    """Solve a program with service levels. If `settings` is None, only certify `start`."""
    if isinstance(settings, Extensive):
        ExactMethod(extensive=True).check(original, options)
    elif settings not in (Auto(), None):
        raise ModelError(
            'Expectation, CVaR and chance constraints are solved by method="auto", or by '
            f'"extensive" for finitely many scenarios, and not by {settings!r}.'
        )
    with Run(options, capabilities_of(original).releases_gil) as run:
        context = context_of(run, original, posed=coupled(original, options.risk).problem)
        result = run.carry_out(ServiceLevelSearch(context, settings, start))
    return replace(
        result,
        constraints={each.name: result.constraints[each.name] for each in original.requirements},
    )


class ServiceLevelSearch(TwoStageSearch):
    """The search under service levels: on all scenarios if they are few, or else on samples."""

    def __init__(self, context: Context, settings: Settings | None, start: Array | None) -> None:
        name, data = ("certify", {}) if settings is None else (settings.name, asdict(settings))
        super().__init__(context, name, data)
        self._is_given, self._insists = settings is None, isinstance(settings, Extensive)
        self._start, self._steps = start, Steps(context)
        self._search: SampledSearch | FiniteSearch | None = None

    def search(self) -> Status:
        context, given = self.context, None
        if self._is_given and self._start is not None:
            given = check_decision(context.problem, context.problem.point_at(self._start))
            context.incumbent.move_to(padded(context.problem, given))
        point = _start(context, self._start, given)
        first = Candidate.at(context.problem, point, context.incumbent.cuts)
        problem = probed(context.problem, context.search_deadline)
        self.context = replace(context, base=problem, problem=problem)
        self._steps = Steps(self.context)
        if self._insists or is_enumerable(problem):
            self._search = FiniteSearch(self._steps, first, given, insists=self._insists)
        else:
            self._search = SampledSearch(self._steps, first, given)
        return self._search.run()

    def wind_up(self, status: Status, deadline: Deadline) -> None:
        """Do nothing, since each round has already measured and bounded its decision."""

    def answer(self, status: Status) -> Answer:
        self._best = best = (self._search and self._search.best) or _quick_outcome(self._steps)
        problem, incumbent, measured = self.context.problem, self.context.incumbent, best.measured
        point, bound = best.candidate.point, best.bound
        if (repaired := repaired_decision(problem, point, incumbent.cuts)) is not None:
            point, bound = repaired, math.inf
        incumbent.move_to(point)
        if not best.confirmed:
            missed = unconfirmed(problem, measured.means, measured.margins)
            names = [each.name for each in coupling_of(problem).requirements]
            self.context.monitor.details[UNCONFIRMED] = list(compress(names, missed))
        return self.answer_from(replace(measured.assessment, point=point, bound=bound), status)

    def described(self, result: Result) -> Result:
        problem, options, best = self.context.problem, self.context.options, self._best
        candidate, point = best.candidate, self.context.incumbent.point
        multipliers = (
            best.multipliers if math.isfinite(candidate.cost) and candidate.attainable else None
        )
        duals = np.zeros(0) if self._is_given or multipliers is None else candidate.duals
        return replace(
            self.described_with(result, duals),
            constraints=constraint_levels(
                problem, best.measured.levels, multipliers, options.confidence
            ),
            multipliers=multipliers_of(problem, point, candidate.recourse_rule, options.risk),
        )


def _start(context: Context, start: Array | None, given: Array | None) -> Array:
    problem, saved = context.problem, context.journal.origin
    if given is not None:
        return context.incumbent.point
    if saved is not None:
        context.incumbent.add_cuts(saved.cuts_for(problem))
        start = saved.decision

    def compute() -> Array:
        point = (
            rough_start(problem, context.search_deadline)
            if start is None
            else padded(problem, problem.point_at(start))
        )
        return context.feasible_set().nearest_decision(point)

    context.incumbent.move_to(context.step("start", start, compute), searched=saved is not None)
    context.report("start", None)
    return context.incumbent.point


def _quick_outcome(steps: Steps) -> MeasuredCandidate:
    """Measure the incumbent of a run that was stopped before it had measured any decision."""
    context, problem, incumbent = steps.context, steps.problem, steps.context.incumbent
    if not incumbent.exists:
        origin = padded(problem, problem.first.lower.base[:0])
        incumbent.move_to(context.feasible_set().nearest_decision(origin), searched=False)
    candidate = steps.latest or Candidate.at(problem, incumbent.point, incumbent.cuts)
    seed, samples = context.seed(Purpose.EVALUATE, 0), _QUICK * quick_scenarios(problem)
    alpha = (1 - context.options.confidence) / 2
    measured = steps.measure(candidate, candidate.multipliers, seed, samples, alpha, quick=True)
    confirmed = not unconfirmed(problem, measured.means, measured.margins).any()
    return MeasuredCandidate(candidate, measured, candidate.multipliers, confirmed)

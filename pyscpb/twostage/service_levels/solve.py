"""The entry to a run with service levels, and the `Search` that its `Run` carries out."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import compress

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import ModelError
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.feasibility.diagnosis import check_decision
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.results.wording import UNCONFIRMED
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Answer, Run
from pyscpb.twostage.certificate.quick_estimate import quick_sizes, without_false_precision
from pyscpb.twostage.context import Context, context_of
from pyscpb.twostage.enclosure import Enclosure, enclosures
from pyscpb.twostage.methods.exact import ExactMethod
from pyscpb.twostage.methods.method import Auto, Extensive, Settings
from pyscpb.twostage.outcome import Finish, TwoStageSearch
from pyscpb.twostage.saa.routes import is_enumerable, probed
from pyscpb.twostage.service_levels.finite import FiniteSearch
from pyscpb.twostage.service_levels.form import coupled, coupling_of
from pyscpb.twostage.service_levels.measuring import Measurement, unconfirmed, unmeasured
from pyscpb.twostage.service_levels.reporting import constraint_levels
from pyscpb.twostage.service_levels.sample_solve import Candidate
from pyscpb.twostage.service_levels.saved_rule import rule_as_data
from pyscpb.twostage.service_levels.search import MeasuredCandidate, SampledSearch
from pyscpb.twostage.service_levels.steps import Steps, padded, rough_start
from pyscpb.twostage.start import is_start_wasted

_QUICK = 4  # times the usual scenarios when time is up, since levels need more than a cost
_FEWEST_TO_CONFIRM = 256  # scenarios, unless those are all


def solve_constrained(
    original: Problem,
    settings: Settings | None,
    options: Options,
    start: Array | None,
    finish: Finish,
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
        pilot_deadline = run.deadline_at(original.tuning.pilot_share)
        posed = coupled(original, options.risk, pilot_deadline).problem
        context = context_of(run, original, posed=posed)
        result = run.carry_out(ServiceLevelSearch(context, settings, start))
        in_order = {each.name: result.constraints[each.name] for each in original.requirements}
        return finish(replace(result, constraints=in_order), run.overtime)


class ServiceLevelSearch(TwoStageSearch):
    """The search under service levels: on all scenarios if they are few, or else on samples."""

    def __init__(self, context: Context, settings: Settings | None, start: Array | None) -> None:
        name, data = ("certify", {}) if settings is None else (settings.name, asdict(settings))
        super().__init__(context, name, data)
        self._is_given, self._insists = settings is None, isinstance(settings, Extensive)
        self._start, self._steps = start, Steps(context)
        self._search: SampledSearch | FiniteSearch | None = None
        self._best: MeasuredCandidate | None = None

    def search(self) -> Status:
        context, given = self.context, None
        if self._is_given and self._start is not None:
            given = check_decision(context.problem, context.problem.point_at(self._start))
            context.incumbent.move_to(padded(context.problem, given))
        found = (
            []
            if coupling_of(context.problem).chances
            else enclosures(context.problem, context.options)
        )
        point = _start(context, self._start, given)
        first = Candidate.at(context.problem, point, context.incumbent.cuts)
        problem = probed(context.problem, context.search_deadline)
        self.context = replace(context, base=problem, problem=problem)
        self._steps = Steps(self.context)
        if found:
            return self._search_enclosed(found, first, given)
        if self._insists or is_enumerable(problem):
            self._search = FiniteSearch(self._steps, first, given, insists=self._insists)
        else:
            self._search = SampledSearch(self._steps, first, given)
        return self._search.run()

    def _search_enclosed(
        self, found: list[Enclosure], first: Candidate, given: Array | None
    ) -> Status:
        """Solve ever finer enclosures. The last one's decision stands until the next has one."""
        for enclosure in found:
            self._steps = Steps(self.context, enclosure)
            self._search = search = FiniteSearch(self._steps, first, given, insists=False)
            status = search.run()
            self._best = search.best
            if status != "finished" or not self.context.options.certifies:
                break
        return status

    def wind_up(self, status: Status, deadline: Deadline) -> None:
        """Do nothing, since each round has already measured and bounded its decision."""

    def answer(self, status: Status) -> Answer:
        problem, incumbent = self.context.problem, self.context.incumbent
        best = self._best or (self._search.best if self._search else None)
        if best is None:
            self.make_feasible()
            best = _quick_outcome(self._steps)
        self._best, measured = best, best.measured
        incumbent.move_to(best.candidate.point)
        bound = math.inf if self.make_feasible() else best.bound
        if not best.confirmed:
            missed = unconfirmed(problem, measured.means, measured.margins)
            names = [each.name for each in coupling_of(problem).requirements]
            self.context.monitor.details[UNCONFIRMED] = list(compress(names, missed))
        return self.answer_from(
            replace(measured.assessment, point=incumbent.point, bound=bound), status
        )

    def described(self, result: Result) -> Result:
        problem, options, best = self.context.problem, self.context.options, self._best
        assert best is not None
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
            multipliers=rule_as_data(problem, point, candidate.recourse_rule, options.risk),
        )


def _start(context: Context, start: Array | None, given: Array | None) -> Array:
    problem, saved = context.problem, context.journal.origin
    if given is not None:
        return context.incumbent.point
    if saved is not None:
        context.incumbent.add_cuts(saved.cuts_for(problem))
        start = saved.decision

    def compute() -> Array:
        if start is not None:
            point = padded(problem, problem.point_at(start))
        elif is_start_wasted(problem):
            point = np.zeros(problem.first.variables)
        else:
            point = rough_start(problem, context.run.deadline_at(problem.tuning.late_share))
        return context.feasible_set(context.last_resort).nearest_decision(point)

    context.incumbent.move_to(context.step("start", start, compute), searched=saved is not None)
    context.report("start", None)
    return context.incumbent.point


def _quick_outcome(steps: Steps) -> MeasuredCandidate:
    """Measure the incumbent of a run that was stopped before it had measured any decision.

    The samples grow while the overtime lasts. Only a full one can confirm a service level.
    """
    context, problem, incumbent = steps.context, steps.problem, steps.context.incumbent
    candidate = steps.latest or steps.in_cells(
        Candidate.at(problem, incumbent.point, incumbent.cuts)
    )
    seed, alpha = context.seed(Purpose.EVALUATE, 0), (1 - context.options.confidence) / 2
    measured, sizes = unmeasured(problem, candidate.point), quick_sizes(problem, _QUICK)
    with suppress(Expired):
        for size in sizes:
            context.run.overtime.check()
            found = steps.measurement(
                candidate, candidate.multipliers, seed, size, alpha, context.run.overtime
            )
            measured = found if size >= min(sizes[-1], _FEWEST_TO_CONFIRM) else _rough(found)
    context.report("objective", measured.assessment.objective.mean)
    confirmed = not unconfirmed(problem, measured.means, measured.margins).any()
    objective, gap = measured.assessment.objective, math.inf
    if confirmed and objective.exhaustive:
        gap = context.gap_test.gap_to_bound(objective)
    return MeasuredCandidate(candidate, measured, candidate.multipliers, confirmed, gap)


def _rough(measured: Measurement) -> Measurement:
    """Return a measurement whose levels have no intervals, and so confirm nothing."""
    return replace(
        measured,
        assessment=without_false_precision(measured.assessment),
        levels=[replace(level, margin=math.inf) for level in measured.levels],
        margins=np.full(len(measured.levels), np.nan),
    )

"""The course of a run with expectation, CVaR or chance constraints."""

from __future__ import annotations

import math
from dataclasses import asdict, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Expired
from pyscpb.core.errors import ModelError
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.feasibility.diagnosis import check_decision, repaired_decision
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.results.wording import UNCONFIRMED
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision
from pyscpb.runtime.options import Options
from pyscpb.twostage.certificate.objective import quick_scenarios
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context, running
from pyscpb.twostage.lifecycle import errors_carrying_the_decision
from pyscpb.twostage.methods.exact import ExactMethod
from pyscpb.twostage.methods.method import Auto, Extensive, Settings
from pyscpb.twostage.outcome import report_uncovered_tail, result_of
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
    """Without `settings`, the start is a decision whose gap is to be bounded."""
    if isinstance(settings, Extensive):
        ExactMethod(extensive=True).check(original, options)
    elif settings not in (Auto(), None):
        raise ModelError(
            'Expectation, CVaR and chance constraints are solved by method="auto", or by '
            f'"extensive" for finitely many scenarios, and not by {settings!r}.'
        )
    with (
        running(original, options, posed=coupled(original, options.risk).problem) as context,
        errors_carrying_the_decision(context),
    ):
        steps = Steps(context)
        search: SampledSearch | FiniteSearch | None = None
        status: Status
        try:
            given = None
            if settings is None and start is not None:
                given = check_decision(context.problem, context.problem.point_at(start))
                context.incumbent.move_to(padded(context.problem, given))
            first = Candidate.at(
                context.problem, _start(context, start, given), context.incumbent.cuts
            )
            steps = Steps(context := _probed(context))
            if isinstance(settings, Extensive) or is_enumerable(context.problem):
                search = FiniteSearch(steps, first, given, insists=isinstance(settings, Extensive))
            else:
                search = SampledSearch(steps, first, given)
            status = search.run()
        except Expired:
            status = "time_limit"
        except KeyboardInterrupt:
            if not context.incumbent.exists:
                raise
            status = "interrupted"
        outcome = (search and search.best) or _quick_outcome(steps)
        result = _result(context, outcome, status, settings)
    return replace(
        result,
        constraints={each.name: result.constraints[each.name] for each in original.requirements},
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


def _probed(context: Context) -> Context:
    problem = probed(context.problem, context.search_deadline)
    return replace(context, base=problem, problem=problem)


def _quick_outcome(steps: Steps) -> MeasuredCandidate:
    """Measure the incumbent of a run that was stopped before it had measured any decision."""
    context, problem, incumbent = steps.context, steps.problem, steps.context.incumbent
    if not incumbent.exists:
        origin = padded(problem, problem.first.lower.base[:0])
        incumbent.move_to(context.feasible_set().nearest_decision(origin), searched=False)
    candidate = steps.latest or Candidate.at(problem, incumbent.point, incumbent.cuts)
    seed, samples = context.seed(Purpose.EVALUATE, 0), _QUICK * quick_scenarios(problem)
    alpha = (1 - context.options.confidence) / 2
    measured = steps.measure(candidate, candidate.prices, seed, samples, alpha, quick=True)
    confirmed = not unconfirmed(problem, measured.means, measured.margins).any()
    return MeasuredCandidate(candidate, measured, candidate.prices, confirmed)


def _result(
    context: Context, outcome: MeasuredCandidate, status: Status, settings: Settings | None
) -> Result:
    problem, incumbent, options = context.problem, context.incumbent, context.options
    candidate, measured, bound = outcome.candidate, outcome.measured, outcome.bound
    point = candidate.point
    if (repaired := repaired_decision(problem, point, incumbent.cuts)) is not None:
        point, bound = repaired, math.inf
    incumbent.move_to(point)
    if report_uncovered_tail(context, measured.assessment.infeasible):
        bound = math.inf
    if bound == math.inf and status in ("gap_reached", "optimal"):
        status = "finished"
    if not outcome.confirmed:
        missed = unconfirmed(problem, measured.means, measured.margins)
        names = [each.name for each in coupling_of(problem).requirements]
        context.monitor.details[UNCONFIRMED] = [
            name for name, is_missed in zip(names, missed, strict=True) if is_missed
        ]
    saved = SavedDecision.of(problem, point, incumbent.cuts, incumbent.samples)
    context.journal.offer(saved, certified=status in ("gap_reached", "optimal"))

    sequential = SequentialSampling(context)
    sequential.latest = replace(measured.assessment, point=point, bound=bound)
    name, data = ("certify", {}) if settings is None else (settings.name, asdict(settings))
    prices = outcome.prices if math.isfinite(candidate.cost) and candidate.attainable else None
    rates = candidate.rates if settings is not None and prices is not None else np.zeros(0)
    return replace(
        result_of(context, sequential, status, name, data, rates),
        constraints=constraint_levels(problem, measured.levels, prices, options.confidence),
        multipliers=multipliers_of(problem, point, candidate.policy, options.risk),
    )

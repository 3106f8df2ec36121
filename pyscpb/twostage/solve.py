"""`solve` and `certify` on a compiled problem."""

from __future__ import annotations

from dataclasses import asdict

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, how_many
from pyscpb.recourse.feasibility.diagnosis import check_decision
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.exact_terms import with_exact_terms
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure, depends_on_spread, form_of
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Run
from pyscpb.twostage.certificate.sequential import SequentialSampling, check_feasible
from pyscpb.twostage.context import Context, context_of
from pyscpb.twostage.enclosure import enclosures
from pyscpb.twostage.methods.enclosed import EnclosedMethod
from pyscpb.twostage.methods.exact import ExactMethod
from pyscpb.twostage.methods.method import Auto, Method, Settings
from pyscpb.twostage.methods.select import method_for
from pyscpb.twostage.outcome import Finish, as_it_is
from pyscpb.twostage.saa.routes import is_enumerable
from pyscpb.twostage.search import MethodSearch
from pyscpb.twostage.service_levels.solve import solve_constrained
from pyscpb.twostage.start import saved_point, starting_point, with_best_threshold


def solve(
    problem: Problem,
    settings: Settings,
    options: Options,
    start: Array | None,
    finish: Finish = as_it_is,
) -> Result:
    """Find a decision and bound its gap. `start` is in the user's units."""
    check_risk(problem, options.risk)
    if problem.requirements:
        return solve_constrained(problem, settings, options, start, finish)
    averaged = _averaged(problem, options) if settings == Auto() else problem
    method = method_for(settings, averaged, options)
    _check_method(method, options.risk)
    method.check(averaged, options)

    def find_start(context: Context) -> Array:
        if (saved := context.journal.origin) is not None:
            point = saved_point(context, saved)
        else:
            given = None if start is None else context.base.point_at(start)
            point = starting_point(context, given, is_used=not isinstance(method, ExactMethod))
        context.report("start", None)
        return point

    with Run(options, capabilities_of(problem).releases_gil) as run:
        context = context_of(run, problem, method.keeps_units, averaged)
        search = MethodSearch(context, find_start, method, settings.name, asdict(settings))
        return finish(run.carry_out(search), run.overtime)


def certify(
    problem: Problem, decision: Array, options: Options, finish: Finish = as_it_is
) -> Result:
    """Bound the gap of a decision, which is in the user's units."""
    check_risk(problem, options.risk)
    if problem.requirements:
        return solve_constrained(problem, None, options, decision, finish)

    def find_start(context: Context) -> Array:
        point = check_decision(context.base, context.base.point_at(decision))
        return with_best_threshold(context, point)

    with Run(options, capabilities_of(problem).releases_gil) as run:
        context = context_of(run, problem, averaged=_averaged(problem, options))
        found = enclosures(context.base, options)
        method = EnclosedMethod(found, is_given=True) if found else _StayAtTheStart()
        search = MethodSearch(context, find_start, method, "certify", {})
        return finish(run.carry_out(search), run.overtime)


def check_risk(problem: Problem, risk: RiskMeasure | None) -> None:
    """Refuse a risk measure that does not suit two stages, the distribution or service levels."""
    if risk is None:
        return
    if not risk.with_two_stages:
        raise ModelError(
            "With two stages, risk must be pyscpb.CVaR(level, weight), pyscpb.WorstCase(), "
            f"pyscpb.ChiSquared(radius) or None, not {risk!r}."
        )
    if risk.needs_all_scenarios and not is_enumerable(problem):
        count = problem.sampler.scenario_count
        raise ModelError(
            f"{risk.name} needs a distribution whose scenarios can all be solved, and this one has "
            f"{'infinitely many' if count is None else how_many(count)}. Use CVaR with a high "
            "level, or pass a sample of the distribution as pyscpb.Empirical."
        )
    if problem.requirements and risk.extensive_form() is None:
        raise ModelError(
            f"{risk.name} cannot be combined with expectation, CVaR or chance constraints. Use "
            "CVaR as the risk, or put a penalty in their place."
        )


def _check_method(method: Method, risk: RiskMeasure | None) -> None:
    """Only the exact method takes a measure without an extensive form: the others sample."""
    if risk is not None and form_of(risk) is None and not isinstance(method, ExactMethod):
        raise ModelError(
            f'{risk.name} is solved over all scenarios, and cannot be sampled. Use method="auto" '
            'or "extensive", with no max_samples below the number of scenarios.'
        )


def _averaged(problem: Problem, options: Options) -> Problem:
    """Return the problem with its exact terms at their means, unless their spread matters."""
    return problem if depends_on_spread(options.risk) else with_exact_terms(problem)


class _StayAtTheStart(Method):
    """The method of `certify`: it keeps its start, and checks that it can have a gap."""

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        check_feasible(context, sequential.estimate_objective(start))
        return "finished"

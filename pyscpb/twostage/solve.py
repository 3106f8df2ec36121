"""`solve` and `certify` on a compiled problem."""

from __future__ import annotations

from dataclasses import asdict

from pyscpb.core.arrays import Array
from pyscpb.core.errors import InfeasibleError, ModelError, how_many
from pyscpb.recourse.feasibility.diagnosis import check_decision, conflict
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.exact_terms import with_exact_terms
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk import Risk, WorstCase
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Run
from pyscpb.twostage.certificate.sequential import TOO_OFTEN, SequentialSampling
from pyscpb.twostage.context import Context, context_of
from pyscpb.twostage.methods.method import Auto, Method, Settings
from pyscpb.twostage.methods.select import method_for
from pyscpb.twostage.saa.routes import is_enumerable
from pyscpb.twostage.search import MethodSearch
from pyscpb.twostage.service_levels.solve import solve_constrained
from pyscpb.twostage.start import saved_point, starting_point, with_best_threshold


def solve(problem: Problem, settings: Settings, options: Options, start: Array | None) -> Result:
    """Find a decision and bound its gap. `start` is in the user's units."""
    check_risk(problem, options.risk)
    if problem.requirements:
        return solve_constrained(problem, settings, options, start)
    averaged = _averaged(problem, options) if settings == Auto() else problem
    method = method_for(settings, averaged, options)
    method.check(averaged, options)

    def find_start(context: Context) -> Array:
        if (saved := context.journal.origin) is not None:
            point = saved_point(context, saved)
        else:
            point = starting_point(context, None if start is None else context.base.point_at(start))
        context.report("start", None)
        return point

    with Run(options, capabilities_of(problem).releases_gil) as run:
        context = context_of(run, problem, method.keeps_units, averaged)
        search = MethodSearch(context, find_start, method, settings.name, asdict(settings))
        return run.carry_out(search)


def certify(problem: Problem, decision: Array, options: Options) -> Result:
    """Bound the gap of a decision, which is in the user's units."""
    check_risk(problem, options.risk)
    if problem.requirements:
        return solve_constrained(problem, None, options, decision)

    def find_start(context: Context) -> Array:
        point = check_decision(context.base, context.base.point_at(decision))
        return with_best_threshold(context, point)

    with Run(options, capabilities_of(problem).releases_gil) as run:
        context = context_of(run, problem, averaged=_averaged(problem, options))
        return run.carry_out(MethodSearch(context, find_start, _StayAtTheStart(), "certify", {}))


def check_risk(problem: Problem, risk: Risk | None) -> None:
    """Refuse `WorstCase` for a distribution whose scenarios cannot all be solved."""
    if isinstance(risk, WorstCase) and not is_enumerable(problem):
        count = problem.sampler.scenario_count
        raise ModelError(
            "WorstCase needs a distribution whose scenarios can all be solved, and this one has "
            f"{'infinitely many' if count is None else how_many(count)}. Use CVaR with a "
            "high level."
        )


def _averaged(problem: Problem, options: Options) -> Problem:
    """Return the problem with its exact terms at their means, unless a risk measure needs more."""
    return (
        problem if options.risk is not None and options.risk.weight else with_exact_terms(problem)
    )


class _StayAtTheStart(Method):
    """The method of `certify`: it keeps its start, and checks that it can have a gap."""

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        found = sequential.estimate_objective(start)
        share = found.objective.infeasible
        if share > (0 if found.objective.exhaustive else TOO_OFTEN):
            raise InfeasibleError(
                f"The decision is infeasible in {100 * share:.3g}% of scenarios, so it has no gap: "
                f"{conflict(context.base, context.decision(start), found.infeasible[0])}."
            )
        return "finished"

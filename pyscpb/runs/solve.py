"""`solve` and `certify` on a compiled problem."""

from __future__ import annotations

import math
from dataclasses import asdict

from pyscpb.common.arrays import Array
from pyscpb.errors import InfeasibleError
from pyscpb.execution.context import Run
from pyscpb.execution.sizes import scenarios_in
from pyscpb.methods import saa
from pyscpb.methods.auto import Search
from pyscpb.methods.sa.settings import PaperMethod
from pyscpb.methods.settings import SAA, Auto, Extensive, Method
from pyscpb.methods.start import starting_point, with_risk
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.recourse.diagnosis import check_decision, conflict
from pyscpb.results.result import Result, Status
from pyscpb.runs.termination import conclude
from pyscpb.saa.exact import is_small
from pyscpb.statistics.sequential import TOO_OFTEN, SequentialSampling

_ROUGH_THRESHOLD = 64  # scenarios that place CVaR's threshold at the start


def solve(problem: Problem, method: Method, options: Options, start: Array | None) -> Result:
    saa.check_suits(method, problem, options.max_samples)
    within_budget = (problem.sampler.scenario_count or 0) <= (options.max_samples or math.inf)
    exact = method == Extensive() or (method == Auto() and is_small(problem) and within_budget)

    def work(run: Run, sequential: SequentialSampling) -> Status:
        decision = starting_point(run, None if start is None else start / run.base.units)
        run.best = point = with_risk(run, decision, _ROUGH_THRESHOLD)
        run.report("start", None)
        run.anchor_at(point)
        if exact:
            status = saa.exactly(run, sequential, point, whole=method == Extensive())
        elif isinstance(method, Auto):
            return Search(run, sequential, method).run(point)
        elif isinstance(method, PaperMethod):
            status = saa.by_the_paper(run, point, method)
            run.best = _best_threshold(run, run.decision(run.best))
        else:
            assert isinstance(method, SAA)
            status = saa.saa(run, point, method)
        if options.certifies and status != "optimal":
            sequential.tighten(run.best)
        return status

    run = Run(problem, options, keep_decision=isinstance(method, PaperMethod))
    return conclude(run, work, method.name, asdict(method))


def certify(problem: Problem, decision: Array, options: Options) -> Result:
    def work(run: Run, sequential: SequentialSampling) -> Status:
        point = decision / run.base.units
        check_decision(run.base, point)
        run.best = _best_threshold(run, point)
        run.anchor_at(run.best)
        found = sequential.estimate(run.best)
        share = found.objective.infeasible
        if share > (TOO_OFTEN if found.objective.margin else 0):
            raise InfeasibleError(
                f"The decision is infeasible in {100 * share:.3g}% of scenarios, so it has no gap: "
                f"{conflict(run.base, point, found.witnesses[0])}."
            )
        sequential.tighten(run.best)
        return "finished"

    return conclude(Run(problem, options), work, "certify", {})


def _best_threshold(run: Run, decision: Array) -> Array:
    return with_risk(run, decision, scenarios_in(run.base, 0.5, least=2048))

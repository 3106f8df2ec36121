"""`solve` and `certify` on a compiled problem."""

from __future__ import annotations

import math
from dataclasses import asdict

from pyscpb.arrays import Array
from pyscpb.errors import InfeasibleError
from pyscpb.execution.run import Run
from pyscpb.execution.sizes import affordable
from pyscpb.feasibility.explanation import check_decision, conflict
from pyscpb.methods import drivers
from pyscpb.methods.auto import Search
from pyscpb.methods.ending import conclude
from pyscpb.methods.paper_settings import PaperMethod
from pyscpb.methods.settings import SAA, Auto, Extensive, Method
from pyscpb.methods.start import starting_point, with_risk
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.results.result import Result, Status
from pyscpb.sampled.exact import is_small
from pyscpb.statistics.certificate import TOO_OFTEN, Assessor

_ROUGH_THRESHOLD = 64  # scenarios that place CVaR's threshold at the start


def solve(problem: Problem, method: Method, options: Options, start: Array | None) -> Result:
    drivers.check_suits(method, problem, options.max_samples)
    within_budget = (problem.sampler.scenario_count or 0) <= (options.max_samples or math.inf)
    exact = method == Extensive() or (method == Auto() and is_small(problem) and within_budget)

    def work(run: Run, assessor: Assessor) -> Status:
        decision = starting_point(run, None if start is None else start / run.base.units)
        run.best = point = with_risk(run, decision, _ROUGH_THRESHOLD)
        run.report("start", None)
        run.anchor_at(point)
        if exact:
            status = drivers.exactly(run, assessor, point, whole=method == Extensive())
        elif isinstance(method, Auto):
            return Search(run, assessor, method).run(point)
        elif isinstance(method, PaperMethod):
            status = drivers.by_the_paper(run, point, method)
            run.best = _best_threshold(run, run.decision(run.best))
        else:
            assert isinstance(method, SAA)
            status = drivers.saa(run, point, method)
        if options.certifies and status != "optimal":
            assessor.tighten(run.best)
        return status

    run = Run(problem, options, keep_decision=isinstance(method, PaperMethod))
    return conclude(run, work, method.name, asdict(method))


def certify(problem: Problem, decision: Array, options: Options) -> Result:
    def work(run: Run, assessor: Assessor) -> Status:
        point = decision / run.base.units
        check_decision(run.base, point)
        run.best = _best_threshold(run, point)
        run.anchor_at(run.best)
        found = assessor.estimate(run.best)
        share = found.objective.infeasible
        if share > (TOO_OFTEN if found.objective.margin else 0):
            raise InfeasibleError(
                f"The decision is infeasible in {100 * share:.3g}% of scenarios, so it has no gap: "
                f"{conflict(run.base, point, found.witnesses[0])}."
            )
        assessor.tighten(run.best)
        return "finished"

    return conclude(Run(problem, options), work, "certify", {})


def _best_threshold(run: Run, decision: Array) -> Array:
    return with_risk(run, decision, affordable(run.base, 0.5, least=2048))

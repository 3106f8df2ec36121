"""From a compiled problem to a result: the search, its limits, and the last assessment."""

from __future__ import annotations

import math
import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

from pyscpb.arrays import Array
from pyscpb.deadline import Expired
from pyscpb.errors import Error, InfeasibleError, SolverError, warn
from pyscpb.execution.run import Run
from pyscpb.execution.sizes import affordable, even_below, task_size
from pyscpb.feasibility.explanation import check_decision, conflict
from pyscpb.feasibility.region import Region
from pyscpb.methods import drivers
from pyscpb.methods.auto import Search
from pyscpb.methods.paper_settings import PaperMethod
from pyscpb.methods.settings import SAA, Auto, Extensive, Method
from pyscpb.methods.start import starting_point, with_risk
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.recourse.oracle import Failure
from pyscpb.results.result import Result, Status
from pyscpb.sampled.cut_model import NotConvex
from pyscpb.sampled.exact import is_small
from pyscpb.sampling.sampler import listed
from pyscpb.statistics.certificate import Assessor

_PACKAGES = ("pyscpb", "numpy", "scipy", "pyomo", "highspy", "daqp", "piqp", "clarabel", "cyipopt")
_ROUGH_THRESHOLD = 64  # scenarios that place CVaR's threshold at the start
_LOOSE_TARGET = 0.1
_TOO_OFTEN = 0.01  # a plan that fails more often than this is refused, and not called conditional


def solve(problem: Problem, method: Method, options: Options, start: Array | None) -> Result:
    drivers.check_suits(method, problem, options.max_samples)

    def work(run: Run, assessor: Assessor) -> Status:
        decision = starting_point(run, None if start is None else start / run.base.units)
        run.best = point = with_risk(run, decision, _ROUGH_THRESHOLD)
        run.report("start", None)
        affordable_whole = (problem.sampler.scenario_count or 0) <= (
            options.max_samples or math.inf
        )
        batch, largest = assessor.smallest, affordable(problem, 0.7, least=64)
        if isinstance(method, Extensive) or (
            method == Auto() and is_small(problem) and affordable_whole
        ):
            status = drivers.exactly(run, assessor, point, isinstance(method, Extensive))
        elif isinstance(method, Auto):
            search = Search(run, assessor, method)
            status = search.run(point)
            largest = affordable(problem, 0.2)
            wanted = max(even_below(search.size / 3), search.least_batch)
            batch = max(
                batch, min(wanted, max(affordable(problem, 1.5, 64), 8 * task_size(problem)))
            )
        elif isinstance(method, SAA):
            status = drivers.saa(run, point, method)
        else:
            status = drivers.by_the_paper(run, point, method)
            run.best = _best_threshold(run, run.decision(run.best))
        if options.certifies and status not in ("optimal", "gap_reached"):
            assessor.tighten(run.best, batch, largest)
        return status

    run = Run(problem, options, keep_decision=isinstance(method, PaperMethod))
    return _conclude(run, work, method.name, asdict(method))


def certify(problem: Problem, decision: Array, options: Options) -> Result:
    def work(run: Run, assessor: Assessor) -> Status:
        point = decision / run.base.units
        check_decision(run.base, point)
        run.best = _best_threshold(run, point)
        found = assessor.estimate(run.best)
        share = found.objective.infeasible
        if share > (_TOO_OFTEN if found.objective.margin else 0):
            raise InfeasibleError(
                f"The decision is infeasible in {100 * share:.3g}% of scenarios, so it has no gap: "
                f"{conflict(run.base, point, found.witnesses[0])}."
            )
        assessor.tighten(run.best, assessor.smallest, affordable(problem, 0.7, least=64))
        return "finished"

    return _conclude(Run(problem, options), work, "certify", {})


def _best_threshold(run: Run, decision: Array) -> Array:
    return with_risk(run, decision, affordable(run.base, 0.5, least=2048))


def _conclude(
    run: Run, work: Callable[[Run, Assessor], Status], method: str, settings: dict[str, Any]
) -> Result:
    assessor = Assessor(run)
    with run:
        try:
            try:
                status = _within_limits(run, assessor, work)
                if run.best is None:  # there was no time even for a start
                    origin = Region(run.problem, run.cuts).nearest_decision(
                        0 * run.problem.first.cost.base
                    )
                    run.best = origin
                if not assessor.covers(run.best):
                    assessor.estimate(run.best, hurried=True)
                return _result(run, assessor, status, method, settings)
            except Failure as failure:
                raise SolverError(
                    f"A solve over the first stage failed, also when tried again: {failure}. Look "
                    "for numbers of very different sizes, and for an objective with no lower limit."
                ) from failure
        except Error as error:
            error.decision = None if run.best is None else run.problem.named(run.best)
            raise


def _within_limits(run: Run, assessor: Assessor, work: Callable[[Run, Assessor], Status]) -> Status:
    status: Status
    try:
        try:
            status = work(run, assessor)
            if run.best is not None and not assessor.covers(run.best):
                assessor.estimate(run.best)
        except Expired:
            status = "time_limit"
            with suppress(Expired):
                _use_remaining_time(run, assessor)
    except KeyboardInterrupt:
        if run.best is None:
            raise
        status = "interrupted"
    except NotConvex:
        run.notes.append(
            "The model is not convex: a value lies below another point's cut. Look at "
            f"{listed(list(run.problem.unproved))}. No gap is certified, and the decision may be "
            "far from optimal."
        )
        warn(run.notes[-1])
        assessor.latest = assessor.tightest = None
        assert run.best is not None
        assessor.estimate(run.best)
        return "finished"
    # A run cut short may have proved more about an earlier decision than about its last.
    tightest = assessor.tightest
    if status in ("time_limit", "interrupted") and tightest is not None:
        assessor.latest, run.best = tightest, tightest.point
    certified = run.best is not None and assessor.covers(run.best) and assessor.reached()
    return "gap_reached" if certified and status not in ("optimal", "interrupted") else status


def _use_remaining_time(run: Run, assessor: Assessor) -> None:
    if run.best is None:
        return
    latest = assessor.assessed(run.best)
    if run.options.certifies:
        if len(run.base.first.integers):  # a loose bound needs no tree, and so comes in time
            loose = _LOOSE_TARGET * (latest.objective.magnitude or latest.objective.spread)
            assessor.look(run.best, assessor.smallest, loose)
        assessor.tighten(run.best, assessor.smallest, affordable(run.base, 0.7, least=64))


def _result(
    run: Run, assessor: Assessor, status: Status, method: str, settings: dict[str, Any]
) -> Result:
    base, options, found = run.base, run.options, assessor.latest
    assert found is not None
    factor, objective = base.sign * base.objective_unit, found.objective
    if objective.infeasible == 1:
        raise InfeasibleError(
            "The run ended before it found a decision that is feasible: "
            f"{conflict(base, run.decision(found.point), found.witnesses[0])}. Give it more "
            "samples or more time."
        )
    bound = found.bound if math.isfinite(found.bound) else None
    notes = [*base.sampler.notes(), *run.notes]
    if base.unproved and bound is not None:
        notes.append(
            f"The gap holds if {listed(list(base.unproved))} is convex. No rule proves that, and "
            "no cut contradicted it."
        )
    if not objective.spread and objective.margin:
        notes.append("Every sampled scenario had the same cost. A rarer one may not.")
    return Result(
        decision=run.problem.named(found.point),
        objective=objective.for_user(factor, options.confidence),
        gap=bound / objective.magnitude if bound is not None and objective.magnitude else None,
        absolute_gap=None if bound is None else bound * base.objective_unit,
        status=status,
        samples=run.samples,
        sense="minimize" if base.sign > 0 else "maximize",
        method=method,
        seed=options.seed,
        seconds=run.monitor.seconds,
        infeasibility=assessor.infeasibility(found),
        percentiles=tuple(sorted((factor * found.percentiles + 0.0).tolist())),
        history=tuple(run.monitor.history),
        notes=tuple(notes),
        settings={**options.as_data(), "sampling": base.sampler.design, "method": settings},
        versions=dict(_versions()),
        variables=base.first_labels.variables,
        details=run.details,
    )


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions

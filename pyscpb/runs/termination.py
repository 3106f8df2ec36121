"""However a run ends, it leaves an assessed decision, or an error that carries the best one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyscpb.common.deadline import Expired
from pyscpb.common.phrases import listed
from pyscpb.errors import Error, SolverError, warn
from pyscpb.execution.context import Run
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.results.result import Result, Status
from pyscpb.runs.outcome import result_of
from pyscpb.saa.benders_cuts import NotConvex
from pyscpb.solvers.oracle import Failure
from pyscpb.statistics.sequential import SequentialSampling

Work = Callable[[Run, SequentialSampling], Status]
_LOOSE_TARGET = 0.1  # of the objective


def conclude(run: Run, work: Work, method: str, settings: dict[str, Any]) -> Result:
    sequential = SequentialSampling(run)
    with run, _carrying_the_best(run):
        status = _within_limits(run, sequential, work)
        if run.best is None:  # there was no time even for a start
            origin = 0 * run.problem.first.cost.base
            run.best = FeasibleSet(run.problem, run.cuts).nearest_decision(origin)
        if not sequential.covers(run.best):
            sequential.estimate(run.best, hurried=True)
        return result_of(run, sequential, status, method, settings)


@contextmanager
def _carrying_the_best(run: Run) -> Iterator[None]:
    try:
        try:
            yield
        except Failure as failure:
            raise SolverError(
                f"A solve over the first stage failed, also when tried again: {failure}. Look for "
                "numbers of very different sizes, and for an objective with no lower limit."
            ) from failure
    except Error as error:
        error.decision = None if run.best is None else run.problem.named(run.best)
        raise


def _within_limits(run: Run, sequential: SequentialSampling, work: Work) -> Status:
    status: Status
    try:
        try:
            status = work(run, sequential)
            if run.best is not None:
                sequential.assessed(run.best)
        except Expired:
            status = "time_limit"
            with suppress(Expired):
                _use_remaining_time(run, sequential)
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
        sequential.latest = sequential.tightest = None
        assert run.best is not None
        sequential.estimate(run.best)
        return "finished"
    # A run cut short may have proved more about an earlier decision than about its last.
    tightest = sequential.tightest
    if status in ("time_limit", "interrupted") and tightest is not None:
        sequential.latest, run.best = tightest, tightest.point
    certified = run.best is not None and sequential.covers(run.best) and sequential.reached()
    return "gap_reached" if certified and status not in ("optimal", "interrupted") else status


def _use_remaining_time(run: Run, sequential: SequentialSampling) -> None:
    if run.best is None:
        return
    latest = sequential.assessed(run.best)
    if run.options.certifies:
        if len(run.base.first.integers):  # a loose bound needs no tree, and so comes in time
            loose = _LOOSE_TARGET * (latest.objective.magnitude or latest.objective.spread)
            sequential.look(run.best, sequential.smallest, loose)
        sequential.tighten(run.best)

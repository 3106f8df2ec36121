"""The life cycle of a solve, which is the same for two stages, service levels and many stages.

A `Run` holds the limits and the means of one call: its deadline, workers, progress and checkpoint.
It carries out a `Search`, and ends it with the best answer however it is stopped.
"""

from __future__ import annotations

import math
import platform
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata

from pyscpb.core.deadline import Deadline, Expired, now
from pyscpb.core.errors import Error, SolverError
from pyscpb.results.record import Estimate, Status
from pyscpb.results.result import Result
from pyscpb.runtime.checkpoints.file import Checkpoint
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.runtime.workers import Workers
from pyscpb.solvers.oracle import Failure

# A time limit and Ctrl-C are kept to 2 s or a tenth of the limit. The last estimate may take half
# of that, which leaves the rest to a solver that is slow to stop.
_OVERTIME, _OVERTIME_SHARE = 1.0, 0.05
_WINDING_UP = 0.6  # seconds after Ctrl-C, for a better estimate and a bound
_PACKAGES = ("pyscpb", "numpy", "scipy", "pyomo", "highspy", "daqp", "piqp", "clarabel", "cyipopt")


@dataclass(frozen=True)
class Answer:
    """A checked decision with its objective and its gap, in the user's units.

    The `absolute_gap` is infinite if none is known. `meets_target` tells whether it is certified
    to be within the gap that was asked for, and `samples` counts the solves that finding it took.
    """

    decision: dict[str, float]
    objective: Estimate
    absolute_gap: float
    meets_target: bool
    samples: int


class Search(ABC):
    """An algorithm that holds its best answer so far, so that a `Run` can stop it at any moment."""

    @abstractmethod
    def search(self) -> Status:
        """Improve the answer and test its gap, and return why that ended.

        A deadline may end it with `Expired`, and Ctrl-C with `KeyboardInterrupt`.
        """

    @abstractmethod
    def decision(self) -> dict[str, float] | None:
        """Return the best decision so far, or None if the search has no answer yet."""

    @abstractmethod
    def wind_up(self, status: Status, deadline: Deadline) -> None:
        """After a stop, use the time that is left to value the best answer and to bound its gap."""

    @abstractmethod
    def answer(self, status: Status) -> Answer:
        """Return the best answer, checked, and valued as far as the run's `overtime` allows."""

    @abstractmethod
    def described(self, result: Result) -> Result:
        """Add to the result what only this search knows, such as its method and shadow prices."""

    @abstractmethod
    def advice(self) -> str:
        """Say what to look for in the model when a solver fails."""


class Run:
    """The limits and the means of one solve. It is a context manager.

    Args:
        options: The arguments of the call.
        threads_pay: Whether the solvers release the interpreter's lock. If they do, the default is
            a thread for each core.

    Attributes:
        workers: Run the long tasks, on the user's executor if there is one.
        threads: Run the tasks that are too short to be worth sending to another process.
        overtime: The deadline of everything that follows the search, such as the last estimate.
    """

    def __init__(self, options: Options, threads_pay: bool) -> None:
        self.options, self._threads_pay = options, threads_pay
        self._began, self._stack = now(), ExitStack()
        limit = math.inf if options.time_limit is None else options.time_limit
        self.overtime = Deadline(limit + max(_OVERTIME, _OVERTIME_SHARE * limit))

    def __enter__(self) -> Run:
        options = self.options
        with ExitStack() as stack:
            self.checkpoint = stack.enter_context(closing(Checkpoint(options.checkpoint)))
            self.threads = self.workers = stack.enter_context(
                Workers(options.workers, None, self._threads_pay)
            )
            if options.executor is not None:
                self.workers = stack.enter_context(
                    Workers(options.workers, options.executor, self._threads_pay)
                )
            self.monitor = stack.enter_context(closing(Monitor(options.progress, options.log)))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def deadline_at(self, share: float) -> Deadline:
        """Return the deadline at this share of the time limit."""
        limit = math.inf if self.options.time_limit is None else self.options.time_limit
        return Deadline(share * limit - (now() - self._began))

    def carry_out(self, search: Search) -> Result:
        """Run the search until it ends or is stopped, and return its best answer."""
        with _errors_carrying_the_decision(search):
            status = self._within_limits(search)
            try:
                return self._concluded(search, status)
            except KeyboardInterrupt:
                self.overtime = Deadline(0.0)
                return self._concluded(search, "interrupted")

    def _concluded(self, search: Search, status: Status) -> Result:
        answer = search.answer(status)
        result = search.described(self._result(answer, _final_status(status, answer)))
        return replace(result, seconds=self.monitor.seconds)

    def _within_limits(self, search: Search) -> Status:
        try:
            try:
                return search.search()
            except Expired:
                with suppress(Expired):
                    search.wind_up("time_limit", self.deadline_at(1.0))
                return "time_limit"
        except KeyboardInterrupt:
            self.overtime = Deadline(min(_WINDING_UP + _OVERTIME, self.overtime.remaining))
            if search.decision() is None:
                raise
            with suppress(Expired, KeyboardInterrupt):
                search.wind_up("interrupted", Deadline(min(_WINDING_UP, self.overtime.remaining)))
            return "interrupted"

    def _result(self, answer: Answer, status: Status) -> Result:
        objective, gap = answer.objective, answer.absolute_gap
        magnitude = max(objective.low, -objective.high, 0.0)  # the least in the interval
        return Result(
            decision=answer.decision,
            objective=objective,
            gap=gap / magnitude if math.isfinite(gap) and magnitude > 0 else None,
            absolute_gap=gap if math.isfinite(gap) else None,
            status=status,
            samples=answer.samples,
            seed=self.options.seed,
            seconds=self.monitor.seconds,
            history=tuple(self.monitor.history),
            notes=tuple(self.monitor.notes),
            settings=self.options.as_data(),
            versions=dict(_package_versions()),
            details=dict(self.monitor.details),
        )


def _final_status(status: Status, answer: Answer) -> Status:
    """Return the status that the answer bears out, whatever the search claimed."""
    if status == "interrupted" or (status == "optimal" and math.isfinite(answer.absolute_gap)):
        return status
    if answer.meets_target:
        return "gap_reached"
    return "finished" if status in ("gap_reached", "optimal") else status


@contextmanager
def solver_errors(advice: Callable[[], str]) -> Iterator[None]:
    """Turn a solver's failure into an error for the user, with advice on its cause."""
    try:
        yield
    except Failure as failure:
        raise SolverError(
            f"A solve failed, also when tried again: {failure}. {advice()}"
        ) from failure


@contextmanager
def _errors_carrying_the_decision(search: Search) -> Iterator[None]:
    try:
        with solver_errors(search.advice):
            yield
    except Error as error:
        error.decision = search.decision()
        raise


@cache
def _package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            known = getattr(sys.modules.get(package), "__version__", None)
            versions[package] = str(known or _installed_version(package))
    return versions


def _installed_version(package: str) -> str:
    """Read a package's version. `metadata.version` would parse its whole description too."""
    text = metadata.distribution(package).read_text("METADATA") or ""
    found = re.search(r"^Version: (\S+)", text, re.MULTILINE)
    return found[1] if found else metadata.version(package)

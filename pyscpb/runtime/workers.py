"""Running tasks in this thread, on other threads, or on any executor.

A task is `task(problem, deadline, *arguments)`. It keeps nothing between calls, so its result
does not depend on where it runs, and a lost one can be run again.
"""

from __future__ import annotations

import math
import threading
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import cloudpickle

from pyscpb.core.crew import Crew
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import Error, ModelError, warn
from pyscpb.reformulation.problem import Problem
from pyscpb.runtime import threads
from pyscpb.runtime.crews import DaskCrew, ThreadCrew
from pyscpb.runtime.threads import one_blas_thread

Outcome = TypeVar("Outcome")

_KEPT_PROBLEMS = 4  # a run has two at most, and workers may serve several runs
_GRACE = 0.5  # seconds past the deadline in which a worker can still report
_LONGEST_WAIT = 1e6  # seconds; locks refuse much longer timeouts
_POLL = 0.25  # seconds between two counts of a cluster's workers; one takes about a millisecond
_PENDING = object()

_PROBLEMS: OrderedDict[str, Problem] = OrderedDict()  # that this process was sent, by token
_LOCK = threading.Lock()


class Unknown:
    """A worker's reply when it does not have the problem yet."""


class Parcel:
    """A pickled problem, which travels with the first task for each of so many `processes`."""

    def __init__(self, problem: Problem, processes: int) -> None:
        self._token, self._copies = uuid.uuid4().hex, processes
        try:
            self._content: bytes = cloudpickle.dumps(problem)
        except Exception as error:
            raise ModelError(
                f"A sampler cannot be sent to other processes: {error}. Keep open files, locks and "
                "connections out of it, or use workers= in place of executor=."
            ) from error

    def send_again(self, copies: int) -> None:
        """Attach the problem to at least so many of the next messages."""
        self._copies = max(self._copies, copies)

    def message(
        self, task: Callable[..., Any], deadline: Deadline, arguments: tuple[Any, ...]
    ) -> tuple[str, bytes | None, bytes]:
        """Return the arguments of `perform` that run this task."""
        content = self._content if self._copies else None
        self._copies = max(self._copies - 1, 0)
        return self._token, content, cloudpickle.dumps((task, deadline, arguments))


def perform(token: str, content: bytes | None, call: bytes) -> Any:
    """Run a pickled task in a worker process, or return `Unknown` if its problem is not there."""
    problem = _problem(token, content)
    if problem is None:
        return Unknown()
    task, deadline, arguments = cloudpickle.loads(call)
    with one_blas_thread:
        return task(problem, deadline, *arguments)


def _problem(token: str, content: bytes | None) -> Problem | None:
    with _LOCK:
        if token not in _PROBLEMS:
            if content is None:
                return None
            try:
                _PROBLEMS[token] = cloudpickle.loads(content)
            except Exception as error:
                raise ModelError(
                    f"A worker cannot read the problem: {error!r}. Install the same packages "
                    "there as here, with any module of your own that a sampler uses."
                ) from error
        _PROBLEMS.move_to_end(token)
        if len(_PROBLEMS) > _KEPT_PROBLEMS:
            _PROBLEMS.popitem(last=False)
        return _PROBLEMS[token]


@dataclass
class _Job:
    arguments: tuple[Any, ...]
    future: Any
    accepted: bool = False  # it is known that a worker has run it


class Workers:
    """Runs tasks in parallel, and gives their results in order. It is a context manager.

    Args:
        count: The number of threads, or None for the default.
        executor: A `concurrent.futures.Executor` or a Dask client, to use in place of threads.
        threads_pay: Whether the tasks release the interpreter's lock. If they do, the default is a
            thread for each core, and otherwise they run in the calling thread.
    """

    def __init__(self, count: int | None, executor: Any, threads_pay: bool) -> None:
        self._stack = ExitStack()
        if executor is None:
            count = count or (threads.cores() if threads_pay else 1)
            if count > 1:
                executor = ThreadPoolExecutor(count, "pyscpb")
                self._stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        self._executor, self._count = executor, count
        self._dask = hasattr(executor, "scheduler_info")
        self._parcels: dict[Any, Parcel] = {}
        self._known_slots: list[int] = []
        self._next_count = -math.inf

    def __enter__(self) -> Workers:
        if self._dask and not self._slots():
            warn("The Dask cluster has no workers yet. The run waits for one.")
        self._stack.enter_context(threads.one_blas_thread)
        self._stack.enter_context(threads.leaving_highs_free())
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def map(
        self,
        task: Callable[..., Outcome],
        problem: Any,
        deadline: Deadline,
        arguments: Iterable[tuple[Any, ...]],
    ) -> Generator[Outcome, None, None]:
        """Yield `task(problem, deadline, *each)` for each of the `arguments`, in order.

        Closing the generator abandons the rest.
        """
        if self._executor is None:
            yield from (task(problem, deadline, *each) for each in arguments)
            return
        # A deadline of their own lets us stop these tasks alone.
        deadline, waiting = Deadline(deadline.remaining), iter(arguments)
        submit = partial(self._submit, task, problem, deadline)
        running: deque[_Job] = deque()
        try:
            while True:
                window = 2 * max(sum(self._slots()), 1)  # a cluster may grow or shrink meanwhile
                for each in islice(waiting, max(window - len(running), 0)):
                    running.append(_Job(each, submit(each)))
                if not running:
                    return
                outcome = self._result(running[0].future, deadline)
                if outcome is _PENDING or isinstance(outcome, Unknown):
                    refused = list(filter(_turned_away, running))
                    # Dask may give any of them to the newcomer. A pool's processes take turns.
                    copies = len(refused) if self._dask else 1
                    self._parcels[problem].send_again(copies)
                    for job in refused:
                        job.future = submit(job.arguments)
                    continue
                running.popleft()
                yield outcome
        except KeyboardInterrupt:
            # Ctrl-C reaches a pool's processes too, so what is left to do is done here.
            self._executor = None
            raise
        finally:
            deadline.expire()
            for job in running:
                with suppress(Exception):  # a cluster that is gone has nothing to cancel
                    job.future.cancel()

    def crew(self, makers: Sequence[Callable[[], Any]], deadline: Deadline, is_large: bool) -> Crew:
        """Make objects that live through many rounds of calls, which release the GIL.

        A cluster's workers keep them if the work `is_large`, and a round outweighs its messages.
        No other executor can send a task to where its object is, so threads take its place.
        """
        if self._executor is None:
            return Crew(makers)
        if self._dask and is_large and self._slots():
            return DaskCrew(makers, self._executor, deadline)
        count = sum(self._slots())
        is_local = isinstance(self._executor, ThreadPoolExecutor)
        return ThreadCrew(makers, count if is_local else min(count, threads.cores()))

    def _slots(self) -> list[int]:
        """Return how many tasks each worker runs at once."""
        if not self._dask:
            size = getattr(self._executor, "_max_workers", None) or self._count or threads.cores()
            return [1] * size
        if time.monotonic() >= self._next_count:
            try:
                self._known_slots = list(self._executor.nthreads().values())
            except Exception as error:
                raise _broken(error) from error
            self._next_count = time.monotonic() + _POLL
        return self._known_slots

    def _submit(
        self,
        task: Callable[..., Any],
        problem: Any,
        deadline: Deadline,
        arguments: tuple[Any, ...],
    ) -> Any:
        call: tuple[Any, ...] = (task, problem, deadline, *arguments)
        if not isinstance(self._executor, ThreadPoolExecutor):
            if problem not in self._parcels:
                self._parcels[problem] = Parcel(problem, len(self._slots()))
            call = (perform, *self._parcels[problem].message(task, deadline, arguments))
        try:
            return self._executor.submit(*call, **({"pure": False} if self._dask else {}))
        except Exception as error:
            raise _broken(error) from error

    def _result(self, future: Any, deadline: Deadline) -> Any:
        """Return a task's outcome. On a cluster, return `_PENDING` when it is time for a count."""
        seconds = deadline.remaining + _GRACE
        try:
            if self._dask and deadline.remaining > _POLL:
                with suppress(TimeoutError):
                    return future.result(_POLL)
                if not future.done():
                    return _PENDING
            return future.result(seconds if seconds < _LONGEST_WAIT else None)
        except TimeoutError:
            if math.isinf(seconds):
                raise
            self._executor = None  # it is busy or gone, and the time is up
            raise Expired from None
        except Exception as error:
            lost = type(error).__module__.startswith("distributed")
            if lost or isinstance(error, BrokenExecutor | CancelledError):
                raise _broken(error) from error
            raise


def _turned_away(job: _Job) -> bool:
    """Tell whether a job has come back undone, since its worker lacked the problem."""
    future = job.future
    if job.accepted or not future.done() or future.cancelled() or future.exception() is not None:
        return False
    job.accepted = not isinstance(future.result(), Unknown)
    return not job.accepted


def _broken(error: Exception) -> Error:
    return Error(
        f"The executor cannot run tasks: {error!r:.300}. Solve with checkpoint= to keep the work, "
        "or on a Dask cluster, which replaces a lost worker."
    )

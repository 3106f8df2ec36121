"""Runs tasks here, on threads, or on any executor.

A task is `task(problem, deadline, *arguments)`. It keeps nothing between calls, so its result
does not depend on where it runs, and a lost one can be run again.
"""

from __future__ import annotations

import os
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from pyscpb.deadline import Deadline
from pyscpb.errors import Error, ModelError
from pyscpb.problem import Problem

Outcome = TypeVar("Outcome")
_SMALLEST_THREADED = 600  # the size of a stage whose solves outweigh the Python between them
_KEPT_PROBLEMS = 4


class Workers:
    def __init__(self, problem: Problem, count: int | None, executor: Any) -> None:
        self._own = None
        if executor is None:
            # Only HiGHS releases the interpreter's lock while it works.
            linear = problem.second.kind == "linear" and not problem.force_ipopt
            count = count or (
                _cores() if linear and problem.second.size >= _SMALLEST_THREADED else 1
            )
            if count > 1:
                executor = self._own = ThreadPoolExecutor(count, thread_name_prefix="pyscpb")
        self._executor, self._count = executor, count
        self._dask = hasattr(executor, "scheduler_info")
        self._parcels: dict[Problem, tuple[str, Any]] = {}

    def __enter__(self) -> Workers:
        self._limit = one_blas_thread()
        return self

    def __exit__(self, *error: object) -> None:
        if self._own is not None:
            self._own.shutdown(wait=False, cancel_futures=True)
        self._limit.restore_original_limits()

    def map(
        self,
        task: Callable[..., Outcome],
        problem: Problem,
        deadline: Deadline,
        arguments: Iterable[tuple[Any, ...]],
    ) -> Generator[Outcome, None, None]:
        """The results in order. Closing the generator abandons the rest."""
        if self._executor is None:
            yield from (task(problem, deadline, *each) for each in arguments)
            return
        deadline, waiting = Deadline(deadline.remaining), iter(arguments)
        running: deque[tuple[Any, tuple[Any, ...]]] = deque()
        window = 2 * self._width()
        try:
            while True:
                for each in islice(waiting, window - len(running)):
                    running.append((self._submit(task, problem, deadline, each, False), each))
                if not running:
                    return
                future, each = running.popleft()
                while isinstance(outcome := future.result(), _Unknown):
                    future = self._submit(task, problem, deadline, each, True)
                yield outcome
        except BrokenExecutor as error:
            raise Error(
                f"The executor broke down: {error} Solve with checkpoint= to keep the work, or on "
                "a Dask cluster, which replaces a lost worker."
            ) from error
        finally:
            deadline.expire()
            for future, _ in running:
                future.cancel()

    def _width(self) -> int:
        if self._dask:
            return max(sum(self._executor.nthreads().values()), 1)
        return self._count or getattr(self._executor, "_max_workers", None) or _cores()

    def _submit(
        self,
        task: Callable[..., Any],
        problem: Problem,
        deadline: Deadline,
        arguments: tuple[Any, ...],
        with_problem: bool,
    ) -> Any:
        executor = self._executor
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(task, problem, deadline, *arguments)
        if problem not in self._parcels:
            parcel = _packed(problem)
            # As the result of a task, Dask sends it to each worker once, and again if it is lost.
            parcel = executor.submit(bytes, parcel, pure=False) if self._dask else parcel
            self._parcels[problem] = uuid.uuid4().hex, parcel
        token, parcel = self._parcels[problem]
        call = cloudpickle.dumps((task, deadline, arguments))
        if self._dask:
            return executor.submit(_remote, token, parcel, call, pure=False)
        return executor.submit(_remote, token, parcel if with_problem else None, call)


def one_blas_thread() -> Any:
    """Threads within a matrix product would compete with the workers, and change the rounding."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _packed(problem: Problem) -> bytes:
    try:
        return cloudpickle.dumps(problem)
    except Exception as error:
        raise ModelError(
            f"A sampler cannot be sent to other processes: {error}. Keep open files, locks and "
            "connections out of it, or use workers= in place of executor=."
        ) from error


class _Unknown:
    """A worker's reply when it does not have the problem yet."""


_PROBLEMS: OrderedDict[str, Problem] = OrderedDict()


def _remote(token: str, parcel: bytes | None, call: bytes) -> Any:
    problem = _PROBLEMS.get(token)
    if problem is None:
        if parcel is None:
            return _Unknown()
        problem = _PROBLEMS[token] = cloudpickle.loads(parcel)
        if len(_PROBLEMS) > _KEPT_PROBLEMS:
            _PROBLEMS.popitem(last=False)
    task, deadline, arguments = cloudpickle.loads(call)
    with one_blas_thread():
        return task(problem, deadline, *arguments)

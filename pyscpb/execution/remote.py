"""Sends tasks to other processes. Each keeps the problem, so that it travels about once."""

from __future__ import annotations

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import cloudpickle

from pyscpb.common.deadline import Deadline
from pyscpb.errors import ModelError
from pyscpb.execution.threads import one_blas_thread, one_highs_thread
from pyscpb.problem import Problem

_KEPT_PROBLEMS = 4  # a run has two at most, and workers may serve several runs
_PROBLEMS: OrderedDict[str, Problem] = OrderedDict()
_LOCK = threading.Lock()


class Unknown:
    """A worker's reply when it does not have the problem yet."""


class Parcel:
    """A packed problem. It goes with the first task for each of so many processes."""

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
        self._copies = max(self._copies, copies)

    def message(
        self, task: Callable[..., Any], deadline: Deadline, arguments: tuple[Any, ...]
    ) -> tuple[str, bytes | None, bytes]:
        """The arguments of `perform`."""
        content = self._content if self._copies else None
        self._copies = max(self._copies - 1, 0)
        return self._token, content, cloudpickle.dumps((task, deadline, arguments))


def perform(token: str, content: bytes | None, call: bytes) -> Any:
    problem = _problem(token, content)
    if problem is None:
        return Unknown()
    task, deadline, arguments = cloudpickle.loads(call)
    one_highs_thread()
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

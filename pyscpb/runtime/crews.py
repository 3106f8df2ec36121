"""Crews on threads and on a Dask cluster, whose workers keep their members between calls."""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from pyscpb.core.crew import Crew, CrewLost
from pyscpb.core.deadline import Deadline
from pyscpb.runtime.threads import one_blas_thread

_POLL = 0.25  # seconds between two looks at whether a worker is still there
_CREWS: dict[str, Crew] = {}  # that this process keeps for a Dask client, by token


class ThreadCrew(Crew):
    """Calls its members on so many threads, of which the caller's is one."""

    def __init__(self, makers: Sequence[Callable[[], Any]], count: int) -> None:
        self._helpers = min(count, len(makers)) - 1
        self._pool = ThreadPoolExecutor(max(self._helpers, 1), "pyscpb")  # ends with the crew
        self._members = self._map(lambda make: make(), makers)

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._map(lambda member: function(member, *arguments), self._members)

    def _map(self, call: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        results: list[Any] = [None] * len(items)
        waiting = iter(range(len(items)))

        def work() -> None:
            try:
                for number in waiting:
                    results[number] = call(items[number])
            finally:
                list(waiting)  # after an error or Ctrl-C, no other thread begins more

        helping = [self._pool.submit(work) for _ in range(self._helpers)]
        work()
        for future in helping:
            future.result()
        return results


class DaskCrew(Crew):
    """Gives each thread of a cluster a share of the members."""

    def __init__(
        self, makers: Sequence[Callable[[], Any]], client: Any, deadline: Deadline
    ) -> None:
        slots = sorted(
            (k, worker) for worker, count in client.nthreads().items() for k in range(count)
        )
        self._client, self._deadline = client, deadline
        self._shares = [(uuid.uuid4().hex, worker) for _, worker in slots[: len(makers)]]
        weakref.finalize(self, _dismiss, client, self._shares)
        parts = [each.tolist() for each in np.array_split(range(len(makers)), len(self._shares))]
        self._gathered(_make, [cloudpickle.dumps([makers[k] for k in part]) for part in parts])

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        call = cloudpickle.dumps((function, *arguments))
        return [
            result for part in self._gathered(_call, [call] * len(self._shares)) for result in part
        ]

    def _gathered(self, task: Callable[[str, bytes], Any], messages: list[bytes]) -> list[Any]:
        futures = [
            (self._client.submit(task, token, message, workers=[worker], pure=False), worker)
            for (token, worker), message in zip(self._shares, messages, strict=True)
        ]
        return [self._result(*each) for each in futures]

    def _result(self, future: Any, worker: str) -> Any:
        while True:
            with suppress(TimeoutError):
                return future.result(_POLL)
            self._deadline.check()
            if worker not in self._client.nthreads():
                raise CrewLost


def _make(token: str, makers: bytes) -> None:
    with one_blas_thread:
        _CREWS[token] = Crew(cloudpickle.loads(makers))


def _call(token: str, call: bytes) -> list[Any]:
    if token not in _CREWS:
        raise CrewLost
    with one_blas_thread:
        return _CREWS[token].each(*cloudpickle.loads(call))


def _forget(token: str) -> None:
    _CREWS.pop(token, None)


def _dismiss(client: Any, shares: list[tuple[str, str]]) -> None:
    from distributed import fire_and_forget

    with suppress(Exception):  # a cluster that is gone keeps nothing
        for token, worker in shares:
            fire_and_forget(client.submit(_forget, token, workers=[worker], pure=False))

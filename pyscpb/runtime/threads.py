"""Keeps the native libraries' own threads out of the way of ours, and of the user's."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import highspy
from threadpoolctl import ThreadpoolController


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def leaving_highs_free() -> Iterator[None]:
    """Remove this thread's HiGHS scheduler at the end of the block.

    One that is left would fail the user's next solve that sets `threads`.
    """
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(False)


class _OneBlasThread:
    """A context in which BLAS runs on one thread.

    Threads within a matrix product would compete with the workers, and change the rounding. The
    limit holds for the entire process, so the last user to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()

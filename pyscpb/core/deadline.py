"""What stops a run: its time limit, which loops check between solves, and Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def now() -> float:
    """Return the seconds on the clock that all limits are kept by."""
    return time.monotonic()


class Expired(Exception):
    """The deadline has passed."""


class Deadline:
    """A time limit, `seconds` from now. It can be sent to a worker on another machine."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._end = now() + seconds

    def __reduce__(self) -> tuple[Any, ...]:
        # Machines agree on durations, but not on the time.
        return Deadline, (self.remaining,)

    @property
    def remaining(self) -> float:
        return max(self._end - now(), 0.0)

    def share(self, share: float) -> Deadline:
        """Return the deadline after this share of the time that remains."""
        return Deadline(share * self.remaining)

    def check(self) -> None:
        """Raise `Expired` if the time is up."""
        if now() >= self._end:
            raise Expired

    def expire(self) -> None:
        """End the time at once."""
        self._end = -math.inf


NEVER = Deadline()


@contextmanager
def deferred_ctrl_c() -> Iterator[Callable[[], bool] | None]:
    """Hold back Ctrl-C until the block ends, since an exception must not unwind through a solver.

    This yields a function that tells whether it was pressed, for the solver's callback. It yields
    None where Ctrl-C raises nothing: on other threads, and under a handler of the user's.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield None
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield lambda: bool(pressed)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt

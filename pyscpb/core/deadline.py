"""The time limit of a run, which loops check between solves."""

from __future__ import annotations

import math
import time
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

    def check(self) -> None:
        """Raise `Expired` if the time is up."""
        if now() >= self._end:
            raise Expired

    def expire(self) -> None:
        """End the time at once."""
        self._end = -math.inf


NEVER = Deadline()

"""A clock that tests move by hand, and solvers that hang on it, so that no test is timed."""

import math
from types import SimpleNamespace

import numpy as np

from pyscpb.core import deadline as deadlines
from pyscpb.solvers.compiled import machine_code
from pyscpb.solvers.linear import highs
from pyscpb.solvers.simplex import kernel, lazy_kernel


class Clock:
    """The clock of all deadlines. It stands at `seconds`, and each look at it takes a `tick`."""

    def __init__(self, monkeypatch):
        self.seconds = self.tick = 0.0
        machine_code.runner()  # a run with a time limit would not wait for the compiler
        monkeypatch.setattr(deadlines, "time", SimpleNamespace(monotonic=self._look))

    def _look(self):
        self.seconds += self.tick
        return self.seconds


class Solvers:
    """HiGHS and the kernel, whose calls each take `pace` seconds, unless they are told to hang.

    Every call counts as one that may be long, so each must come with a deadline.
    `latest_end` is the latest of those so far.
    """

    def __init__(self, monkeypatch, clock):
        self._clock, self.calls, self.pace = clock, 0, 0.0
        self.hang_from(math.inf)
        run = highs._run

        def by_highs(solver, deadline):
            self._call(deadline)
            return run(solver, deadline)

        def by_kernel(deadline, work, call):
            self._call(deadline)
            call()

        monkeypatch.setattr(highs, "is_brief", lambda solver: False)
        monkeypatch.setattr(highs, "_run", by_highs)
        for module in (kernel, lazy_kernel):
            monkeypatch.setattr(module, "may_take_long", lambda blocks: True)
            monkeypatch.setattr(module, "call_until", by_kernel)

    def hang_from(self, call, ctrl_c=False):
        """Start over. From the call with this number on, each takes until its deadline.

        With `ctrl_c`, the first of them is interrupted instead.
        """
        self._first, self._ctrl_c, self.calls = call, ctrl_c, 0
        self._clock.seconds = self.latest_end = 0.0

    def some_calls(self):
        """Return the numbers of the first call, of the last, and of some between."""
        between = np.geomspace(1, self.calls, 4).astype(int)[1:-1].tolist()
        return sorted({0, *between, self.calls - 1})

    def _call(self, deadline):
        self.calls += 1
        left = math.inf if deadline is None else deadline.remaining
        self.latest_end = max(self.latest_end, self._clock.seconds + left)
        if self.calls <= self._first and self.pace <= left:
            self._clock.seconds += self.pace
            return
        if self._ctrl_c:
            self._ctrl_c = False
            raise KeyboardInterrupt
        assert left < math.inf, "a solve has no deadline"
        self._clock.seconds += left + 1e-9
        raise deadlines.Expired

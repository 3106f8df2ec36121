"""Stopping a long call of a kernel at a deadline or at Ctrl-C.

Machine code reads no clock and sees no signal. So a call that may be long runs on a thread of its
own, and the caller, who waits for it, sets a flag that the kernel reads at every pivot.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

from pyscpb.core.deadline import Deadline, deferred_ctrl_c
from pyscpb.solvers.compiled.fields import Integers

_POLL = 0.05  # seconds


def call_until(deadline: Deadline, stop: Integers, call: Callable[[], object]) -> None:
    """Make a call of a kernel that heeds the flag `stop`, or raise once it has been stopped."""
    deadline.check()
    thread = threading.Thread(target=call, name="pyscpb kernel")
    stop[0] = False
    with deferred_ctrl_c() as is_pressed:
        thread.start()
        try:
            while thread.is_alive() and deadline.remaining and not (is_pressed and is_pressed()):
                thread.join(_POLL)
        finally:
            stop[0] = True
            thread.join()
    deadline.check()

"""Stopping a long call of the kernel at a deadline or at Ctrl-C.

Machine code reads no clock and sees no signal. So a call that may be long runs on a thread of its
own, and the caller, who waits for it, sets a flag that the simplex method reads at every pivot.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

from pyscpb.core.deadline import Deadline, deferred_ctrl_c
from pyscpb.solvers.simplex.records import Block, Work

# Rows times entries. A cold solve makes a few pivots for each row, and one may touch every entry,
# so a smaller stage ends within some tenths of a second.
_BRIEF = 30_000_000
_POLL = 0.05  # seconds


def may_take_long(blocks: Sequence[Block]) -> bool:
    """Tell whether one scenario of these blocks may take longer than a time limit allows for."""
    return sum(block.rows * len(block.by_row.value) for block in blocks) > _BRIEF


def call_until(deadline: Deadline, work: Work, call: Callable[[], object]) -> None:
    """Make a call of the kernel on these working arrays, or raise once it has been stopped."""
    deadline.check()
    thread = threading.Thread(target=call, name="pyscpb kernel")
    work.stop[0] = False
    with deferred_ctrl_c() as is_pressed:
        thread.start()
        try:
            while thread.is_alive() and deadline.remaining and not (is_pressed and is_pressed()):
                thread.join(_POLL)
        finally:
            work.stop[0] = True
            thread.join()
    deadline.check()

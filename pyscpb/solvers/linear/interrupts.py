"""Lets Ctrl-C end a long run of HiGHS."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy

_BRIEF = 20_000  # nonzeros and rows; so small an LP ends in less time than anyone waits
_Callback = highspy.cb.HighsCallbackType
_POLLS = (
    _Callback.kCallbackSimplexInterrupt,
    _Callback.kCallbackIpmInterrupt,
    _Callback.kCallbackMipInterrupt,
)


@contextmanager
def interruptible(highs: Any) -> Iterator[None]:
    """Python sees Ctrl-C only while it runs, and an exception must not unwind through HiGHS."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed: list[int] = []

    def poll(kind: Any, message: str, state: Any, reply: Any, data: Any) -> None:
        reply.user_interrupt = bool(pressed)

    highs.setCallback(poll, pressed)
    # Polling slows every pivot. Branch and bound can be long at any size.
    polls = _POLLS if highs.getNumNz() + highs.getNumRow() > _BRIEF else _POLLS[-1:]
    for kind in polls:
        highs.startCallback(kind)
    signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for kind in polls:
            highs.stopCallback(kind)
        if pressed:
            raise KeyboardInterrupt

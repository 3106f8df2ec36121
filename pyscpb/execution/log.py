"""The progress of a run as a table, through the logger "pyscpb"."""

from __future__ import annotations

import logging
import math

from pyscpb.common.phrases import denoised
from pyscpb.results.digits import number, percent
from pyscpb.results.noise import largest
from pyscpb.results.record import Progress

_LINE = "{:<12} {:>11} {:>15} {:>15} {:>8} {:>8}"
_PAUSE = 1.0  # seconds between two lines of one phase


class Log:
    """Where the user has set up no logging, the table goes to the standard error stream."""

    def __init__(self) -> None:
        self._logger, self._level = logging.getLogger("pyscpb"), logging.getLogger("pyscpb").level
        self._handler = None if self._logger.hasHandlers() else logging.StreamHandler()
        if self._handler is not None:
            self._logger.addHandler(self._handler)
        if self._level == logging.NOTSET:
            self._logger.setLevel(logging.INFO)
        self._gap = ""
        self._size = 0.0  # the largest figure so far
        self._shown: Progress | None = None
        self._waiting: Progress | None = None
        self._logger.info(_LINE.format("phase", "samples", "estimate", "bound", "gap", "time"))

    def add(self, line: Progress) -> None:
        """Show the first and the last line of each phase, and one a second in between."""
        shown = self._shown
        if (
            shown is not None
            and shown.phase == line.phase
            and line.seconds < shown.seconds + _PAUSE
        ):
            self._waiting = line
            return
        if self._waiting is not None and self._waiting.phase != line.phase:
            self._show(self._waiting)
        self._show(line)

    def certified(self, gap: float) -> None:
        """Show this relative gap from the next line on."""
        self._gap = percent(denoised(gap, 1.0)) if math.isfinite(gap) else ""

    def close(self) -> None:
        if self._waiting is not None:
            self._show(self._waiting)
        if self._handler is not None:
            self._logger.removeHandler(self._handler)
        self._logger.setLevel(self._level)

    def _show(self, line: Progress) -> None:
        self._shown, self._waiting = line, None
        values = (line.estimate, line.bound)
        self._size = largest([self._size, *filter(None, values)])
        size = min(self._size, 1.0)  # a first bound may be far larger than any cost
        figures = ["" if value is None else number(denoised(value, size), 8) for value in values]
        self._logger.info(
            _LINE.format(
                line.phase, f"{line.samples:,}", *figures, self._gap, f"{line.seconds:.1f} s"
            )
        )

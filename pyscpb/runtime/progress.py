"""The progress of a run: its history, its progress bar and its log."""

from __future__ import annotations

import logging
import math
import sys
import threading
import warnings
from contextlib import suppress
from typing import Any

from pyscpb.core.deadline import now
from pyscpb.core.errors import denoised
from pyscpb.results.digits import number, percent
from pyscpb.results.noise import largest
from pyscpb.results.record import Progress
from pyscpb.solvers.compiled.machine_code import compile_listeners

_LINE = "{:<12} {:>11} {:>15} {:>15} {:>8} {:>8}"
_PAUSE = 1.0  # seconds between two lines of one phase
_TICK = 0.5  # seconds between two redraws of the bar


class Log:
    """Writes a table of a run's progress to the logger "pyscpb".

    Where the user has set up no logging, the table goes to the standard error stream.
    """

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


class Monitor:
    """Collects a run's history, notes and details, and feeds its progress bar and its log.

    With `show=None`, the bar appears on a terminal or in a notebook, unless there is a log.
    """

    def __init__(self, show: bool | None, log: bool = False) -> None:
        self.log = Log() if log else None
        self.history: list[Progress] = []
        self.notes: list[str] = []  # for the reader of the result
        self.details: dict[str, Any] = {}  # what the method tells of itself, as JSON data
        self._began = now()
        self._bar: Any = _bar() if show or (show is None and not log and _interactive()) else None
        self._bound: float | None = None
        self._phase = ""
        self._closed = threading.Event()
        if self._bar is not None:
            compile_listeners.append(self._show_compiling)
            threading.Thread(target=self._tick, name="pyscpb progress", daemon=True).start()

    @property
    def seconds(self) -> float:
        return now() - self._began

    def record(self, samples: int, phase: str, estimate: float | None, bound: float | None) -> None:
        """Add a line to the history, in the user's units. A `bound` of None repeats the last."""
        self._bound = self._bound if bound is None else bound
        self.history.append(Progress(samples, self.seconds, estimate, self._bound, phase))
        self.show(samples, phase)
        if self.log is not None:
            self.log.add(self.history[-1])

    def show(self, samples: int, phase: str) -> None:
        """Update the progress bar, without a line in the history."""
        if self._bar is None:
            return
        estimate = self.history[-1].estimate if self.history else None
        known = {"estimate": estimate, "bound": self._bound}
        figures = [f"{name} {number(value)}" for name, value in known.items() if value is not None]
        self._phase = phase
        self._bar.set_description_str(phase, refresh=False)
        self._bar.set_postfix_str(", ".join(figures), refresh=False)
        self._bar.update(samples - self._bar.n)

    def close(self) -> None:
        self._closed.set()
        if self.log is not None:
            self.log.close()
        if self._bar is not None:
            with suppress(ValueError):  # closed before
                compile_listeners.remove(self._show_compiling)
            self._bar.close()

    def _tick(self) -> None:
        """Keep the bar's clock running while a solver call says nothing."""
        while not self._closed.wait(_TICK):
            self._bar.refresh()

    def _show_compiling(self, compiling: bool) -> None:
        self._bar.set_description_str("compiling (only this once)" if compiling else self._phase)


def _interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def _bar() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm
    return tqdm(bar_format="{desc}: {n:,} samples, {elapsed}{postfix}", miniters=0)

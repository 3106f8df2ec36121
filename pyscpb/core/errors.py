"""The library's errors and warnings, and the phrases that their messages share."""

from __future__ import annotations

import importlib
import math
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType, ModuleType

_NAMES_SHOWN = 6
_ROUNDING = 1e-13  # relative; what some hundreds of additions can leave of a true zero


class Error(Exception):
    """Base of the library's errors.

    When a solve fails after it has found a decision, `decision` holds the best one so far.
    """

    decision: dict[str, float] | None = None


class ModelError(Error):
    """The model, a distribution or an argument is wrong, or is not supported."""


class DataError(Error):
    """A file or a table cannot be read or written."""


class InfeasibleError(Error):
    """No decision, or not the given one, satisfies the constraints."""


class UnboundedError(Error):
    """The objective improves without limit."""


class SolverError(Error):
    """A solver failed on a subproblem, also when it was tried again."""


class LimitError(Error):
    """The input is larger than a stated limit."""


def warn(message: str) -> None:
    """Issue a warning that points at the user's own line."""
    package = str(Path(__file__).parents[1])
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import a package of one of our extras, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        command = f'pip install ".[{extra}]" in a clone of pyscpb'
        if extra == "ipopt":
            command = f"conda install -c conda-forge cyipopt, then {command}"
        if not isinstance(error, ModuleNotFoundError):
            raise Error(
                f"{purpose} needs the package {name}, which fails to load: {error}"
            ) from error
        raise Error(f"{purpose} needs the package {name}. Install it: {command}.") from error


def listed(items: list[str]) -> str:
    """The first few items, for a message."""
    more = len(items) - _NAMES_SHOWN
    return ", ".join(items[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def how_many(count: int) -> str:
    """A number of scenarios, for a message."""
    return f"{count:,}" if count < 10**9 else f"about 1e{round(math.log10(count))}"


def denoised(value: float, size: float) -> float:
    """The value for a message: 0 if it is only rounding noise among numbers of this size."""
    return 0.0 if abs(value) <= _ROUNDING * size < math.inf else value


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after any that repeats, as when two indices print alike."""
    counts: dict[str, int] = {}
    result = []
    for name in names:
        count = counts[name] = counts.get(name, 0) + 1
        result.append(name if count == 1 else f"{name} #{count}")
    return result

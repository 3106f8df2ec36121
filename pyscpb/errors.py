"""Every error that the library raises on purpose, and its warnings."""

from __future__ import annotations

import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType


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
    package = str(Path(__file__).parent)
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

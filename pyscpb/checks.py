"""Checks of the numbers and choices that users pass."""

from __future__ import annotations

import math
from numbers import Integral, Real

from pyscpb.errors import ModelError


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def within(name: str, value: object, low: float, high: float, hint: str = "") -> float:
    """A number from `low` up to, but not including, `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        upper = "" if high == math.inf else f" and below {high:g}"
        raise ModelError(
            f"{name} must be a number of at least {low:g}{upper}, not {value!r}.{hint}"
        )
    return float(value)


def whole(name: str, value: object, least: int = 1) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or int(value) < least:  # type: ignore[call-overload]
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def one_of(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")

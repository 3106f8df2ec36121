"""Checks of the numbers and choices that users pass."""

from __future__ import annotations

import math
from decimal import Decimal
from numbers import Integral, Real

from pyscpb.core.errors import ModelError


def real(value: object) -> float:
    """The value as a float, or NaN if it is no number that a float can hold."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        return float(value)
    except (OverflowError, ValueError):
        return math.nan


def positive(name: str, value: object) -> float:
    """Return the argument `name` as a float, or refuse it unless it is positive and finite."""
    if not 0 < (number := real(value)) < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, not {value!r}.")
    return number


def within(name: str, value: object, low: float, high: float, hint: str = "") -> float:
    """Return the argument `name` as a float, or refuse it unless `low <= value < high`."""
    if not low <= (number := real(value)) < high:
        upper = "" if high == math.inf else f" and below {high:g}"
        raise ModelError(
            f"{name} must be a number of at least {low:g}{upper}, not {value!r}.{hint}"
        )
    return number


def integer(name: str, value: object, least: int = 1) -> int:
    """Return the argument `name` as an int, or refuse it if fractional or below `least`."""
    if not (number := real(value)).is_integer() or number < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value if isinstance(value, Integral) else number)  # a float would round a seed


def one_of(name: str, value: object, *choices: object) -> None:
    """Refuse the argument `name` unless it is one of the choices."""
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")

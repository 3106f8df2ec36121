"""Interval arithmetic: the range of an operation, given those of its arguments."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyscpb.core.stage.graph import NUMPY

# A message shows this much of an expression.
Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)
NON_NEGATIVE: Interval = (0.0, math.inf)

_INCREASING = ("sum", "max", "min", "exp", "sinh", "tanh", "atan", "asinh", "floor", "ceil")
_INCREASING_FROM_ZERO = ("log", "log10", "sqrt")
_BOUNDED = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "cosh": (1.0, math.inf)}
_TRUTH_VALUES = ("<", "<=", "==")


def product(left: Interval, right: Interval) -> Interval:
    """Multiply two intervals, where 0 times infinity is 0."""
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def image(operation: str, arguments: Sequence[Interval]) -> Interval:
    """Return an interval that holds every value that the operation takes where it is defined."""
    with np.errstate(all="ignore"):
        low, high = _image(operation, arguments)
    return (float(low), float(high)) if low <= high else EVERYTHING


def _image(operation: str, arguments: Sequence[Interval]) -> Interval:
    lows, highs = zip(*arguments, strict=True)
    if operation in _INCREASING:
        return NUMPY[operation](*lows), NUMPY[operation](*highs)
    if operation in _INCREASING_FROM_ZERO:
        return NUMPY[operation](max(lows[0], 0.0)), NUMPY[operation](highs[0])
    if operation == "product":
        return product(*arguments)
    if operation == "quotient":
        return product(arguments[0], image("power", [arguments[1], (-1.0, -1.0)]))
    if operation == "power":
        return _power(*arguments)
    if operation == "abs":
        return max(lows[0], -highs[0], 0.0), max(-lows[0], highs[0])
    if operation == "if":
        return min(lows[1:]), max(highs[1:])
    return (0.0, 1.0) if operation in _TRUTH_VALUES else _BOUNDED.get(operation, EVERYTHING)


def _power(base: Interval, exponent: Interval) -> Interval:
    constant = exponent[0] == exponent[1]
    if constant and exponent[0] % 2 == 0:
        base = _image("abs", [base])
    elif constant and exponent[0] % 2 == 1 and base[0] < 0:
        if exponent[0] > 0:
            return np.power(base[0], exponent[0]), np.power(base[1], exponent[0])
        if base[1] > 0:
            return EVERYTHING
        low, high = _power((-base[1], -base[0]), exponent)
        return -high, -low
    elif base[0] < 0 and not constant:
        return EVERYTHING
    corners = [np.power(abs(max(end, 0.0)), power) for end in base for power in exponent]
    return min(corners), max(corners)

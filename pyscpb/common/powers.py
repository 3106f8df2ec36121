"""Rounding of sample sizes to those at which a Sobol design is balanced."""

from __future__ import annotations

import math


def power_below(count: float) -> int:
    """The largest power of 2 up to `count`, and at least 1. Sobol designs are even at those."""
    return 2 ** int(math.log2(min(max(count, 1), 2**62)))


def power_above(count: float) -> int:
    return 2 ** math.ceil(math.log2(min(max(count, 1), 2**62)))


def balanced_below(count: float) -> int:
    """As `power_below`, with the finer steps 3 × 2ᵏ, at which a design is three even ones."""
    return max(power_below(count), 3 * power_below(count / 3) if count >= 3 else 1)


def balanced_above(count: float) -> int:
    return min(power_above(count), 3 * power_above(count / 3))

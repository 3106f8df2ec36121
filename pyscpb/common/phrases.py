"""Phrases that several messages share."""

from __future__ import annotations

import math
from collections.abc import Iterable

_NAMES_SHOWN = 6
_ROUNDING = 1e-13  # relative; what some hundreds of additions can leave of a true zero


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

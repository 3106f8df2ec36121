"""Formats numbers with as many digits as mean something, and never rounds a bound inwards."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal, localcontext

VALUE_DIGITS = 6  # solvers work to about 1e-7, so a seventh digit is noise
EXACT_DIGITS = 10  # an exact objective is compared with published ones
BOUND_DIGITS = 2  # rounding up then overstates a bound by at most a tenth
PLAIN_EXPONENTS = range(-4, 15)  # beyond these, zeros are too many to count
WHOLE_FROM = 5  # from this half-width on, tenths add nothing
LOPSIDED = 1.5  # when one arm of an interval is this much longer, ± would mislead
# Holds any difference of two floats, and does not depend on the user's decimal settings.
_WIDE = Context(prec=700)


def finite(*values: float) -> bool:
    return all(math.isfinite(value) for value in values)


def number(value: float, significant: int = VALUE_DIGITS) -> str:
    """Format a number to so many significant digits, as `1,234.57`. Whole digits are all kept."""
    if not finite(value):
        return str(float(value))
    exact = _decimal(value)
    return _trimmed(_round(exact, _place(exact, significant), ROUND_HALF_EVEN))


def bound(value: float) -> str:
    """An upper bound, rounded up."""
    return _trimmed(_directed(_decimal(value), BOUND_DIGITS, ROUND_CEILING))


def percent(share: float, *, up: bool = True) -> str:
    """A share as a percentage: a bound rounded up, or a confidence rounded down."""
    exact = _decimal(share).scaleb(2, _WIDE)
    if up:
        return f"{_trimmed(_directed(exact, BOUND_DIGITS, ROUND_CEILING))}%"
    return f"{_trimmed(_directed(exact, EXACT_DIGITS, ROUND_FLOOR))}%"


def ends(low: float, high: float) -> tuple[str, str]:
    """The ends of a finite interval, rounded outwards."""
    lower, upper = _decimal(low), _decimal(high)
    place = _interval_place(lower, upper)
    return _show(_round(lower, place, ROUND_FLOOR)), _show(_round(upper, place, ROUND_CEILING))


def interval(mean: float, low: float, high: float, lopsided: float = LOPSIDED) -> str:
    """Format a mean and its interval, as `254,312 ± 9`. What is shown contains the interval.

    Both ends are shown if one arm is more than `lopsided` times the other.
    """
    if not finite(mean):
        return "unknown" if math.isnan(mean) else number(mean)
    if not finite(low, high):
        return f"about {number(mean)} (no interval)"
    if low == high:
        return number(mean, EXACT_DIGITS)
    lower, upper = _decimal(low), _decimal(high)
    place = _interval_place(lower, upper)
    centre = _round(_decimal(mean), place, ROUND_HALF_EVEN)
    short, long = sorted((mean - low, high - mean))
    if long > lopsided * short + 10.0**place:
        return "{} (from {} to {})".format(_show(centre), *ends(low, high))
    with localcontext(_WIDE):
        half_width = max(upper - centre, centre - lower)
    return f"{_show(centre)} ± {_show(_round(half_width, place, ROUND_CEILING))}"


def _decimal(value: float) -> Decimal:
    # The last two digits of a float are noise, which must not turn 0.3% into 0.31%.
    return Decimal(f"{value:.15g}")


def _place(value: Decimal, significant: int) -> int:
    """The power of ten of the last digit to show."""
    place = value.adjusted() - significant + 1
    return min(place, 0) if value.adjusted() in PLAIN_EXPONENTS else place


def _interval_place(lower: Decimal, upper: Decimal) -> int:
    with localcontext(_WIDE):
        half, size = (upper - lower) / 2, max(abs(lower), abs(upper))
    finest = _place(size, EXACT_DIGITS)
    if not half:
        return finest
    place = half.adjusted() - BOUND_DIGITS + 1
    return max(place, finest, 0 if half >= WHOLE_FROM else place)


def _round(value: Decimal, place: int, rounding: str) -> Decimal:
    return value.quantize(Decimal(f"1e{place}"), rounding, _WIDE)


def _directed(value: Decimal, significant: int, rounding: str) -> Decimal:
    if not value.is_finite():
        return value
    return _round(value, value.adjusted() - significant + 1, rounding)


def _trimmed(value: Decimal) -> str:
    return _show(value.normalize(_WIDE))


def _show(value: Decimal) -> str:
    if not value:
        return "0"
    return f"{value:,f}" if value.adjusted() in PLAIN_EXPONENTS else f"{value:e}"

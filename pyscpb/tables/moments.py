"""Dates and times as people write them, and the periods that they fall in."""

from __future__ import annotations

import calendar
import datetime as dt
import re
from collections.abc import Callable, Sequence

import numpy as np

from pyscpb.errors import DataError
from pyscpb.tables.sheet import quoted

PERIODS = ("day", "week", "month", "year")

_TIME = r"(?:[ T,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?)? ?(Z|UTC|[+-]\d\d:?\d\d)?"
_WEEKDAY = r"(?:[^\W\d]{2,9},? )??"
_DATE = re.compile(
    _WEEKDAY + r"(\d{1,4}|[^\W\d]{3,9})[-./ ]+(\d{1,2}|[^\W\d]{3,9})[-./ ,]+(\d{1,4})" + _TIME,
    re.IGNORECASE,
)
_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {name: number for number, name in enumerate(_NAMES.split(), start=1)}
_MONTHS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1)}  # the places of year, month and day


def moments_of(
    cells: Sequence[object], where: Callable[[int], str], strict: bool
) -> list[dt.datetime | None]:
    """Return the local time that each distinct cell spells, or None where it is no date.

    Day and month may come in either order, and the cells together must settle which. If they do
    not, the order under which they span the shortest time is taken; with `strict`, a tie is an
    error.
    """
    readings = [[_moment(cell, order) for cell in cells] for order in _ORDERS.values()]
    counts = [sum(each is not None for each in reading) for reading in readings]
    if counts[0] != counts[1] or readings[0] == readings[1]:
        return readings[int(counts[1] > counts[0])]
    spans = [max(filter(None, reading)) - min(filter(None, reading)) for reading in readings]
    if spans[0] == spans[1] and strict:
        place = next(k for k, pair in enumerate(zip(*readings, strict=True)) if pair[0] != pair[1])
        raise DataError(
            f"{where(place)}: {quoted(cells[place])} could have its day or its month first. Write "
            "dates as 2024-03-05."
        )
    return readings[int(spans[1] < spans[0])]


def _moment(cell: object, order: tuple[int, int, int]) -> dt.datetime | None:
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, dt.datetime):
        return dt.datetime(*cell.timetuple()[:6])
    if isinstance(cell, dt.date):
        return dt.datetime(cell.year, cell.month, cell.day)
    if not isinstance(cell, str) or not (found := _DATE.fullmatch(cell.strip())):
        return None
    *parts, hour, minute, second, half, _ = found.groups()
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = (0, 1, 2)
    elif not (parts[0] + parts[1]).isdigit() or "." in cell[:6]:  # 5.3.2024 is never in May
        order = (2, 1, 0) if parts[0].isdigit() else (2, 0, 1)
    year, month, day = (parts[place] for place in order)
    try:
        number = int(month) if month.isdigit() else _MONTHS[month[:3].casefold()]
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        hours = int(hour or 0) % (12 if half else 25) + 12 * (str(half).lower() == "pm")
        time = dt.timedelta(hours=hours, minutes=int(minute or 0), seconds=int(second or 0))
        return dt.datetime(century + int(year), number, int(day)) + time
    except (KeyError, ValueError, OverflowError):
        return None


def in_period(moment: dt.datetime, period: str) -> tuple[dt.datetime, tuple[int, int, dt.time]]:
    """Return when the moment's period begins, and its step in it. A week begins on Monday."""
    day = dt.datetime(moment.year, moment.month, moment.day)
    if period == "year":
        return day.replace(month=1, day=1), (moment.month, _day_of_month(moment), moment.time())
    if period == "month":
        return day.replace(day=1), (0, moment.day, moment.time())
    weekday = moment.weekday() if period == "week" else 0
    return day - dt.timedelta(days=weekday), (0, weekday, moment.time())


def _day_of_month(moment: dt.datetime) -> int:
    """February's last day is one step, whether it is the 28th or the 29th."""
    is_last = moment.day == calendar.monthrange(moment.year, moment.month)[1]
    return 31 if is_last else moment.day

"""Dates, times of day, months and weekdays as people write them."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.errors import DataError
from pyscpb.tables.sheet import quoted

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
)
_WEEKDAY_NAMES = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunes martes miércoles jueves viernes sábado domingo",
    "segunda terça quarta quinta sexta sábado domingo",
)
_CLOCK = r"(\d{1,2}):([0-5]\d)(?::([0-5]\d)(?:[.,]\d+)?)? ?([ap]m)?"
_TIME_OF_DAY = re.compile(_CLOCK + r"(?: ?[-–] ?\d{1,2}:\d\d)?", re.IGNORECASE)
_TIMESTAMP = re.compile(
    rf"(?P<day>.{{5,40}}?)(?:[ T,]+(?P<clock>{_CLOCK}))? ?"
    r"(?P<zone>Z|UTC|[+-][01]\d:[0-5]\d|(?(clock)[+-]|\+)[01]\d(?:[0-5]\d)?)?",
    re.IGNORECASE,
)
_SERIAL = re.compile(r"[2-6]\d{4}([.,]\d+)?")  # a spreadsheet's count of days, from 1954 to 2091
# Formats are for the words of a date, with "M3" for a month that cannot be taken for a day.
_DAYS = ("%Y %m %d", "%Y M%m %d", "%d M%m %Y", "%d M%m %y", "M%m %d %Y", "M%m %d %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_MONTHS = ("%Y M%m", "M%m %Y")
_ONLY_AS_TIMESTAMPS = ("M%m %y", "%Y%m%d")  # elsewhere, Jan-20 may be a day and 20200105 a number


def _abbreviations(languages: Sequence[str], shortest: int) -> dict[str, int]:
    """Number the names from 1, under each of their abbreviations. The first language prevails."""
    return {
        name[:length]: number
        for names in reversed(languages)
        for number, name in enumerate(names.split(), start=1)
        for length in range(shortest, len(name) + 1)
    }


_MONTH_NUMBERS = _abbreviations(_MONTH_NAMES, 3) | {"mrz": 3}
_WEEKDAY_NUMBERS = _abbreviations(_WEEKDAY_NAMES, 2)


def month_of(label: object) -> int | None:
    """Return 1 for a name of January, and so on."""
    return _MONTH_NUMBERS.get(label.strip(" .").casefold()) if isinstance(label, str) else None


def weekday_of(label: object) -> int | None:
    """Return 1 for a name of Monday, and so on."""
    return _WEEKDAY_NUMBERS.get(label.strip(" .").casefold()) if isinstance(label, str) else None


def clock_of(label: object) -> dt.timedelta | None:
    """Return the time since midnight of `6:00`, `6:00 pm`, `06:00-07:00` or `24:00`."""
    if isinstance(label, dt.timedelta):
        return label
    if not isinstance(label, str | dt.time) or not (found := _TIME_OF_DAY.fullmatch(str(label))):
        return None
    hours, minutes, seconds = (int(part or 0) for part in found.groups()[:3])
    if half := found[4]:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    return dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)


@dataclass(frozen=True)
class Timestamps:
    """A column of cells, read as points in time."""

    local: Any  # a DatetimeIndex of the times on the wall, with NaT for a cell that is no date
    offsets: Any  # a TimedeltaIndex of their offsets from UTC, which are 0 unless they are stated
    has_hour_24: bool

    def datetimes(self) -> list[dt.datetime | None]:
        """Return the local times. They keep their offsets where only those tell two apart."""
        known = self.local.notna()
        times = list(np.where(known, self.local.to_pydatetime(), np.array(None)))
        if self.local.nunique() < (self.local - self.offsets).nunique():
            zones = map(dt.timezone, self.offsets.to_pytimedelta())
            return [t and t.replace(tzinfo=zone) for t, zone in zip(times, zones, strict=True)]
        return times


def timestamps_of(cells: Sequence[object], where: Callable[[int], str] | None = None) -> Timestamps:
    """Read the cells as dates, with any times of day.

    If they must all be dates, pass `where`, which names the cell at a position for an error.
    """
    import pandas as pd

    if where is not None and all(_SERIAL.fullmatch(str(cell)) for cell in cells):
        serials = [float(str(cell).replace(",", ".")) for cell in cells]
        cells = pd.to_datetime(serials, unit="D", origin="1899-12-30").round("min")
    matches = (_TIMESTAMP.fullmatch(_text(cell)) for cell in cells)
    parts = [match.group("day", "clock", "zone") if match else (None,) * 3 for match in matches]
    days, clocks, zones = ([part[k] or "" for part in parts] for k in range(3))
    since_midnight = {clock: clock_of(clock) or dt.timedelta() for clock in set(clocks)}
    from_utc = {zone: pd.Timestamp(f"2000-01-01 00:00{zone.upper()}") for zone in set(zones)}
    dates = _dates(list(dict.fromkeys(days)), where and (lambda day: where(days.index(day))))
    local = pd.DatetimeIndex(dates.reindex(days)) + pd.to_timedelta(
        [since_midnight[clock] for clock in clocks]
    )
    if where is not None and local.hasnans:
        place = int(local.isna().argmax())
        raise DataError(
            f"{where(place)}: {quoted(cells[place])} is not a date, which period= needs. "
            "Write it as 2024-03-05 or 2024-03-05 14:00."
        )
    offsets = pd.to_timedelta([from_utc[zone].utcoffset() or dt.timedelta() for zone in zones])
    return Timestamps(local, offsets, dt.timedelta(hours=24) in since_midnight.values())


def _text(cell: Any) -> str:
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[s]")
    if isinstance(cell, float):  # a workbook's 20200105
        return f"{cell:.0f}" if cell.is_integer() else ""
    return str(getattr(cell, "start_time", cell)).strip()  # a Period of pandas has a start


def _dates(days: list[str], where: Callable[[str], str] | None) -> Any:
    """Return a Series of the date that each text spells.

    Day and month may come in either order, and the texts together must settle which. If both
    orders make dates of them all, the one that leaves the shorter gaps is taken.
    """
    import pandas as pd

    words = pd.Series([_words(day) for day in days], index=days, dtype=object)

    def read(*formats: str) -> Any:
        dates = pd.to_datetime(words, format=formats[0], errors="coerce")
        return dates.where(dates.notna(), read(*formats[1:])) if formats[1:] else dates

    dates = read(*_DAYS, *(_ONLY_AS_TIMESTAMPS if where else ()))
    months = read(*_MONTHS)
    if months.count() == words.str.fullmatch(r"\d{4} M\d+|M\d+ \d{4}").sum():  # unlike 2012-13
        dates = dates.where(months.isna(), months)
    one, other = (dates.where(dates.notna(), read(*order)) for order in (_DAY_FIRST, _MONTH_FIRST))
    if one.count() != other.count() or one.equals(other):
        return one if one.count() >= other.count() else other
    gaps = [each.dropna().sort_values().diff().max() for each in (one, other)]
    if where is not None and one.count() > 1 and gaps[0] == gaps[1]:
        day = (one.notna() & (one != other)).idxmax()
        raise DataError(
            f"{where(day)}: {quoted(day)} could have its day or its month first. Write dates as "
            "2024-03-05."
        )
    return other if gaps[1] < gaps[0] else one


def _words(day: str) -> str:
    """Return the year, month and day as they come, without a weekday and with spaces between."""
    day = re.sub(r"^(\d{4})[-/M](\d\d)$", r"\1 M\2", day)
    day = re.sub(r"^(\d\d?)[-/](\d{4})$", r"M\1 \2", day)
    day = re.sub(r"^(\d{4})[- ]?Q([1-4])$", lambda m: f"{m[1]} M{3 * int(m[2]) - 2}", day)
    day = re.sub(r"(?<!\S)(\d\d?)\. ?(\d\d?)\.", r"\1 M\2 ", day)  # 5.3.2024 is never in May
    words = re.split(r"[-./, ]+", day)
    if len(words) == 4 and words[0].isalpha():
        del words[0]
    months = (month_of(word) or (month_of(word[:3]) if len(words) == 3 else 0) for word in words)
    return " ".join(f"M{month}" if month else w for w, month in zip(words, months, strict=True))

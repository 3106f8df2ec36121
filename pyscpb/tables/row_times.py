"""The times of a series' rows, from its dates, its times of day or the columns that count."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.columns import COUNTERS_OF_TIME, HOURS, is_date
from pyscpb.tables.dates import clock_of, month_of, timestamps_of
from pyscpb.tables.names import folded, spelled
from pyscpb.tables.numbers import is_number, readings

_HOUR, _DAY = 3600, 86_400
_YEAR = 365.25 * _DAY
_MONDAY = "2001-01-01"  # from which seconds are counted
_RARE = 0.05  # a time of day or a weekday with this share of another's rows is not in the calendar
_MOST_REPEATS = 0.02  # the share of rows with the time of another, as when clocks go back
_END_OF_INTERVAL = re.compile(r"(?<=\d:\d\d) [-–] .*")

Columns = Mapping[Any, Sequence[Any]]


@dataclass(frozen=True)
class Calendar:
    """Numbers the periods of a series, which are `step` seconds apart.

    With steps of a day or less, only the `weekdays` and the `clocks` count. These are times of day,
    in steps. So a Monday may follow a Friday.
    """

    origin: float
    step: float
    weekdays: Array | None = None
    clocks: Array | None = None

    @staticmethod
    def of(seconds: Array, season: int) -> Calendar:
        """Return the calendar of rows at these times, of which some may be missing."""
        gaps = np.diff(np.unique(seconds))
        step = float(np.median(gaps)) if len(gaps) else _DAY
        if 27 * _DAY < step < 1.02 * _YEAR:
            return Calendar(seconds.max(), _YEAR / round(_YEAR / step))
        if abs(step * season / _YEAR - 1) < 0.02:  # a year has no whole number of days or weeks
            return Calendar(seconds.max(), _YEAR / season)
        if _DAY % step:
            return Calendar(seconds.max(), step)
        origin, per_day = seconds.max() % step, int(_DAY // step)
        days, clocks = np.divmod(np.round((seconds - origin) / step).astype(int), per_day)
        weekdays = _usual(days % 7) if np.ptp(days) >= 21 else np.arange(7)
        clocks = _usual(clocks) if np.ptp(days) >= 2 else np.arange(per_day)
        for full, own in ((per_day, len(clocks)), (7 * per_day, len(weekdays) * len(clocks))):
            if season == full > own:
                raise DataError(
                    f"The history has rows for only {own:,} of a season's {season:,} periods. Pass "
                    f"season={own}, or give the others rows too."
                )
        return Calendar(origin, step, weekdays, clocks)

    def numbers(self, seconds: Array) -> Array:
        """Return the numbers of the periods at these times."""
        steps = np.round((seconds - self.origin) / self.step).astype(int)
        if self.weekdays is None or self.clocks is None:
            return steps
        days, clocks = np.divmod(steps, int(_DAY // self.step))
        days = days // 7 * len(self.weekdays) + self.weekdays.searchsorted(days % 7)
        return days * len(self.clocks) + self.clocks.searchsorted(clocks)

    def other_name(self, number: int, label: Any) -> str | None:
        """Return a period's time of day or month, if the label names one that is not its own."""
        if (clock := clock_of(label)) is not None and self.clocks is not None and self.step > 60:
            own = self.origin + self.step * self.clocks[number % len(self.clocks)]
            # Either may mark the end of its period.
            is_near = (own - clock.total_seconds() + self.step) % _DAY <= 2 * self.step
            is_day = self.step == _DAY
            return None if is_near or is_day else f"{own // _HOUR:02.0f}:{own % _HOUR // 60:02.0f}"
        if month_of(label) and self.step == _YEAR / 12:
            latest = np.datetime64(_MONDAY) + np.timedelta64(int(self.origin), "s")
            month = (latest.astype("datetime64[M]") + np.timedelta64(number, "M")).item()
            return None if month.month == month_of(label) else f"{month:%B}"
        return None


@dataclass(frozen=True)
class RowTimes:
    """A table's rows in time order, and the `numbers` of their periods, which show any gaps.

    A table with dates also has its rows' `seconds`, and a `calendar`. `end` names the last row.
    """

    order: Array
    numbers: Array
    end: str = ""
    seconds: Array | None = None
    calendar: Calendar | None = None


def row_times(columns: Columns, positions: Array, season: int) -> RowTimes:
    """Read the columns that are no series. Without any of time, the rows' `positions` count."""
    counters = _counters(columns)
    dated, used = _dates(columns, counters)
    plain = RowTimes(np.arange(len(positions)), positions)
    if dated is None:
        return _counted(list(counters.values())) if counters and len(positions) > 1 else plain
    order = np.argsort(dated, kind="stable")
    if np.count_nonzero(np.diff(dated[order]) == 0) > max(_MOST_REPEATS * len(dated), 1):
        if np.array_equal(order, plain.order):  # the dates are days, say, and the rows hours
            return _by_day(dated, season, plain)
        raise DataError(
            "Several rows of the history have the same time, and they are not in time order. Give "
            "each period one row, and each series a column. For the long form, pass scenario= for "
            "the time, index= for the series and value=."
        )
    calendar = Calendar.of(dated, season)
    last = (cells[order[-1]] for cells in used)
    end = " ".join(
        spelled(k.astype("M8[s]").item() if isinstance(k, np.datetime64) else k) for k in last
    )
    return RowTimes(order, calendar.numbers(dated[order]), end, dated[order], calendar)


def _usual(values: Array) -> Array:
    counts = np.bincount(values)
    return np.flatnonzero(counts > _RARE * counts.max())


def _by_day(seconds: Array, season: int, plain: RowTimes) -> RowTimes:
    """Take the rows of each date as consecutive, unless a date's missing rows would shift them."""
    counts = np.unique(seconds, return_counts=True)[1][1:-1]
    if season > 1 and len(counts) and season % counts.max() == 0 and np.ptp(counts):
        raise DataError(
            f"The history has from {counts.min():,} to {counts.max():,} rows for each date, and "
            "does not say which are missing. Add a column headed hour or period, or write the "
            "times as 2024-03-05 14:00."
        )
    return plain


def _counters(columns: Columns) -> dict[str, Array]:
    """Return the numbers of the columns that count time, from the coarsest to the finest."""
    by_name = {"hour" if folded(k) in HOURS else folded(k): own for k, own in columns.items()}
    found = {}
    for name in (name for name in COUNTERS_OF_TIME if name in by_name):
        cells = [month_of(cell) or cell for cell in by_name[name]]
        if all(map(is_number, cells)):
            found[name] = np.array([next(iter(readings(cell).values())) for cell in cells])
    return found


def _dates(columns: Columns, counters: dict[str, Array]) -> tuple[Array | None, list[Any]]:
    """Return each row's seconds if the table has dates, and the columns that gave them."""
    import pandas as pd

    clocks = [own for own in columns.values() if clock_of(own[0]) is not None]
    used: list[Any] = [
        own
        for own in columns.values()
        if is_date(getattr(own[0], "start_time", own[0])) and clock_of(own[0]) is None
    ][:1]
    if used:
        cells = [_END_OF_INTERVAL.sub("", k) if isinstance(k, str) else k for k in used[0]]
    elif {"year", "month", "day"} <= set(counters):
        used = [counters[name] for name in ("year", "month", "day")]
        cells = ["{:.0f}-{:02.0f}-{:02.0f}".format(*parts) for parts in zip(*used, strict=True)]
    else:
        if clocks and all(clock_of(cell) is not None for cell in clocks[0]):
            counters["clock"] = _seconds_of_day(clocks[0])
        return None, []
    stamps = timestamps_of(cells).local
    if stamps.hasnans:
        raise DataError(
            f"The history has the date {spelled(cells[int(stamps.isna().argmax())])!r}, which "
            "cannot be read. Write it as 2024-03-05 or 2024-03-05 14:00."
        )
    seconds = (stamps - pd.Timestamp(_MONDAY)).total_seconds().to_numpy()
    if (seconds % _DAY).any():
        return seconds, used
    if clocks:
        return seconds + _seconds_of_day(clocks[0]), [*used, clocks[0]]
    # The periods of a day count as its minutes, which a calendar closes up.
    for name, unit in (("hour", _HOUR), ("minute", 60), ("period", 60), ("interval", 60)):
        if name in counters and (unit == _HOUR or stamps.nunique() < max(len(stamps), 2)):
            seconds, used = seconds + unit * counters[name], [*used, counters[name]]
    return seconds, used


def _seconds_of_day(cells: Sequence[Any]) -> Array:
    found = []
    for cell in cells:
        if (clock := clock_of(cell)) is None:
            raise DataError(
                f"The history has the time {spelled(cell)!r}, which cannot be read. Write it as "
                "14:00."
            )
        found.append(clock.total_seconds())
    return np.array(found)


def _counted(counters: list[Array]) -> RowTimes:
    """Return the times of rows by counters such as year and week, of which the last goes round."""
    order, finest = np.arange(len(counters[0])), counters[-1]
    if len(counters) == 1 and len(np.unique(finest)) < len(finest):
        order = order[:: -1 if np.mean(np.diff(finest) < 0) > 0.6 else 1]
    elif (np.diff(counters[0]) < 0).any() or np.mean(np.diff(finest) > 0) < 0.5:
        order = np.lexsort(counters[::-1])  # but a year that begins in October keeps its order
    finest = finest[order]
    steps = np.diff(finest)
    if np.mean(steps > 0) < 0.5:  # it is coarser than the rows
        return RowTimes(order, np.arange(len(order)))
    unit, goes_round = np.median(steps[steps > 0]), steps < 0
    if goes_round.any():
        steps = steps + goes_round * (np.median(finest[:-1][goes_round]) - finest.min() + unit)
    return RowTimes(order, np.append(0, np.round(steps / unit).clip(min=0).cumsum()).astype(int))

"""Cutting a series of timestamps into days, weeks, months or years, each of them a scenario.

A timestamp's *position* is about how many seconds of its calendar period lie before it, so that
the same step of any two periods has the same position. The model's labels get positions too: by
their meaning if they name months, weekdays, times or dates, and otherwise by their order.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.dates import Timestamps, clock_of, month_of, timestamps_of, weekday_of
from pyscpb.tables.names import spelled

_HOUR, _DAY = 3600, 86_400
_WEEK, _MONTH = 7 * _DAY, 31 * _DAY
_LENGTHS = {"day": _DAY, "week": _WEEK, "month": _MONTH, "year": 12 * _MONTH}
PERIODS = tuple(_LENGTHS)
_LEAP_DAY = _MONTH + 28 * _DAY
_MONDAY = dt.datetime(2001, 1, 1)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")  # 7, h07 or Q4


@dataclass(frozen=True)
class Cut:
    """A division of timestamps into scenarios.

    For each timestamp, `starts` has the start of its scenario, and `places` the position of its
    label in the model's index, or -1 for none.
    """

    starts: Any  # a DatetimeIndex
    places: Array
    origin: int  # the position at which a scenario begins

    @property
    def lacking(self) -> int:
        """The number of values that its scenarios lack."""
        used = self.places >= 0
        return self.starts[used].nunique() * (self.places.max() + 1) - used.sum()


@dataclass(frozen=True)
class TimeAxis:
    """The distinct timestamps of a table, to be cut into periods such as days.

    `stamped` says whether they mark the "start" or the "end" of their steps, if the user said.
    """

    place: str
    stamps: Timestamps
    period: str
    stamped: str | None

    @cached_property
    def times(self) -> Any:
        """The local times. A year has both clock changes, so it is whole on its first clock."""
        local, offsets = self.stamps.local, self.stamps.offsets
        if self.period == "year" and np.median(_gaps(local)) < _DAY:
            return local - offsets + offsets[local.argmin()]
        return local

    @cached_property
    def repeated(self) -> Array:
        """Mark the times that come twice because the clocks go back."""
        offsets = self.stamps.offsets.to_series(index=self.times)
        is_twice = offsets.groupby(level=0).transform("nunique").to_numpy() > 1
        return is_twice & (self.period != "year")

    @cached_property
    def _spacing(self) -> int:
        """The usual number of seconds from one timestamp to the next."""
        return int(np.median(_gaps(self.times)))

    @cached_property
    def _step(self) -> int:
        """The least number of seconds from one timestamp to the next."""
        return int(_gaps(self.times).min())

    @cached_property
    def _is_monthly(self) -> bool:
        months = self.times.unique().to_period("M")
        return self.period == "year" and self._spacing >= 28 * _DAY and months.is_unique

    @property
    def _is_weekly(self) -> bool:
        return self.period == "year" and self._spacing == _WEEK

    @property
    def steps(self) -> int:
        """The number of steps in a period."""
        return len(np.unique(self._positions(self.times)))

    def cut(self, labels: Sequence[Any]) -> Cut | None:
        """Give each timestamp a scenario and a label. Return None if the labels do not fit."""
        named = _named_times(labels, self.period)
        cut = self._cut(labels, named, ends=False)
        if cut is not None and self._spacing < _DAY and self._ends_steps(labels, named, cut):
            return self._cut(labels, named, ends=True)
        return cut

    def _ends_steps(self, labels: Sequence[Any], named: Timestamps | None, cut: Cut) -> bool:
        """Whether 01:00 stands for the hour before it, as it does in a day that ends at 24:00."""
        if self.stamped is not None or self.stamps.has_hour_24:
            return self.stamped != "start"
        clocks, earliest = _seconds(self.times), self.times.argmin()
        first, origin = clocks[earliest], cut.origin % _DAY
        before = first - self._step
        if self._step > _HOUR or first == origin or before not in {0, origin} & set(clocks):
            return False
        if self.stamps.offsets[earliest].total_seconds() == first:  # the series has UTC's days
            return False
        if named is None:
            counts_from_0 = 0 in (numbers_of(labels) or [])
        else:
            counts_from_0 = not named.has_hour_24 and 0 in _seconds(named.local)
        if clocks[self.times.argmax()] == before and not counts_from_0:
            return True
        start, step = self.times[earliest], dt.timedelta(seconds=self._step)
        raise DataError(
            f"{self.place} begins at {start}, which may stand for {start - step:%H:%M} to "
            f'{start:%H:%M} or for {start:%H:%M} to {start + step:%H:%M}. Pass stamped="end" for '
            'the first, or stamped="start" for the second.'
        )

    def _cut(self, labels: Sequence[Any], named: Timestamps | None, ends: bool) -> Cut | None:
        step = dt.timedelta(seconds=self._step)
        times, wanted = self.times - step * ends, None
        if named is not None:
            # Labels follow the table's convention, unless a 24:00 or an early 00:00 shows theirs.
            labels_end = named.has_hour_24 or (ends and 0 not in _seconds(named.local)[:-1])
            wanted = self._positions(named.local - step * labels_end)
        periods = times.to_period(self.period[0].upper())
        cut = self._matched(times, periods, self._positions(times), labels, wanted)
        if self._is_weekly and wanted is None:
            # The year's weeks are ISO's if that leaves fewer gaps, or as many from Mondays.
            thursdays = times.to_period("W").start_time + dt.timedelta(days=3)
            iso = self._matched(times, thursdays.to_period("Y"), self._positions(thursdays), labels)
            from_mondays = bool((times.day_of_week == 0).all())
            if iso is not None and (cut is None or iso.lacking < cut.lacking + from_mondays):
                return iso
        return cut

    def _positions(self, times: Any) -> Array:
        months, days = times.month.to_numpy(int) - 1, times.day.to_numpy(int) - 1
        if self._is_monthly:
            return (months - months % round(self._spacing / _MONTH)) * _MONTH
        if self._is_weekly:
            return (times.day_of_year.to_numpy(int) - 1) // 7 * _WEEK
        if self.period == "year" and self._spacing > _DAY:  # as for the 10th, 20th and last
            days = np.where(times.is_month_end, 30, days)
        seconds = _seconds(times) // self._step * self._step if self._spacing < _DAY else 0
        before = {"day": 0 * days, "week": times.day_of_week.to_numpy(int), "month": days}
        return before.get(self.period, 31 * months + days) * _DAY + seconds

    def _matched(
        self,
        times: Any,
        periods: Any,
        positions: Array,
        labels: Sequence[Any],
        wanted: Array | None = None,
    ) -> Cut | None:
        """Return the cut in which the labels have the `wanted` positions, or else their order's."""
        import pandas as pd

        steps = np.unique(positions)
        if self.period == "year" and len(steps) > len(labels):  # less week 53 or 29 February
            is_spare = steps >= 52 * _WEEK if self._is_weekly else steps // _DAY * _DAY == _LEAP_DAY
            steps = steps[~is_spare]
        if wanted is None:
            if len(steps) != len(labels):
                return None
            wanted = self._in_order(steps, labels, positions[times.argmin()])
        elif len(set(wanted)) < len(wanted) or not _is_run(np.isin(steps, wanted)):
            return None
        # Labels that run once round the calendar, such as October to September, begin the period.
        origin = int(wanted[0]) if (np.diff(wanted, append=wanted[0]) < 0).sum() == 1 else 0
        starts = periods.start_time
        if origin > wanted.min():
            periods = periods - (positions < origin).astype(int)
            starts = pd.DatetimeIndex(times.to_series().groupby(periods).transform("min"))
        return Cut(starts, pd.Index(wanted).get_indexer(positions), origin)

    def _in_order(self, steps: Array, labels: Sequence[Any], first: int) -> Array:
        """Return the labels' positions: in the order of their numbers, or else in their own."""
        numbers = np.array(numbers_of(labels) or range(len(labels)))
        if self.period == "day" and len(labels) == 24 and numbers.min() < 24 < numbers.max():
            numbers %= 24  # the hours 6 to 29
        if (np.diff(numbers) != 1).any():
            return steps[numbers.argsort().argsort()]
        # A season that spans the calendar's turn, such as a winter, begins after its long pause.
        length, start = _LENGTHS[self.period], int(steps.searchsorted(first)) % len(steps)
        pauses = np.diff(steps, prepend=steps[-1] - length)
        is_season = pauses[start] == pauses.max() > max(2 * pauses[0], length / 8)
        return np.roll(steps, -start) if is_season else steps


def _gaps(times: Any) -> Array:
    """Return the seconds between neighbouring times. A single time stands for a day."""
    seconds = np.unique(times.to_numpy().astype("datetime64[s]").astype(np.int64))
    return np.diff(seconds) if len(seconds) > 1 else np.array([_DAY])


def _seconds(times: Any) -> Array:
    return (times - times.normalize()).total_seconds().to_numpy().astype(int)


def _is_run(used: Array) -> bool:
    """Whether the labels use all steps or a run of them, and are not simply coarser."""
    return bool(used.all() or (used.sum() > 1 and (used != np.roll(used, 1)).sum() == 2))


def numbers_of(labels: Sequence[Any]) -> list[int] | None:
    """Return the labels' numbers, if they differ in nothing else."""
    found = [match for label in labels if (match := _NUMBERED.fullmatch(spelled(label)))]
    if len(found) < len(labels) or len({match[1] for match in found}) > 1:
        return None
    return [int(match[2]) for match in found]


def _named_times(labels: Sequence[Any], period: str) -> Timestamps | None:
    """Return a time that each label names, if they all name one."""
    for cells in ([_as_date(label, period) for label in labels], labels):
        if not (named := timestamps_of(cells)).local.hasnans:
            return named
    return None


def _as_date(label: Any, period: str) -> str | None:
    """Return `06:00`, `Sun`, `Sun 06:00`, `Oct` or `1 Oct` as a date in some year."""
    words = re.split(r"[-_, ]+", text := spelled(label).strip())
    if period == "year":
        return f"{text} 2000" if any(map(month_of, words)) else None
    day = _MONDAY
    if period == "week" and (weekday := weekday_of(words[0])):
        day, text = day + dt.timedelta(days=weekday - 1), " ".join(words[1:]) or "0"
        text += ":00" * text.isdigit()
    elif period != "day":
        return None
    clock = clock_of(text)
    return None if clock is None else f"{day:%Y-%m-%d} {spelled(clock)}"

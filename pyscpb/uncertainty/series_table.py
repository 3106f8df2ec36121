"""The numbers of a table whose columns nobody has named in advance: time series, or paths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.dates import clock_of, month_of, weekday_of
from pyscpb.tables.periods import numbers_of
from pyscpb.tables.row_times import RowTimes, row_times
from pyscpb.uncertainty.empirical import Empirical, WholeTable, every_column_of


@dataclass(frozen=True)
class SeriesTable:
    """A row of `values` for each period, in time order, with any `names` of the series."""

    values: Array
    times: RowTimes
    names: list[Any] | None


def series_in(data: Any, season: int, reading: Mapping[str, Any]) -> SeriesTable:
    """Read time series. Where a row is as long as the `season`, it holds one whole season."""
    values, table = _table_in(data, reading)
    if values.ndim == 2 and (values.shape[1] != season or season == 1):
        if season > 1 and values.shape[1] > season:
            _refuse_extra_columns(table.names or [], season)
        times = row_times(table.others, table.rows, season)
        return SeriesTable(values[times.order], times, table.names)
    times, length = row_times(table.others, table.rows, 1), values.shape[1]
    values = values[times.order][:, _in_time_order(table.names, length)]
    numbers = (times.numbers[:, None] * length + np.arange(length)).ravel()
    steps = RowTimes(np.arange(len(numbers)), numbers, times.end)
    return SeriesTable(values.reshape(len(numbers), -1), steps, None)


def paths_in(data: Any, reading: Mapping[str, Any]) -> tuple[Array, list[Any] | None]:
    """Read a row for each path, and return them with their periods' names if they have some."""
    values, table = _table_in(data, reading)
    order = _in_time_order(table.names, values.shape[1])
    return values[:, order], table.names and [table.names[k] for k in order]


def _table_in(data: Any, reading: Mapping[str, Any]) -> tuple[Array, WholeTable]:
    """Read a table. Its numbers have three axes if the data has: rows, periods and series."""
    if isinstance(data, Empirical) and reading:
        raise DataError(f"Pass {next(iter(reading))}= to the Empirical that reads the table.")
    table = every_column_of(data if isinstance(data, Empirical) else Empirical(data, **reading))
    history = table.history
    if np.ptp(history.weights):
        raise DataError("A process is fitted to rows that count alike. Leave the weights out.")
    is_deep = isinstance(data, np.ndarray | list) and np.ndim(data[0]) == 2
    shape = (-1, *np.shape(data[0])) if is_deep else history.values.shape
    return history.values.reshape(shape), table


def _in_time_order(headings: list[Any] | None, count: int) -> Array:
    """Return the order of columns by the numbers, times, months or weekdays that head them.

    Headings that run once round the calendar, as from October to September, keep their order.
    """
    labels = headings or [None]
    meanings = ([read(label) for label in labels] for read in (clock_of, month_of, weekday_of))
    keys = numbers_of(labels) or next((own for own in meanings if None not in own), None)
    if keys is None or np.count_nonzero(np.array(keys) > np.roll(np.array(keys), -1)) == 1:
        return np.arange(count)
    return np.argsort(np.array(keys), kind="stable")


def _refuse_extra_columns(headings: list[Any], season: int) -> None:
    """Refuse a table with a season in each row, and further columns such as the rows' means."""
    for own, extra in (
        (headings[:season], headings[season:]),
        (headings[-season:], headings[:-season]),
    ):
        is_season = own and (numbers_of(own) or None not in map(clock_of, own))
        if is_season and not numbers_of(headings):
            raise DataError(
                f"The history has a column for each of the season's {season:,} periods, and also "
                f"{extra[0]!r}. Leave that out, or choose the others with columns=[...]."
            )

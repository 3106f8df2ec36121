"""The numbers of a table whose columns nobody has named in advance: time series, or paths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.columns import is_date
from pyscpb.tables.dates import timestamps_of
from pyscpb.uncertainty.empirical import Empirical, every_column_of

_YEAR = 365.25 * 86_400  # seconds
_MOST_REPEATS = 0.02  # the share of rows with the time of the one before, as when clocks go back


@dataclass(frozen=True)
class SeriesTable:
    """A row of `values` for each period, in time order.

    `times` counts periods, so it shows any gaps. `names` are those of the series, if they have
    some.
    """

    values: Array
    times: Array
    names: list[Any] | None


def table_in(data: Any, reading: Mapping[str, Any]) -> tuple[Array, list[Any] | None, Any]:
    """Return a table's numbers, their columns' names and any labels of its rows.

    The numbers have three axes if the data has: rows, their periods, and the series.
    """
    if isinstance(data, Empirical) and reading:
        raise DataError(f"Pass {next(iter(reading))}= to the Empirical that reads the table.")
    table = data if isinstance(data, Empirical) else Empirical(data, **reading)
    history, names = every_column_of(table)
    if np.ptp(history.weights):
        raise DataError("A process is fitted to rows that count alike. Leave the weights out.")
    is_deep = isinstance(data, np.ndarray | list) and np.ndim(data[0]) == 2
    shape = (-1, *np.shape(data[0])) if is_deep else history.values.shape
    return history.values.reshape(shape), names, history.labels


def series_in(data: Any, season: int, reading: Mapping[str, Any]) -> SeriesTable:
    """Read time series. Where a row is as long as the `season`, it holds one whole season."""
    values, names, labels = table_in(data, reading)
    if values.ndim == 2 and (values.shape[1] != season or season == 1):
        order, times = _times(labels, len(values), season)
        return SeriesTable(values[order], times, names)
    order, times = _times(labels, len(values), 1)
    length = values.shape[1]
    times = (times[:, None] * length + np.arange(length)).ravel()
    return SeriesTable(values[order].reshape(len(times), -1), times, None)


def _times(labels: Any, count: int, season: int) -> tuple[Array, Array]:
    """Return the rows in time order, and their periods' numbers. Only dates can change those."""
    in_order = np.arange(count)
    if labels is None or count < 2 or not is_date(getattr(labels[0], "start_time", labels[0])):
        return in_order, in_order
    stamps = timestamps_of(list(labels)).local
    if stamps.hasnans:
        raise DataError(
            f"The history's row {labels[int(stamps.isna().argmax())]!r} has no date, and others "
            "have one. Write it as 2024-03-05 or 2024-03-05 14:00."
        )
    seconds = (stamps - stamps[0]).total_seconds().to_numpy()
    order = np.argsort(seconds, kind="stable")
    steps = np.diff(seconds[order])
    if np.mean(steps == 0) > _MOST_REPEATS:  # the dates are days, say, and the rows hours
        if np.mean(np.diff(seconds) == 0) <= _MOST_REPEATS or not np.array_equal(order, in_order):
            raise DataError(
                "Several rows of the history have the same time, and they are not in time order. "
                "Give each period one row, and each series a column."
            )
        return in_order, in_order
    step = np.median(steps)
    if abs(step * season / _YEAR - 1) < 0.02:  # a year has no whole number of weeks
        step = _YEAR / season
        return order, np.round(seconds[order] / step).astype(int)
    return order, np.append(0, np.round(steps / step).cumsum()).astype(int)

"""Tables that are already in memory: arrays, lists, dicts of columns and pandas objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.columns import Wanted, is_quantity
from pyscpb.tables.names import spelled
from pyscpb.tables.numbers import blanks_in, parse_numbers
from pyscpb.tables.sheet import Where, quoted

_ROWS_JUDGED = 100  # to tell a column of numbers from one of dates or names


@dataclass(frozen=True)
class Table:
    """A copy of the user's columns. Those that had no names are labelled 0, 1, 2 and so on."""

    place: str
    labels: list[Any]
    columns: list[Array]
    levels: tuple[Any, ...] = ()  # the names of the labels' levels, if they are a MultiIndex

    @staticmethod
    def of(data: Any, place: str, with_index: bool = False) -> Table:
        """Copy the columns of the data. With `with_index`, a pandas index becomes columns too."""
        try:
            labels, columns = _labelled(_with_index_as_columns(data) if with_index else data)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{place} is not a table: {error}. Pass an array or a list with a row for each "
                "scenario, a dict of columns, a DataFrame, or the path of a CSV or xlsx file."
            ) from error
        if not columns or not len(columns[0]):
            raise DataError(f"{place} is empty. It needs a row for each scenario.")
        for label, column in zip(labels, columns, strict=True):
            if len(column) != len(columns[0]):
                raise DataError(
                    f"{place}: the column {quoted(label)} has {len(column):,} values, and "
                    f"{quoted(labels[0])} has {len(columns[0]):,}. They must be equally long."
                )
        levels = getattr(getattr(data, "columns", None), "names", ())
        return Table(place, labels, columns, tuple(levels))

    def complete_rows(self, wanted: Wanted) -> Array:
        """Mark the rows in which no wanted cell is blank."""
        return ~np.any(
            [blanks_in(self.columns[position]) for position in self.chosen(wanted)], axis=0
        )

    def chosen(self, wanted: Wanted) -> list[int]:
        """Return the positions of the wanted columns."""
        numeric = [p for p, c in enumerate(self.columns) if any(map(is_quantity, c[:_ROWS_JUDGED]))]
        chosen = wanted.by_name(self.labels)
        if self.labels != list(range(len(self.labels))) or wanted.headings is not None:
            return wanted.under(self.labels, numeric, self.place)
        if chosen is None or len(chosen) < len(self.labels):
            every = range(len(self.labels))
            return wanted.by_position(
                every if len(every) == len(wanted.elements) else numeric, self.place
            )
        return chosen

    def numbers(self, wanted: Wanted, decimal: str | None) -> tuple[Array, Where]:
        """The wanted values, and the function that says where the one at (row, column) is."""
        chosen = self.chosen(wanted)

        def where(row: int, column: int) -> str:
            label = quoted(spelled(self.labels[chosen[column]]))
            return f"{self.place}, row {row} (counting from 0), column {label}"

        return np.column_stack(
            [
                _floats(self.columns[position], where, n, decimal)
                for n, position in enumerate(chosen)
            ]
        ), where


def _with_index_as_columns(data: Any) -> dict[Any, Any]:
    """Return the columns of a pandas object, and its index unless that only counts."""
    frame = data.to_frame() if not hasattr(data, "columns") else data
    columns = {
        label: column.to_numpy(dtype=None if column.dtype.kind in "biuf" else object)
        for label, column in frame.items()
    }
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and frame.index.nlevels > 1:
            name = f"level_{level}"  # as pandas heads it
        if name not in columns and (name is not None or values.dtype.kind not in "iu"):
            columns["index" if name is None else name] = values.to_numpy(dtype=object)
    return columns


def _labelled(data: Any) -> tuple[list[Any], list[Array]]:
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        pairs = list(data.items())
        indexes = [column.index for _, column in pairs if hasattr(column, "iloc")]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError("its columns have different indexes, so their rows do not pair up")
        return [label for label, _ in pairs], [_column(column) for _, column in pairs]
    if hasattr(data, "iloc"):
        return [0 if data.name is None else data.name], [_column(data)]
    names = getattr(data, "columns", None) or getattr(getattr(data, "dtype", None), "names", None)
    if names:
        return list(names), [_column(data[name]) for name in names]
    if isinstance(data, Sequence) and data and all(isinstance(row, Mapping) for row in data):
        labels = list(dict.fromkeys(label for row in data for label in row))
        return labels, [_column([row.get(label) for row in data]) for label in labels]
    array = _array(data)
    if array.ndim == 0:
        raise TypeError(f"it is a single {type(data).__name__}")
    columns = list(array.reshape(len(array), -1).T) if array.size else []
    return list(range(len(columns))), columns


def _array(values: Any) -> Array:
    if np.ma.is_masked(values):
        return np.where(values.mask, np.array(None), values.data)
    try:
        array = np.array(values)
    except ValueError as error:
        raise ValueError("its rows differ in length") from error
    # NumPy would turn the numbers beside a text into text.
    return np.array(values, dtype=object) if array.dtype.kind == "U" else array


def _column(values: Any) -> Array:
    column = _array(values)
    if column.ndim != 1:
        raise ValueError("each column must be a list of values, one for each scenario")
    return column


def _floats(column: Array, where: Where, position: int, decimal: str | None) -> Array:
    if column.dtype.kind in "biuf" and np.isfinite(column).all():
        return column.astype(float)
    return parse_numbers(
        list(column), lambda row: where(row, position), decimal=decimal, usual=".", columns=1
    )

"""The empirical distribution of a table of observations."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import one_of
from pyscpb.core.errors import DataError, listed, warn
from pyscpb.core.stage.labels import Element
from pyscpb.tables.columns import Wanted
from pyscpb.tables.headings import headings_of, labels_under, other_columns
from pyscpb.tables.history import numbers_in
from pyscpb.tables.layout import SheetLayout, has_headings, layout_of
from pyscpb.tables.levels import Data, arrangements
from pyscpb.tables.long_form import LongForm, long_form_advice
from pyscpb.tables.long_index import HEADINGS
from pyscpb.tables.memory import Table
from pyscpb.tables.names import (
    folded,
    orders_asked,
    orders_by_sets,
    require_one_reading,
    spelled,
    unfit_index,
)
from pyscpb.tables.numbers import is_blank, parse_numbers, say_dropped
from pyscpb.tables.reading import read_sheets
from pyscpb.tables.sheet import Sheet, Where
from pyscpb.uncertainty.history import History
from pyscpb.uncertainty.labelled import entries, is_labelled
from pyscpb.uncertainty.sources import Finite, Joint, positions_of
from pyscpb.uncertainty.time_series import marked_if_series

_ROUNDED_SUM = 0.011  # three probabilities of 0.33 are meant to sum to 1
_FEWEST_IN_A_SAMPLE = 10  # rows; fewer are more likely scenarios that somebody has chosen


def history_of(data: Empirical, elements: Sequence[Element]) -> History:
    """Read the observations of these elements, in the table's order of rows."""
    return data._history(elements)


@dataclass(frozen=True)
class WholeTable:
    """All of a table's quantities, with their `names` if they have some.

    `others` has the cells of the remaining columns by heading, and `rows` the rows' positions.
    """

    history: History
    names: list[Any] | None
    others: dict[Any, list[Any]]
    rows: Array


def every_column_of(data: Empirical) -> WholeTable:
    """Read a table whose columns nobody has named in advance."""
    table, long = data._data, data._long
    only = table if isinstance(table, Table) else _only_sheet(table, Wanted([]))
    if long is not None:
        if data._index is None and long.period is None and len(long.value) == 1:
            names = list(long.value)
        elif data._index is None or len(data._index) != 1 or long.period is not None:
            raise DataError(
                "To fit a process to the long form, pass scenario=, value= and index=, with one "
                "heading each. A single series in time order needs only columns=."
            )
        else:
            names = labels_under(only, data._index[0])
            names = (
                sorted(names, key=float) if all(map(str.isdigit, map(spelled, names))) else names
            )
        labelled = [Element(spelled(k), "", (spelled(k),) * bool(data._index)) for k in names]
        history = data._history(labelled)
        keys = [own if isinstance(own, tuple) else (own,) for own in history.labels]
        others = dict(zip(long.scenario, map(list, zip(*keys, strict=True)), strict=True))
        return WholeTable(history, names, others, np.arange(len(keys)))
    chosen = None if data._columns is None else [Element(spelled(k), "") for k in data._columns]
    wanted = Wanted(chosen or [], data._headings(chosen or []))
    if not (names := headings_of(only, wanted, data._header)):
        raise DataError("The table has no column of quantities. Choose one with columns=[...].")
    history, rows = data._wide_history(table, chosen or [])
    others = other_columns(only, wanted, data._header, rows)
    if (index := history.labels) is not None:
        others |= {name or k: list(index.get_level_values(k)) for k, name in enumerate(index.names)}
    if not isinstance(only, Table):  # empty lines between its rows are no periods
        rows = np.searchsorted(layout_of(only, wanted, data._header, ragged=True).rows, rows)
    return WholeTable(history, None if names == list(range(len(names))) else names, others, rows)


class Empirical(Joint):
    """The empirical distribution of a table, in which each row is one scenario.

    Named columns are matched to the parameter's indices or names, and the others are ignored.
    Unnamed columns are taken in the order of the parameter's elements.

    Args:
        data: An array, a list of rows, a dict of columns, a Series, a DataFrame, or the path of a
            CSV or xlsx file. It is copied or read at once.
        weights: How likely each row is, in any unit: a number for each, or a column's heading.
        columns: The headings to use, as a list in the order of the elements or a dict by index.
        sheet: The name of the sheet, if several of a workbook's would do.
        decimal: "." or ",", if the numbers leave it open, as `1,234` does.
        header: Whether a file has headings, if its first row could also be a scenario.
        delimiter: A text file's delimiter, if it is an unusual one.
        encoding: A text file's encoding, if it is neither Unicode nor Windows-1252.
        scenario: For the long form, the heading of the column that tells the scenarios apart, or a
            list of them. The columns that hold the index are found by their contents.
        value: The heading of the long form's values, or a list with one for each parameter.
        index: The headings of the columns that hold the index, or the names of the levels of
            headings that do, in the parameter's order. It is needed where two parts of the index
            share their labels, and the headings are not the names of their sets.
        period: "day", "week", "month" or "year", if `scenario` holds timestamps that are to be cut
            into such scenarios. The steps of a period fill the part of the index that no column
            holds: by meaning if its labels name months, weekdays or hours, and otherwise in order.
        stamped: Whether timestamps mark the "start" or the "end" of their hours, if that is open.
        missing: "drop" leaves out the scenarios that lack a value. By default they are an error.
        independent: Draw a time series as independent periods all the same.
        exact: True if the rows are the whole distribution, and False if they are a sample of it.
            By default, rows with `weights` are exact, and so are fewer than 10.
    """

    def __init__(
        self,
        data: Any,
        weights: Any = None,
        *,
        columns: str | Sequence[Any] | Mapping[Any, Any] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        scenario: Any = None,
        value: Any = None,
        index: str | Sequence[Any] | None = None,
        period: str | None = None,
        stamped: str | None = None,
        missing: str = "error",
        independent: bool = False,
        exact: bool | None = None,
    ) -> None:
        one_of("missing", missing, "error", "drop")
        one_of("exact", exact, None, True, False)
        self.independent, self._exact = independent, exact
        self._is_weighted = weights is not None
        self._drops = missing == "drop"
        self._long = LongForm.of(scenario, value, period, stamped, columns, weights)
        self._index = None if index is None else list(index) if np.ndim(index) else [index]
        self._labels = data.index.copy() if hasattr(data, "iloc") else None
        self._data: Table | list[Sheet]
        if isinstance(data, str | os.PathLike):
            self._data = _sheets(read_sheets(data, delimiter=delimiter, encoding=encoding), sheet)
        elif (sheet, header, delimiter, encoding) != (None,) * 4:
            raise DataError("sheet, header, delimiter and encoding apply to files. Leave them out.")
        else:
            with_index = self._long is not None and self._labels is not None
            self._data = Table.of(data, "The data of Empirical", with_index)
        self._heading = weights if isinstance(weights, str) else None
        self._weights = (
            None if weights is None or isinstance(weights, str) else _given_weights(weights, data)
        )
        self._columns = [columns] if isinstance(columns, str | int) else columns
        self._decimal, self._header = decimal, header

    def __repr__(self) -> str:
        if isinstance(self._data, Table):
            return f"Empirical(<{len(self._data.columns[0]):,} rows>)"
        return f"Empirical({self._data[0].path!r})"

    def _source(self, elements: Sequence[Element]) -> Finite:
        history = self._history(elements)
        if self.independent or np.ptp(history.weights):
            return history.source
        return marked_if_series(history.source, history.values)

    def _history(self, elements: Sequence[Element]) -> History:
        history, exact = self._only_reading(elements), self._exact
        rows = int(np.count_nonzero(history.weights))
        is_short = exact is None and not self._is_weighted and rows < _FEWEST_IN_A_SAMPLE
        if exact is None:
            exact = self._is_weighted or is_short
        if not exact and rows < 2:
            raise DataError("With exact=False, Empirical needs at least 2 rows, and it has 1.")
        return replace(history, is_sample=not exact, is_short=is_short)

    def _only_reading(self, elements: Sequence[Element]) -> History:
        """Read the table under each order of its levels of headings that makes sense."""
        data, long = self._data, self._long
        place = data.place if isinstance(data, Table) else data[0].path
        has_levels = self._columns is None and (long is None or not long.value)
        found = arrangements(data, elements, long is not None) if has_levels else []
        if not found:
            if self._index is not None and long is None:
                raise unfit_index(place, self._index, [])
            return self._read(data, elements)
        orders = [order for order, _, _ in found]
        no_levels = {HEADINGS, *map(folded, long.scenario)} if long else set()
        if index := [name for name in self._index or [] if folded(name) not in no_levels]:
            if not (chosen := orders_asked(orders, index)):
                raise unfit_index(place, index, orders)
        else:
            chosen = orders_by_sets(orders, found[0][1])
        if not all(chosen[0]):  # levels without names are in the parameter's order
            chosen = chosen[:1]
        histories = {order: self._read(found[orders.index(order)][2], elements) for order in chosen}
        require_one_reading(place, {o: each.values for o, each in histories.items()}, elements)
        return histories[chosen[0]]

    def _read(self, data: Data, elements: Sequence[Element]) -> History:
        if self._long is not None:
            pivoted = self._long.pivot(data, elements, self._index, self._decimal, self._drops)
            weights = np.ones(len(pivoted.values)) if pivoted.weights is None else pivoted.weights
            weights = _checked(weights, lambda row, _: str(pivoted.labels[row]))
            return History(pivoted.values, weights, pivoted.labels)
        try:
            return self._wide_history(data, elements)[0]
        except DataError as error:
            if (advice := long_form_advice(data, elements)) is None:
                raise
            raise DataError(advice) from error

    def _wide_history(self, data: Data, elements: Sequence[Element]) -> tuple[History, Array]:
        """Return the scenarios, and the row of the table that each comes from."""
        wanted, labels = Wanted(elements, self._headings(elements), self._heading), self._labels
        weights, complete = self._weights, None
        if isinstance(data, Table):
            rows = np.arange(len(data.columns[0]))
            if self._drops:
                complete = data.complete_rows(wanted)
                say_dropped(data.place, complete)
                data = replace(data, columns=[column[complete] for column in data.columns])
                labels, rows = None if labels is None else labels[complete], rows[complete]
            values, where = data.numbers(wanted, self._decimal)
        else:
            sheet = _only_sheet(data, wanted)
            layout = layout_of(sheet, wanted, self._header, ragged=self._drops)
            if self._drops:
                cells = ((sheet.cell(row, c) for c in layout.columns) for row in layout.rows)
                complete = np.array([not any(map(is_blank, row)) for row in cells])
                say_dropped(sheet.where(), complete)
                layout = SheetLayout(list(compress(layout.rows, complete)), layout.columns)
            values, rows = numbers_in(sheet, layout, self._decimal)

            def where(row: int, column: int) -> str:
                return sheet.where(int(rows[row]), layout.columns[column])

        if weights is not None and complete is not None and len(weights) == len(complete):
            weights = weights[complete]
        weights = self._row_weights(values, weights, where)
        return History(values[:, : len(elements) or None], weights, labels), rows

    def _headings(self, elements: Sequence[Element]) -> list[Any] | None:
        if self._columns is None:
            return None
        given = self._columns if isinstance(self._columns, Mapping) else list(self._columns)
        if is_labelled(self._columns):
            given = entries(self._columns, elements, "columns")
        headings = list(given.values()) if isinstance(given, Mapping) else given
        return [headings[position] for position in positions_of(given, elements, "columns")]

    def _row_weights(self, values: Array, given: Array | None, where: Where) -> Array:
        if self._heading is None:
            if given is not None and len(given) != len(values):
                raise DataError(
                    f"Empirical has {len(given):,} weights for {len(values):,} rows, of "
                    f"which the first is at {where(0, 0)}. Give one for each row."
                )
            return np.ones(len(values)) if given is None else given
        weights = _checked(values[:, -1], lambda row, _: where(row, -1))
        with np.errstate(over="ignore"):
            total = weights.sum()
        off = min(abs(total - 1), abs(total / 100 - 1))
        if folded(self._heading).startswith("prob") and off > _ROUNDED_SUM:
            warn(f"The probabilities from {where(0, -1)} on sum to {total:g}, and are scaled to 1.")
        return weights


def _given_weights(weights: Any, data: Any) -> Array:
    indexed = hasattr(weights, "iloc") and hasattr(data, "iloc")
    if indexed and set(weights.index) == set(data.index) and not weights.index.equals(data.index):
        raise DataError("The weights are not in the order of the data's rows. Reindex them.")
    if indexed and _overlap_in_part(weights.index, data.index):
        warn(
            "The weights and the data's rows share some labels but not all, so they are paired in "
            "order. Label them alike, or pass weights.to_numpy()."
        )
    cells = np.asarray(weights, dtype=object)
    if cells.ndim != 1 or not len(cells):
        raise DataError("weights must be a list with a number for each row, or a column's heading.")

    def where(row: int, _: int = 0) -> str:
        return f"weights[{row}]"

    return _checked(parse_numbers(list(cells), where, usual="."), where)


def _overlap_in_part(one: Any, other: Any) -> bool:
    numbered = any(list(index) == list(range(len(index))) for index in (one, other))
    return not numbered and set(one) != set(other) and not set(one).isdisjoint(other)


def _checked(weights: Array, where: Where) -> Array:
    if weights.min() < 0:
        row = int(weights.argmin())
        raise DataError(f"{where(row, 0)}: the weight is {weights[row]:g}. It cannot be negative.")
    if not weights.any():
        raise DataError(f"{where(0, 0)}: this and all the other weights are 0. Give some row more.")
    return weights


def _sheets(sheets: list[Sheet], name: str | None) -> list[Sheet]:
    """The sheets that may hold the data."""
    if name is None:
        return [sheet for sheet in sheets if sheet.rows and not sheet.hidden] or sheets[:1]
    named = [sheet for sheet in sheets if sheet.name == name]
    if named := named or [sheet for sheet in sheets if folded(sheet.name) == folded(name)]:
        return named
    has = "it is a text file" if sheets[0].name is None else f"its sheets are {_names(sheets)}"
    raise DataError(f"{sheets[0].path} has no sheet named {name!r}: {has}.")


def _only_sheet(sheets: list[Sheet], wanted: Wanted) -> Sheet:
    if len(sheets) > 1:
        sheets = [sheet for sheet in sheets if has_headings(sheet, wanted)] or sheets
    if len(sheets) > 1:
        raise DataError(
            f"{sheets[0].path} has the sheets {_names(sheets)}. "
            f"Say which holds the data, as in sheet={sheets[0].name!r}."
        )
    return sheets[0]


def _names(sheets: list[Sheet]) -> str:
    return listed([repr(sheet.name) for sheet in sheets])

"""Pivots history from long form, with a row for each scenario and index, or from timestamps."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import one_of
from pyscpb.core.errors import DataError, listed, warn
from pyscpb.core.stage.labels import Element
from pyscpb.tables.columns import is_quantity
from pyscpb.tables.dates import timestamps_of
from pyscpb.tables.long_columns import Coded, Columns, places_of
from pyscpb.tables.long_index import HEADINGS, IndexSearch, Reading
from pyscpb.tables.memory import Table
from pyscpb.tables.names import (
    Matcher,
    Order,
    folded,
    orders_asked,
    orders_by_sets,
    require_one_reading,
    spelled,
    unfit_index,
)
from pyscpb.tables.numbers import blanks_in, complaint, say_dropped
from pyscpb.tables.periods import PERIODS, TimeAxis
from pyscpb.tables.sheet import Sheet

_TOTAL = re.compile(r"(grand|sub)?(total|sum|summe|gesamt)")


@dataclass(frozen=True)
class Pivoted:
    """History in wide form: a row of `values`, a label and perhaps a weight for each scenario."""

    values: Array
    weights: Array | None
    labels: list[Any]


@dataclass(frozen=True)
class LongForm:
    """The arguments of `Empirical` that describe a table in long form."""

    scenario: list[Any]
    value: list[Any]
    period: str | None
    stamped: str | None
    weights: str | None

    @staticmethod
    def of(
        scenario: Any, value: Any, period: Any, stamped: Any, columns: Any, weights: Any
    ) -> LongForm | None:
        """Check those arguments. Return None if they do not ask for the long form."""
        one_of("stamped", stamped, None, "start", "end")
        if stamped is not None and period is None:
            raise DataError("stamped= applies to timestamps that period= cuts. Leave it out.")
        if scenario is None and value is None and period is None:
            return None
        one_of("period", period, None, *PERIODS)
        scenarios, values = (
            [] if x is None else list(x) if isinstance(x, list) else [x] for x in (scenario, value)
        )
        if not scenarios or (period is not None and len(scenarios) > 1):
            raise DataError(
                'The long form needs the column that names its scenarios, as in scenario="date". '
                "With period=, that is one column of timestamps."
            )
        if not values and period is None:
            raise DataError(
                'The long form needs the column that holds its numbers, as in value="sales".'
            )
        if columns is not None or not isinstance(weights, str | None):
            raise DataError(
                "The long form takes no columns=, and its weights= is the heading of a column."
            )
        return LongForm(scenarios, values, period, stamped, weights)

    def pivot(
        self,
        data: Table | list[Sheet],
        elements: Sequence[Element],
        index: list[Any] | None,
        decimal: str | None,
        drops: bool,
    ) -> Pivoted:
        """Pivot the table to a row for each scenario, sorted by label where the labels allow.

        With `drops`, a scenario that lacks a value is left out. Otherwise it is an error.
        """
        table = Columns.of(data, [*self.scenario, *self.value])
        keys = [table.find(each, "scenario") for each in self.scenario]
        weights = [] if self.weights is None else [table.find(self.weights, "weights")]
        values = [table.find(each, "value") for each in self.value]
        others = [k for k in range(len(table.columns)) if k not in keys + values + weights]
        rows = _Rows(table, keys, self, decimal)

        members: dict[str, list[int]] = {}
        for place, element in enumerate(elements):
            members.setdefault(element.component, []).append(place)
        searches = [rows.search(others, [elements[k] for k in own]) for own in members.values()]
        if values:
            columns = _value_columns(table, values, list(members))
            readings = [s.by_rows(column) for s, column in zip(searches, columns, strict=True)]
        else:
            readings = [search.by_columns(is_alone=len(members) == 1) for search in searches]
            index = index and [n if folded(n) == folded(rows.time) else HEADINGS for n in index]
        asked = [orders_asked(list(each), index, rows.time) if index else [] for each in readings]
        if index and not any(asked):
            raise unfit_index(table.place, index, list(readings[0]))
        blocks = [
            rows.only_block(each, orders, search.elements)
            for each, orders, search in zip(readings, asked, searches, strict=True)
        ]

        first = blocks[0]
        found = np.empty((len(first.labels), len(elements)))
        for (owner, own), block in zip(members.items(), blocks, strict=True):
            if block.labels != first.labels:
                raise DataError(
                    f"The labels of {elements[0].component} and {owner} begin their "
                    f"{self.period}s at different times. Give both the same set."
                )
            found[:, own] = block.values
        complete = ~np.isnan(found).any(axis=1)
        for block in blocks:
            rows.check(block, 0 if drops else int((~complete).sum()))
        say_dropped(table.place, complete)
        shares = rows.weights(weights[0], first)[complete] if weights else None
        labels = [label for label, kept in zip(first.labels, complete, strict=True) if kept]
        return Pivoted(found[complete], shares, labels)


@dataclass(frozen=True)
class _ParameterValues:
    """One parameter's values under one reading: a row for each scenario, with NaN for none."""

    elements: Sequence[Element]
    reading: Reading
    labels: list[Any]
    scenarios: Array  # of each row of the table, or -1
    values: Array
    cells: Array  # the row and the column that each value came from, or -1


class _Rows:
    """The rows of data of a table in long form, and the scenarios that they belong to."""

    def __init__(self, table: Columns, keys: list[int], form: LongForm, decimal: str | None):
        self.table, self.rows, self.decimal = table, _data_rows(table, keys), decimal
        self.series: TimeAxis | None = None
        self.time = None if form.period is None else table.headings[keys[0]]
        coded = [Coded.of(table.names[key][self.rows]) for key in keys]
        if form.period is None:
            self.labels, self.codes = _scenarios(coded)
        else:
            first_rows, self.codes = self.rows[coded[0].rows], coded[0].codes
            stamps = timestamps_of(coded[0].cells, lambda k: table.where(first_rows[k], keys[0]))
            self.series = TimeAxis(table.place, stamps, form.period, form.stamped)

    def search(self, others: list[int], elements: list[Element]) -> IndexSearch:
        return IndexSearch(
            self.table, self.rows, others, elements, self.series, self.time, self.codes
        )

    def only_block(
        self, readings: dict[Order, Reading], asked: list[Order], elements: Sequence[Element]
    ) -> _ParameterValues:
        """Choose by `index=`, then by the sets' names, then by how much of the table is used."""
        orders = orders_by_sets(asked or list(readings), elements[0].sets, self.time)
        blocks = {order: self._block(readings[order], elements) for order in orders}
        filled = {order: int((block.cells[0] >= 0).sum()) for order, block in blocks.items()}
        best = [order for order in orders if filled[order] == max(filled.values())]
        self._check_duplicates(blocks[best[0]])
        require_one_reading(self.table.place, {o: blocks[o].values for o in best}, elements)
        return blocks[best[0]]

    def _block(self, reading: Reading, elements: Sequence[Element]) -> _ParameterValues:
        if (cut := reading.cut) is None:
            labels, scenarios = self.labels, self.codes
        else:
            starts = cut.starts[cut.places >= 0].unique().sort_values()
            labels = list(starts.to_pydatetime())
            scenarios = starts.get_indexer(cut.starts)[self.codes]
        shape = len(labels), len(elements)
        block = _ParameterValues(
            elements, reading, labels, scenarios, np.full(shape, np.nan), np.full((2, *shape), -1)
        )
        for column, targets in reading.targets.items():
            used = self._used(targets)
            places = scenarios[used], targets[used]
            block.values[places] = self.table.numbers(column, self.rows[used], self.decimal)
            block.cells[0][places], block.cells[1][places] = self.rows[used], column
        return block

    def _used(self, targets: Array) -> Array:
        """An hour that comes twice gives no value, so its day is incomplete like a short one."""
        is_repeated = self.series is not None and self.series.repeated[self.codes]
        return np.flatnonzero((targets >= 0) & np.logical_not(is_repeated))

    def _check_duplicates(self, block: _ParameterValues) -> None:
        for column, targets in block.reading.targets.items():
            used = self._used(targets)
            kept = block.cells[0][block.scenarios[used], targets[used]]
            if len(twice := np.flatnonzero(kept != self.rows[used])):
                row, where = used[twice[0]], self.table.where
                clocks = " Where clocks change, give the times their offsets from UTC, or use UTC."
                raise DataError(
                    f"{where(self.rows[row], column)} and {where(kept[twice[0]], column)} both "
                    f"give {block.elements[targets[row]].name} in the scenario "
                    f"{spelled(block.labels[block.scenarios[row]])}. Add such rows up, or keep "
                    f"one.{clocks if self.series else ''}"
                )

    def check(self, block: _ParameterValues, incomplete: int) -> None:
        """Warn of unused rows. If `incomplete` scenarios are refused, name a missing value."""
        unused = np.all([targets < 0 for targets in block.reading.targets.values()], axis=0)
        if unused.any():
            more = unused.sum() - 1
            rows, are = (f"and {more:,} more have", "are") if more else ("has", "is")
            warn(
                f"{self.table.where(self.rows[unused.argmax()], 0)}: this row {rows} an index that "
                f"{block.elements[0].component} lacks, and {are} ignored."
            )
        if not incomplete or not len(gaps := np.argwhere(np.isnan(block.values))):
            return
        scenario, element = gaps[0]
        row, column = block.cells[:, scenario, element]
        cause = f"{self.table.place}: the"
        cure = "Fill them in, with 0 where nothing happened"
        if row >= 0:
            cell = self.table.columns[column][row]
            cause = f"{self.table.where(row, column)}: {complaint(cell)}. So the"
        elif self.series is not None and self.series.period != "year":
            offsets = self.series.stamps.offsets[self.codes[block.scenarios == scenario]]
            if offsets.nunique() > 1:
                cause = f"{self.table.place}: a day has 23 or 25 hours as the clocks change. So the"
                cure = "Convert the times to UTC or to standard time"
        raise DataError(
            f"{cause} scenario {spelled(block.labels[scenario])} has no value for "
            f"{block.elements[element].name}, and {incomplete:,} of {len(block.labels):,} "
            f'scenarios lack one. {cure}, or pass missing="drop".'
        )

    def weights(self, column: int, block: _ParameterValues) -> Array:
        rows, scenarios = self.rows[block.scenarios >= 0], block.scenarios[block.scenarios >= 0]
        stated = self.table.numbers(column, rows, self.decimal, merged=True)
        weights = np.zeros(len(block.labels))
        weights[scenarios] = stated
        if len(odd := np.flatnonzero(weights[scenarios] != stated)):
            raise DataError(
                f"{self.table.where(rows[odd[0]], column)}: every row of a scenario must give it "
                "the same weight."
            )
        return weights


def _data_rows(table: Columns, keys: list[int]) -> Array:
    """Leave out the rows that are empty, and the totals that stand in place of a scenario."""
    first = Coded.of(table.names[keys[0]])
    is_empty = np.all([blanks_in(column) for column in table.columns], axis=0)
    is_total = np.array(
        [isinstance(cell, str) and bool(_TOTAL.fullmatch(folded(cell))) for cell in first.cells]
    )
    rows = np.flatnonzero(~is_total[first.codes] & ~is_empty)
    for key in keys:
        if len(blank := rows[blanks_in(table.names[key][rows])]):
            raise DataError(
                f"{table.where(blank[0], key)} is empty. Every row must name its scenario."
            )
    if not len(rows):
        raise DataError(f"{table.place} has no rows of data.")
    return rows


def _scenarios(keys: list[Coded]) -> tuple[list[Any], Array]:
    """Return the labels of the scenarios that these columns name, and each row's scenario."""
    parts = []
    for coded in keys:
        dates = timestamps_of(coded.cells).datetimes()
        cells = [date or _plain(cell) for cell, date in zip(coded.cells, dates, strict=True)]
        parts.append([cells[code] for code in coded.codes])
    both = Coded.of(parts[0] if len(parts) == 1 else list(zip(*parts, strict=True)))
    try:
        order = sorted(range(len(both.cells)), key=both.cells.__getitem__)
    except TypeError:  # such as dates beside names
        order = list(range(len(both.cells)))
    return [both.cells[place] for place in order], np.argsort(order)[both.codes]


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    text = spelled(cell).strip()
    if not re.fullmatch(r"-?[0-9]{1,17}(\.[0-9]+)?", text):
        return text
    if "." not in text:
        return int(text)
    return float(text) if str(float(text)) == text else text  # 1.1 and 1.10 are two labels


def _value_columns(table: Columns, values: list[int], owners: list[str]) -> list[int]:
    """Return each parameter's column of values: by its name, or else in order."""
    if len(owners) != len(values):
        raise DataError(
            f"{table.place}: value= names {len(values)} columns for the {len(owners)} parameters "
            f"{listed(owners)}. Give a list with a heading for each."
        )
    named = places_of(
        [table.headings[column] for column in values],
        [owner.rpartition(".")[2] for owner in owners],
    )
    return [values[k] for [k] in named] if all(len(each) == 1 for each in named) else values


def long_form_advice(data: Table | list[Sheet], elements: Sequence[Element]) -> str | None:
    """Return a message with the arguments to pass if a table seems to be in long form."""
    try:
        table = Columns.of(data, [])
    except DataError:
        return None
    if (
        len(elements) < 2
        or not all(isinstance(each, str | None) for each in table.headings)
        or any(Matcher(elements).candidates(table.headings))
    ):
        return None
    cells = [Coded.of(column) for column in table.names]
    parts = [
        set(map(folded, part))
        for part in zip(*(element.index for element in elements), strict=False)
    ]
    held = [
        k
        for k, coded in enumerate(cells)
        if len(coded.cells) < len(coded.codes)
        and any(
            2 * len(part & set(map(folded, coded.cells))) > max(len(part), len(coded.cells))
            for part in parts
        )
    ]
    rest = [k for k in range(len(cells)) if k not in held and table.headings[k]]
    times = {k: list(filter(None, timestamps_of(cells[k].cells[:1000]).datetimes())) for k in rest}
    timed = [k for k in rest if len({each.time() for each in times[k]}) > 1]
    values = [k for k in rest if not times[k] and any(map(is_quantity, cells[k].cells[:100]))]
    scenarios = timed or [k for k in rest if times[k]] or [k for k in rest if k not in values[-1:]]
    if not (held or timed) or not values or not scenarios:
        return None
    keywords = [
        f"scenario={table.headings[scenarios[0]]!r}",
        f"value={table.headings[values[-1]]!r}",
    ]
    keywords = keywords[: 2 if held or len(values) == 1 else 1] + ["period='day'"] * bool(timed)
    return (
        f"{table.place} has no column for each element, such as {elements[0].name}. It seems to be "
        f"in long form. Say which columns are which, as in Empirical(data, {', '.join(keywords)})."
    )

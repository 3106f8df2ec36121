"""History in long form, with a row for each scenario and index, and series of timestamps."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.checks import one_of
from pyscpb.common.phrases import listed
from pyscpb.errors import DataError, warn
from pyscpb.stage.labels import Element
from pyscpb.tables.blanks import blanks_in, say_dropped
from pyscpb.tables.columns import is_quantity
from pyscpb.tables.layout import rows_under, top_rows
from pyscpb.tables.memory import Table
from pyscpb.tables.moments import PERIODS, in_period, moments_of
from pyscpb.tables.names import Matcher, folded, spelled
from pyscpb.tables.numbers import parse_numbers
from pyscpb.tables.reading import usual_decimal
from pyscpb.tables.sheet import Sheet, quoted

_TOTAL = re.compile(r"(grand|sub)?(total|sum|summe|gesamt)")
_STEP = -1  # in place of a column: the part of the index that the steps of a period fill
_MOST_ASSIGNMENTS = 1000  # of columns to the parts of an index, that are compared


@dataclass(frozen=True)
class Pivoted:
    values: Array
    weights: Array | None
    labels: list[Any]


@dataclass(frozen=True)
class _Coded:
    """A column as its distinct cells, the first row of each, and each row's place among them."""

    cells: list[Any]
    rows: Array
    codes: Array

    @staticmethod
    def of(column: Sequence[Hashable] | Array) -> _Coded:
        places: dict[Hashable, int] = {}
        codes = np.array([places.setdefault(cell, len(places)) for cell in column], dtype=int)
        return _Coded(list(places), np.unique(codes, return_index=True)[1], codes)


@dataclass(frozen=True)
class _Columns:
    """A table's columns under their headings. `where` names a cell by its row and its column."""

    place: str
    headings: list[Any]
    columns: list[Array]
    where: Callable[[int, int], str]
    usual: str | None = "."

    @staticmethod
    def of(data: Table | list[Sheet], needed: list[Any]) -> _Columns:
        """In a file, the headings are the first row that has all those `needed`, or the widest."""
        if isinstance(table := data, Table):

            def where(row: int, column: int) -> str:
                return (
                    f"{table.place}, row {row} (counting from 0), column "
                    f"{quoted(table.labels[column])}"
                )

            return _Columns(table.place, table.labels, table.columns, where)
        rows = [(sheet, row) for sheet in table for row in top_rows(sheet)]
        if not rows:
            raise DataError(f"{table[0].where()} is empty.")
        named = [pair for pair in rows if needed and all(_places(pair[0].rows[pair[1]], needed))]
        if len({id(sheet) for sheet, _ in named}) > 1:
            raise DataError(
                f"{table[0].path} has several sheets with these headings. Say which holds "
                "the data, "
                f"as in sheet={named[0][0].name!r}."
            )
        sheet, head = (
            named[0]
            if named
            else max(rows, key=lambda pair: sum(c is not None for c in pair[0].rows[pair[1]]))
        )
        body, headings = rows_under(sheet, head), sheet.rows[head]
        columns = [
            np.array([sheet.cell(row, k) for row in body], dtype=object)
            for k in range(len(headings))
        ]
        return _Columns(
            sheet.where(),
            headings,
            columns,
            lambda row, k: sheet.where(body[row], k),
            usual_decimal(sheet),
        )

    def find(self, heading: Any, keyword: str) -> int:
        [found] = _places(self.headings, [heading])
        if len(found) != 1:
            known = listed([quoted(spelled(each)) for each in self.headings if each is not None])
            fault = "several columns are" if found else "no column is"
            raise DataError(
                f"{self.place}: {fault} headed {quoted(heading)}, as {keyword}= asks. The "
                f"headings are {known}."
            )
        return found[0]

    def numbers(self, column: int, rows: Array, decimal: str | None) -> Array:
        """Return the numbers in these rows, with NaN for a blank cell."""
        cells = self.columns[column][rows]
        values, filled = np.full(len(rows), np.nan), np.flatnonzero(~blanks_in(cells))
        if cells.dtype.kind in "biuf" and np.isfinite(cells[filled]).all():
            return cells.astype(float)
        if len(filled):
            values[filled] = parse_numbers(
                list(cells[filled]),
                lambda k: self.where(rows[filled[k]], column),
                decimal=decimal,
                usual=self.usual,
                columns=1,
            )
        return values


def _places(headings: Sequence[Any], wanted: list[Any]) -> list[list[int]]:
    return Matcher([Element(spelled(each), spelled(each)) for each in wanted]).candidates(headings)


@dataclass(frozen=True)
class LongForm:
    """The headings that `Empirical` was given for a table in long form."""

    scenario: list[Any]
    value: list[Any]
    period: str | None
    weights: str | None

    @staticmethod
    def of(
        scenario: Any, value: Any, period: str | None, columns: Any, weights: Any
    ) -> LongForm | None:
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
        return LongForm(scenarios, values, period, weights)

    def pivot(
        self,
        data: Table | list[Sheet],
        elements: Sequence[Element],
        decimal: str | None,
        drops: bool,
    ) -> Pivoted:
        """Return a row for each scenario, in the order of their labels where those have one."""
        table = _Columns.of(data, [*self.scenario, *self.value])
        keys = [table.find(each, "scenario") for each in self.scenario]
        weights = [] if self.weights is None else [table.find(self.weights, "weights")]
        rows = _data_rows(table, keys)
        labels, scenarios, steps = _scenarios(table, keys, rows, self.period)
        values = [table.find(each, "value") for each in self.value]
        others = [k for k in range(len(table.columns)) if k not in keys + values + weights]

        found, sources = (
            np.full((len(labels), len(elements)), np.nan),
            np.full((len(labels), len(elements)), -1),
        )
        for column, chosen, indices in _value_columns(table, values, others, elements):
            targets = _targets(
                table, rows, others if values else [], indices, steps, elements[chosen[0]]
            )
            used = np.flatnonzero(targets >= 0)
            places = scenarios[used], np.array(chosen)[targets[used]]
            sources[places] = used
            if len(twice := used[sources[places] != used]):
                scenario, element = scenarios[twice[0]], chosen[targets[twice[0]]]
                other = rows[sources[scenario, element]]
                raise DataError(
                    f"{table.where(rows[twice[0]], column)} and "
                    f"{table.where(other, column)} both give "
                    f"{elements[element].name} in the scenario "
                    f"{spelled(labels[scenario])}. Add such "
                    f"rows up, or keep one.{' Where clocks change, use UTC.' * bool(self.period)}"
                )
            found[places] = table.numbers(column, rows[used], decimal)
        complete = ~np.isnan(found).any(axis=1)
        if not drops and not complete.all():
            scenario, element = np.argwhere(np.isnan(found))[0]
            raise DataError(
                f"{table.place}: the scenario {spelled(labels[scenario])} has no value for "
                f"{elements[element].name}, and {(~complete).sum():,} of "
                f"{len(complete):,} scenarios "
                'lack one. Fill them in, with 0 where nothing happened, or pass missing="drop".'
            )
        say_dropped(table.place, complete)
        shares = (
            _weights(table, weights[0], rows, scenarios, decimal)[complete] if weights else None
        )
        return Pivoted(
            found[complete],
            shares,
            [label for label, kept in zip(labels, complete, strict=True) if kept],
        )


def _data_rows(table: _Columns, keys: list[int]) -> Array:
    """Leave out the rows that are empty, and the totals that stand in place of a scenario."""
    first, is_empty = (
        _Coded.of(table.columns[keys[0]]),
        np.all([blanks_in(c) for c in table.columns], axis=0),
    )
    is_total = np.array(
        [isinstance(cell, str) and bool(_TOTAL.fullmatch(folded(cell))) for cell in first.cells]
    )
    rows = np.flatnonzero(~is_total[first.codes] & ~is_empty)
    for key in keys:
        if len(blank := rows[blanks_in(table.columns[key][rows])]):
            raise DataError(
                f"{table.where(blank[0], key)} is empty. Every row must name its scenario."
            )
    if not len(rows):
        raise DataError(f"{table.place} has no rows of data.")
    return rows


def _scenarios(
    table: _Columns, keys: list[int], rows: Array, period: str | None
) -> tuple[list[Any], Array, Array | None]:
    """Return the scenarios' labels, each row's scenario, and with a period each row's
    step in it.
    """
    parts, steps = [], None
    for key in keys:
        coded = _Coded.of(table.columns[key][rows])

        def where(place: int, key: int = key, coded: _Coded = coded) -> str:
            return table.where(rows[coded.rows[place]], key)

        moments = moments_of(coded.cells, where, strict=period is not None)
        cells = [
            _plain(cell) if moment is None else moment
            for cell, moment in zip(coded.cells, moments, strict=True)
        ]
        if period is not None:
            if None in moments:
                place = moments.index(None)
                raise DataError(
                    f"{where(place)}: {quoted(coded.cells[place])} is not a date, which "
                    "period= needs. "
                    "Write it as 2024-03-05 or 2024-03-05 14:00."
                )
            cells, offsets = map(
                list, zip(*(in_period(each, period) for each in filter(None, moments)), strict=True)
            )
            ranks = {offset: rank for rank, offset in enumerate(sorted(set(offsets)))}
            steps = np.array([ranks[offset] for offset in offsets])[coded.codes]
        parts.append([cells[code] for code in coded.codes])
    both = _Coded.of(parts[0] if len(parts) == 1 else list(zip(*parts, strict=True)))
    try:
        order = sorted(range(len(both.cells)), key=both.cells.__getitem__)
    except TypeError:  # such as dates beside names
        order = list(range(len(both.cells)))
    return [both.cells[place] for place in order], np.argsort(order)[both.codes], steps


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    text = spelled(cell).strip()
    return int(text) if text.isascii() and text.isdigit() and len(text) < 18 else text


def _value_columns(
    table: _Columns, values: list[int], others: list[int], elements: Sequence[Element]
) -> list[tuple[int, list[int], list[tuple[Hashable, ...]]]]:
    """Return each column of values, with its elements and the part of their index that
    it leaves.
    """
    if not values:
        return _series_columns(table, others, elements)
    owners = list(dict.fromkeys(element.component for element in elements))
    if len(owners) != len(values):
        raise DataError(
            f"{table.place}: value= names {len(values)} columns for the {len(owners)} parameters "
            f"{listed(owners)}. Give a list with a heading for each."
        )
    named = _places(
        [table.headings[column] for column in values],
        [owner.rpartition(".")[2] for owner in owners],
    )
    if all(len(each) == 1 for each in named):
        values = [values[place] for [place] in named]
    members = [
        [k for k, element in enumerate(elements) if element.component == owner] for owner in owners
    ]
    return [
        (column, own, [elements[k].index for k in own])
        for column, own in zip(values, members, strict=True)
    ]


def _series_columns(
    table: _Columns, others: list[int], elements: Sequence[Element]
) -> list[tuple[int, list[int], list[tuple[Hashable, ...]]]]:
    """Beside its timestamps, the table has a column for each index but the step's."""
    headings, found = [table.headings[column] for column in others], []
    numeric = [column for column in others if any(map(is_quantity, table.columns[column][:100]))]
    for owner in dict.fromkeys(element.component for element in elements):
        own = [k for k, element in enumerate(elements) if element.component == owner]
        for step in reversed(range(len(elements[own[0]].index))):
            series: dict[tuple[Hashable, ...], list[int]] = {}
            for k in own:
                series.setdefault(
                    elements[k].index[:step] + elements[k].index[step + 1 :], []
                ).append(k)
            matcher = Matcher(
                [
                    Element(f"{owner}[{spelled(rest)}]" if rest else owner, owner, rest)
                    for rest in series
                ]
            )
            places = matcher.candidates(headings)
            if len(own) == len(elements) and list(series) == [()] and len(numeric) == 1:
                places = [[others.index(numeric[0])]]
            if matcher.problem(headings, places, "column") is None:
                for [place], members in zip(places, series.values(), strict=True):
                    found.append(
                        (
                            others[place],
                            members,
                            [elements[k].index[step : step + 1] for k in members],
                        )
                    )
                break
        else:
            raise DataError(
                f"{table.place} has no column for each series of {owner}. Head each with "
                "its index, "
                "or name the one column of numbers with value=."
            )
    return found


def _keys(cells: Sequence[Any]) -> list[Hashable]:
    """Return what cells are matched by, so that spelling, case and the form of a date
    do not count.
    """
    moments = moments_of(cells, str, strict=False)
    return [
        moment or folded(cell.item() if isinstance(cell, np.generic) else cell)
        for cell, moment in zip(cells, moments, strict=True)
    ]


def _targets(
    table: _Columns,
    rows: Array,
    others: list[int],
    indices: list[tuple[Hashable, ...]],
    steps: Array | None,
    first: Element,
) -> Array:
    """Return for each row the place of its index among `indices`, or -1 if it has none there."""
    if len({len(index) for index in indices}) > 1:
        raise DataError(
            f"The long form needs indices of one length, and those of {first.component} differ."
        )
    parts = [_Coded.of(part) for part in zip(*indices, strict=True)]
    cells = {column: _Coded.of(table.columns[column][rows]) for column in others}
    keys = {column: _keys(coded.cells) for column, coded in cells.items()}
    # For each part of the index, the columns that hold its labels, and each row's label in them.
    options: list[dict[int, Array]] = []
    for part in parts:
        labels = _keys(part.cells)
        is_exact = len(set(labels)) < len(labels)  # such as "a" beside "A"
        known = {
            key: place for place, key in enumerate(map(spelled, part.cells) if is_exact else labels)
        }
        options.append({})
        for column, coded in cells.items():
            codes = np.array(
                [
                    known.get(key, -1)
                    for key in (map(spelled, coded.cells) if is_exact else keys[column])
                ]
            )
            if 2 * len(set(codes[codes >= 0])) > len(known):
                options[-1][column] = codes[coded.codes]
        if steps is not None and steps.max() + 1 == len(known):
            options[-1][_STEP] = steps
    place_of = {
        key: place
        for place, key in enumerate(zip(*(part.codes.tolist() for part in parts), strict=True))
    }
    best: tuple[tuple[int, int], Array] | None = None
    for choice in islice(product(*options), _MOST_ASSIGNMENTS):
        if len(set(choice)) == len(choice) and (steps is None or _STEP in choice):
            combined = _Coded.of(
                list(
                    zip(
                        *(option[k].tolist() for option, k in zip(options, choice, strict=True)),
                        strict=True,
                    )
                )
            )
            targets = (
                np.array([place_of.get(key, -1) for key in combined.cells])[combined.codes]
                if parts
                else np.zeros(len(rows), dtype=int)
            )
            score = len(np.unique(targets[targets >= 0])), int((targets >= 0).sum())
            best = (score, targets) if best is None or score > best[0] else best
    if best is None:
        raise _no_index(table, parts, options, steps, first)
    if len(unknown := np.flatnonzero(best[1] < 0)):
        warn(
            f"{table.where(rows[unknown[0]], 0)}: this row and {len(unknown) - 1:,} more "
            "have an index "
            f"that {first.component} lacks, and are ignored."
        )
    return best[1]


def _no_index(
    table: _Columns,
    parts: list[_Coded],
    options: list[dict[int, Array]],
    steps: Array | None,
    first: Element,
) -> DataError:
    if steps is not None and not any(_STEP in option for option in options):
        sizes = " and ".join(str(len(part.cells)) for part in parts) or "no"
        return DataError(
            f"{table.place} has {steps.max() + 1:,} steps in a period, and the index of "
            f"{first.component} has {sizes} labels. Resample the series, or choose another period."
        )
    part = next(
        (part for part, option in zip(parts, options, strict=True) if not option), parts[-1]
    )
    return DataError(
        f"{table.place} has no column of its own for the labels "
        f"{listed([quoted(spelled(cell)) for cell in part.cells])} "
        f"of {first.component}. Each part of its index needs one."
    )


def _weights(
    table: _Columns, column: int, rows: Array, scenarios: Array, decimal: str | None
) -> Array:
    stated, weights = table.numbers(column, rows, decimal), np.zeros(scenarios.max() + 1)
    weights[scenarios] = stated
    if len(odd := np.flatnonzero(weights[scenarios] != stated)):
        raise DataError(
            f"{table.where(rows[odd[0]], column)}: every row of a scenario must give it "
            "the same weight."
        )
    return weights


def long_form_advice(data: Table | list[Sheet], elements: Sequence[Element]) -> str | None:
    """Return the keywords for a table that has an index's labels down a column, or timestamps."""
    try:
        table = _Columns.of(data, [])
    except DataError:
        return None
    if (
        len(elements) < 2
        or not all(isinstance(each, str | None) for each in table.headings)
        or any(Matcher(elements).candidates(table.headings))
    ):
        return None
    cells = [_Coded.of(column) for column in table.columns]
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
    moments = {
        k: list(filter(None, moments_of(cells[k].cells[:1000], str, strict=False))) for k in rest
    }
    timed = [k for k in rest if len({each.time() for each in moments[k]}) > 1]
    values = [k for k in rest if not moments[k] and any(map(is_quantity, cells[k].cells[:100]))]
    scenarios = (
        timed or [k for k in rest if moments[k]] or [k for k in rest if k not in values[-1:]]
    )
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

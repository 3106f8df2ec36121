"""History in long form, with a row for each scenario and index, and series of timestamps."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.checks import one_of
from pyscpb.common.phrases import listed
from pyscpb.errors import DataError
from pyscpb.stage.labels import Element
from pyscpb.tables.blanks import blanks_in, say_dropped
from pyscpb.tables.columns import is_quantity
from pyscpb.tables.long_columns import Coded, Columns, places_of
from pyscpb.tables.long_index import index_targets
from pyscpb.tables.memory import Table
from pyscpb.tables.moments import PERIODS, in_period, moments_of
from pyscpb.tables.names import Matcher, folded, spelled
from pyscpb.tables.sheet import Sheet, quoted

_TOTAL = re.compile(r"(grand|sub)?(total|sum|summe|gesamt)")


@dataclass(frozen=True)
class Pivoted:
    values: Array
    weights: Array | None
    labels: list[Any]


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
        table = Columns.of(data, [*self.scenario, *self.value])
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
            targets = index_targets(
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


def _data_rows(table: Columns, keys: list[int]) -> Array:
    """Leave out the rows that are empty, and the totals that stand in place of a scenario."""
    first, is_empty = (
        Coded.of(table.columns[keys[0]]),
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
    table: Columns, keys: list[int], rows: Array, period: str | None
) -> tuple[list[Any], Array, Array | None]:
    """Return the scenarios' labels, each row's scenario, and its step within a period."""
    parts, steps = [], None
    for key in keys:
        coded = Coded.of(table.columns[key][rows])

        def where(place: int, key: int = key, coded: Coded = coded) -> str:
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
    both = Coded.of(parts[0] if len(parts) == 1 else list(zip(*parts, strict=True)))
    try:
        order = sorted(range(len(both.cells)), key=both.cells.__getitem__)
    except TypeError:  # such as dates beside names
        order = list(range(len(both.cells)))
    return [both.cells[place] for place in order], np.argsort(order)[both.codes], steps


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    text = spelled(cell).strip()
    if not re.fullmatch(r"-?[0-9]{1,17}(\.[0-9]+)?", text):
        return text
    if "." not in text:
        return int(text)
    return float(text) if str(float(text)) == text else text  # 1.1 and 1.10 are two labels


def _value_columns(
    table: Columns, values: list[int], others: list[int], elements: Sequence[Element]
) -> list[tuple[int, list[int], list[tuple[Hashable, ...]]]]:
    """Return each column of values, with its elements and what is left of their index."""
    if not values:
        return _series_columns(table, others, elements)
    owners = list(dict.fromkeys(element.component for element in elements))
    if len(owners) != len(values):
        raise DataError(
            f"{table.place}: value= names {len(values)} columns for the {len(owners)} parameters "
            f"{listed(owners)}. Give a list with a heading for each."
        )
    named = places_of(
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
    table: Columns, others: list[int], elements: Sequence[Element]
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


def _weights(
    table: Columns, column: int, rows: Array, scenarios: Array, decimal: str | None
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
        table = Columns.of(data, [])
    except DataError:
        return None
    if (
        len(elements) < 2
        or not all(isinstance(each, str | None) for each in table.headings)
        or any(Matcher(elements).candidates(table.headings))
    ):
        return None
    cells = [Coded.of(column) for column in table.columns]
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

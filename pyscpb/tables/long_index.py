"""The ways in which the rows of a table in long form can give the elements of a parameter."""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.columns import is_quantity
from pyscpb.tables.dates import clock_of, month_of, timestamps_of
from pyscpb.tables.long_columns import Coded, Columns
from pyscpb.tables.names import Matcher, Order, folded, meaning, spelled
from pyscpb.tables.periods import Cut, TimeAxis
from pyscpb.tables.sheet import quoted

HEADINGS = "columns"  # in an order, a part of the index that the headings of series hold
_STEPS = -1  # in place of a column: the part of the index that the steps of a period fill
_MOST_ORDERS = 1000  # that are compared


@dataclass(frozen=True)
class Reading:
    """One way to match the rows of a long table to a parameter's elements.

    `targets` has, for each column of values, the position of the element that each row gives, or -1
    for none. `cut` divides any timestamps into scenarios.
    """

    targets: dict[int, Array]
    cut: Cut | None = None


@dataclass(frozen=True)
class IndexSearch:
    """Finds one parameter's index in `rows`, among the columns `others` and any timestamps."""

    table: Columns
    rows: Array
    others: list[int]
    elements: Sequence[Element]
    series: TimeAxis | None = None
    time: Any = None  # the heading of the timestamps
    stamps: Array | None = None  # each row's place in `series`

    @cached_property
    def _parts(self) -> list[Coded]:
        if len({len(element.index) for element in self.elements}) > 1:
            raise DataError(
                "The long form needs indices of one length, and those of "
                f"{self.elements[0].component} differ."
            )
        return [Coded.of(part) for part in zip(*(e.index for e in self.elements), strict=True)]

    @cached_property
    def _cuts(self) -> dict[int, Cut]:
        """The parts of the index that the steps of a period can fill."""
        if self.series is None:
            return {}
        cuts = {
            k: cut for k, part in enumerate(self._parts) if (cut := self.series.cut(part.cells))
        }
        if not cuts:
            sizes = " and ".join(str(len(part.cells)) for part in self._parts) or "no"
            raise DataError(
                f"{self.table.place} has {self.series.steps:,} steps in a period, which do not fit "
                f"the {sizes} labels of the index of {self.elements[0].component}. Resample the "
                "series, or choose another period."
            )
        return cuts

    def by_rows(self, value: int) -> dict[Order, Reading]:
        """Return the readings of one column of values, whose rows each state their index."""
        cells = {column: Coded.of(self.table.names[column][self.rows]) for column in self.others}
        # For each part of the index, the columns that hold its labels, and each row's label.
        options: list[dict[int, Array]] = [{} for _ in self._parts]
        for column, coded in cells.items():
            keys = _keys(coded.cells)
            for option, part in zip(options, self._parts, strict=True):
                places = _places(coded.cells, keys, part.cells, self.table.headings[column])
                if places is not None:
                    option[column] = places[coded.codes]
        for part_number, cut in self._cuts.items():
            options[part_number][_STEPS] = cut.places[self.stamps]
        readings = {}
        for choice in islice(product(*options), _MOST_ORDERS):
            if len(set(choice)) == len(choice) and (self.series is None or _STEPS in choice):
                order = tuple(self.time if k == _STEPS else self.table.headings[k] for k in choice)
                if order in readings:
                    raise DataError(
                        f"{self.table.place}: columns that hold the labels of "
                        f"{self.elements[0].component} have the same heading. Give each its own."
                    )
                labels = [option[k] for option, k in zip(options, choice, strict=True)]
                own_cut = self._cuts[choice.index(_STEPS)] if self.series else None
                readings[order] = Reading({value: self._targets(labels)}, own_cut)
        if not readings:
            lacking = [p for p, option in zip(self._parts, options, strict=True) if not option]
            labels_of_part = (lacking or self._parts[::-1])[0].cells
            present = {meaning(cell) for coded in cells.values() for cell in coded.cells}
            absent = [label for label in labels_of_part if meaning(label) not in present]
            fault = "no rows with" if 0 < len(absent) < len(labels_of_part) else "no column for"
            shown = [quoted(spelled(label)) for label in absent or labels_of_part]
            raise DataError(
                f"{self.table.place} has {fault} the labels {listed(shown)} of "
                f"{self.elements[0].component}. Each part of its index needs a column of its own, "
                "spelled as in the model."
            )
        return readings

    def by_columns(self, is_alone: bool) -> dict[Order, Reading]:
        """Return the readings of a table that has a column for each series beside its timestamps.

        If the parameter `is_alone` and has one series, that is the only column of numbers.
        """
        owner, readings = self.elements[0].component, {}
        headings = [self.table.headings[column] for column in self.others]
        numeric = [k for k in self.others if any(map(is_quantity, self.table.columns[k][:100]))]
        for step, cut in self._cuts.items():
            # For each series, the element at each label of the step. The last place is for none.
            series: dict[tuple[Hashable, ...], Array] = {}
            for place, element in enumerate(self.elements):
                rest = element.index[:step] + element.index[step + 1 :]
                if rest not in series:
                    series[rest] = np.full(len(self._parts[step].cells) + 1, -1)
                series[rest][self._parts[step].codes[place]] = place
            matcher = Matcher(
                [Element(f"{owner}[{spelled(r)}]" if r else owner, owner, r) for r in series]
            )
            found = matcher.candidates(headings)
            if is_alone and list(series) == [()] and len(numeric) == 1:
                found = [[self.others.index(numeric[0])]]
            if matcher.problem(headings, found, "column") is None:
                order = tuple(self.time if k == step else HEADINGS for k in range(len(self._parts)))
                targets = {
                    self.others[column]: places[cut.places[self.stamps]]
                    for [column], places in zip(found, series.values(), strict=True)
                }
                readings[order] = Reading(targets, cut)
        if not readings:
            raise DataError(
                f"{self.table.place} has no column for each series of {owner}. Head each with its "
                "index, or name the one column of numbers with value=."
            )
        return readings

    def _targets(self, labels: list[Array]) -> Array:
        """Return each row's element, given the place of its label in each part of the index."""
        import pandas as pd

        if not labels:
            return np.zeros(len(self.rows), dtype=int)
        indices = pd.MultiIndex.from_arrays([part.codes for part in self._parts])
        return indices.get_indexer(pd.MultiIndex.from_arrays(labels))


def _keys(cells: Sequence[Any]) -> list[Hashable]:
    """Return what cells are matched by, whatever their spelling, case or form of date."""
    dates = timestamps_of(cells).datetimes()
    return [date or meaning(cell) for cell, date in zip(cells, dates, strict=True)]


def _places(cells: list[Any], keys: list[Any], labels: list[Any], heading: Any) -> Array | None:
    """Return each cell's place among the labels, or None unless the cells hold most of those."""
    known: list[Any] = _keys(labels)
    clocks, label_clocks = list(map(clock_of, cells)), list(map(clock_of, labels))
    if len(set(known)) < len(known):  # such as "a" beside "A"
        keys, known = list(map(spelled, cells)), list(map(spelled, labels))
    elif folded(heading) in ("month", "monat") and any(map(month_of, [*cells, *labels])):
        keys, known = ([folded(month_of(each) or each) for each in x] for x in (cells, labels))
    elif None not in clocks and len(set(clocks)) == len(labels) > 2:
        # Times of day fill numbered hours in order, as do 01:00 to 24:00 the hours from 00:00.
        if all(spelled(label).isdigit() for label in labels):
            keys, known = _ranks(_with_hour_24(clocks)), _ranks([int(each) for each in labels])
        elif None not in label_clocks and dt.timedelta(hours=24) in clocks + label_clocks:
            keys, known = _ranks(_with_hour_24(clocks)), _ranks(_with_hour_24(label_clocks))
    place_of = {key: place for place, key in enumerate(known)}
    places = np.array([place_of.get(key, -1) for key in keys])
    return places if 2 * len(set(places[places >= 0])) > len(labels) else None


def _with_hour_24(clocks: list[Any]) -> list[Any]:
    """A midnight that comes after all other times, in their order, ends the day."""
    ends_day = not clocks[-1] and clocks[:-1] == sorted(clocks[:-1])
    return [*clocks[:-1], dt.timedelta(hours=24)] if ends_day else clocks


def _ranks(values: list[Any]) -> list[int]:
    return np.unique(values, return_inverse=True)[1].tolist()

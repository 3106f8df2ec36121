"""Which columns of a table hold the values of which elements."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscpb.core.errors import DataError, warn
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import Matcher, folded, spelled
from pyscpb.tables.numbers import is_number
from pyscpb.tables.sheet import quoted

_HEADINGS_SHOWN = 8
_WEIGHT_HEADINGS = {"weight", "weights", "probability", "probabilities", "prob"}
_NO_QUANTITIES = _WEIGHT_HEADINGS | {"year", "month", "week", "day", "date", "id", "scenario"}
HOURS = {"hour", "hr", "he", "hourending", "hourbeginning", "stunde", "heure", "hora"}
COUNTERS_OF_TIME = [
    "year",
    "month",
    "week",
    "day",
    "hour",
    "minute",
    "period",
    "interval",
    "step",
    "time",
    "t",
]
_COUNTERS = _NO_QUANTITIES | HOURS | {*COUNTERS_OF_TIME, "path", "member", "index", "", "none"}
_COUNTERS |= {folded("Unnamed: 0")}
_DATE_TYPES = datetime.date, np.datetime64
_DATE = re.compile(
    r"\d{1,4}([-./])\d{1,2}\1\d{1,4}\b|\d{4}-[\dQW]|\d{1,2}:\d\d"
    r"|\d{1,2}\.?[- ][^\W\d]{3,9}\.?[- ]\d\d"
)


@dataclass(frozen=True)
class Wanted:
    """The columns that are to be read from a table, and how to find them.

    There is one for each of `elements`, and after those the one headed `weights`, if any. Without
    elements, every column of quantities is wanted.
    """

    elements: Sequence[Element]
    headings: Sequence[object] | None = None  # the user's choice, one for each element
    weights: str | None = None

    @cached_property
    def matcher(self) -> Matcher:
        chosen = [] if self.headings is None else list(self.headings)
        extra = chosen + ([] if self.weights is None else [self.weights])
        named = [Element(spelled(heading), spelled(heading)) for heading in extra]
        return Matcher([*self.elements, *named] if self.headings is None else named)

    def by_name(self, labels: Sequence[object]) -> list[int] | None:
        """Return the wanted columns' positions among these headings, or None if in doubt."""
        found = self.matcher.candidates(labels)
        if self.matcher.problem(labels, found, "column"):
            return None
        return [position for (position,) in found]

    def under(self, labels: Sequence[object], numeric: Sequence[int], place: str) -> list[int]:
        """Return the positions of the wanted columns among these headings, or raise `DataError`.

        A single element may also take the only `numeric` column, whatever its heading. `place`
        names the table in messages.
        """
        if not self.elements:
            headings = [folded(labels[c]) if c < len(labels) else "" for c in numeric]
            return [c for c, own in zip(numeric, headings, strict=True) if own not in _COUNTERS]
        columns = self.by_name(labels)
        found = self.matcher.candidates(labels)
        if columns is None and len(self.elements) == 1 and self.headings is None and not found[0]:
            weights = found[1] if self.weights is not None else []
            rest = [column for column in numeric if column not in weights]
            heading = folded(labels[rest[0]]) if len(rest) == 1 and rest[0] < len(labels) else ""
            if heading and heading not in _NO_QUANTITIES and len(weights) == len(found) - 1:
                columns = rest + weights
        if columns is None:
            shown = [quoted(spelled(label)) for label in labels[:_HEADINGS_SHOWN]]
            raise DataError(
                f"{place}: {self.matcher.problem(labels, found, 'column')}. The headings are "
                f"{', '.join(shown)}{' and more' * (len(labels) > len(shown))}. Give each scenario "
                "a row and head each column with its index, or choose columns with columns=[...]."
            )
        for column, label in enumerate(labels):
            if self.weights is None and folded(label) in _WEIGHT_HEADINGS and column not in columns:
                warn(
                    f"{place}: the column {quoted(label)} is ignored, and rows are equally likely. "
                    f"To use it, pass weights={quoted(label)}; otherwise rename it."
                )
        return columns

    def by_position(self, numeric: Sequence[int], place: str) -> list[int]:
        """Return the numeric columns of a table without headings, if each element has one."""
        if self.weights is not None or self.headings is not None:
            raise DataError(f"{place} has no headings, so a column cannot be chosen by its name.")
        if self.elements and len(numeric) != len(self.elements):
            first, last = self.elements[0].name, self.elements[-1].name
            raise DataError(
                f"{place} has {len(numeric):,} unnamed columns of numbers, for the "
                f"{len(self.elements):,} of {first if first == last else f'{first} to {last}'}. "
                "Give a row for each scenario and a column for each element."
            )
        return list(numeric)


def is_quantity(cell: object) -> bool:
    """Whether the cell is a number or is meant as one, like `12 kg` and unlike a date or a name."""
    if not isinstance(cell, str):
        return is_number(cell)
    return is_number(cell) or (cell[:1].isdigit() and not is_date(cell))


def is_date(cell: object) -> bool:
    return bool(_DATE.match(cell)) if isinstance(cell, str) else isinstance(cell, _DATE_TYPES)

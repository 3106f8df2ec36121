"""The columns of a table in long form, found by their headings."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.layout import rows_under, top_rows
from pyscpb.tables.memory import Table
from pyscpb.tables.names import Matcher, spelled
from pyscpb.tables.numbers import blanks_in, parse_numbers
from pyscpb.tables.reading import usual_decimal
from pyscpb.tables.sheet import Sheet, quoted


@dataclass(frozen=True)
class Coded:
    """A column in categorical form.

    `cells` are its distinct values, `rows` the first row of each, and `codes` each row's position
    in `cells`.
    """

    cells: list[Any]
    rows: Array
    codes: Array

    @staticmethod
    def of(column: Sequence[Hashable] | Array) -> Coded:
        places: dict[Hashable, int] = {}
        codes = np.array([places.setdefault(cell, len(places)) for cell in column], dtype=int)
        return Coded(list(places), np.unique(codes, return_index=True)[1], codes)


@dataclass(frozen=True)
class Columns:
    """The columns of a file or an in-memory table, under their headings.

    `names` are the same columns for use as labels: there, a merged cell counts in every row that it
    spans. `where` names a cell by its row and its column, and `usual` is the decimal mark to
    assume.
    """

    place: str
    headings: list[Any]
    columns: list[Array]
    names: list[Array]
    where: Callable[[int, int], str]
    usual: str | None = "."

    @staticmethod
    def of(data: Table | list[Sheet], needed: list[Any]) -> Columns:
        """Split a table into columns.

        In a file, the headings are the first row that has all those `needed`, or else the widest
        row.
        """
        if isinstance(table := data, Table):

            def where(row: int, column: int) -> str:
                return (
                    f"{table.place}, row {row} (counting from 0), column "
                    f"{quoted(table.labels[column])}"
                )

            return Columns(table.place, table.labels, table.columns, table.columns, where)
        rows = [(sheet, row) for sheet in table for row in top_rows(sheet)]
        if not rows:
            raise DataError(f"{table[0].where()} is empty.")
        named = [pair for pair in rows if needed and all(places_of(pair[0].rows[pair[1]], needed))]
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
        names = [column.copy() for column in columns] if sheet.merged else columns
        for top, bottom, left in sheet.merged:
            if left < len(names) and head < top < len(sheet.rows):
                spanned = slice(bisect_left(body, top), bisect_right(body, bottom))
                names[left][spanned] = sheet.cell(top, left)
        return Columns(
            sheet.where(),
            headings,
            columns,
            names,
            lambda row, k: sheet.where(body[row], k),
            usual_decimal(sheet),
        )

    def find(self, heading: Any, keyword: str) -> int:
        """Return the one column with this heading, which the argument `keyword` asked for."""
        [found] = places_of(self.headings, [heading])
        if len(found) != 1:
            known = listed([quoted(spelled(each)) for each in self.headings if each is not None])
            fault = "several columns are" if found else "no column is"
            raise DataError(
                f"{self.place}: {fault} headed {quoted(heading)}, as {keyword}= asks. The "
                f"headings are {known}."
            )
        return found[0]

    def numbers(self, column: int, rows: Array, decimal: str | None, merged: bool = False) -> Array:
        """Return the numbers in these rows, with NaN for a blank cell."""
        cells = (self.names if merged else self.columns)[column][rows]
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


def places_of(headings: Sequence[Any], wanted: list[Any]) -> list[list[int]]:
    """Return for each wanted heading the positions of the headings that match it."""
    return Matcher([Element(spelled(each), spelled(each)) for each in wanted]).candidates(headings)

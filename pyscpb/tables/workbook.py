"""The values in an xlsx workbook, as openpyxl reads them."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyscpb.core.errors import DataError, LimitError
from pyscpb.tables import sheet as limits
from pyscpb.tables.names import spelled
from pyscpb.tables.sheet import Cell, Sheet, Unreadable, check_limit

_MOST_PARTS = 10_000
_NOT_CALCULATED = Unreadable(
    "holds a formula that was never calculated. Open the file in a spreadsheet program, "
    "recalculate it and save it"
)
# Read-only, openpyxl reports no merged cells, and says that every workbook asks to be calculated.
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_ASKS_FOR_CALCULATION = re.compile(
    rb'fullCalcOnLoad="(?:1|true)"|calcId="124519" calcMode="manual" calcOnSave="0"'  # XlsxWriter's
)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_DAY_ONE = (dt.datetime(1900, 1, 1), dt.datetime(1904, 1, 2))  # under each of Excel's calendars


def read_workbook(path: str, content: bytes) -> list[Sheet]:
    """Read every sheet of an xlsx file. A formula gives the value that was saved with it."""
    check_limit(path, content.count(b"PK\x01\x02"), _MOST_PARTS, "parts")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of what it would fail to save
            _check_size(path, archive)
            return _Workbook(path, content, archive).sheets()
    except LimitError:
        raise
    except Exception as error:  # openpyxl has no class of its own for damage
        raise DataError(
            f"{path} is damaged, or is not an xlsx workbook ({str(error)[:100]}). "
            "Save it again as xlsx or CSV."
        ) from error


def _check_size(path: str, archive: zipfile.ZipFile) -> None:
    """Refuse an oversized workbook by counting its cells, which is far quicker than parsing."""
    size, cells = sum(part.file_size for part in archive.infolist()), 0
    check_limit(path, size, limits.MOST_UNPACKED_BYTES, "bytes when unpacked")
    for part in archive.infolist():
        # The other methods of compression unpack without a bound, and Excel does not use them.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("its compression is unusual")
        with archive.open(part) as file:
            xml = file.read(part.file_size)
        if b"<!ENTITY" in xml and part.filename.endswith((".xml", ".rels")):
            raise ValueError("it declares XML entities")
        check_limit(path, cells := cells + xml.count(b"</c>"), limits.MOST_CELLS, "cells")


@dataclass
class _Workbook:
    path: str
    content: bytes
    archive: zipfile.ZipFile
    cells: int = 0
    rows: int = 0

    def sheets(self) -> list[Sheet]:
        from openpyxl.utils import range_boundaries

        sheets, formulas = [], cache(lambda: self._worksheets(data_only=False))
        for place, sheet in enumerate(self._worksheets(data_only=True)):
            rows, xml = self._rows(sheet), self.archive.read(sheet._worksheet_path)
            if _FORMULA.search(xml):
                self._mark_uncalculated(rows, formulas()[place])
            rows = [[None if cell == "" else cell for cell in cells] for cells in rows]
            ranges = (range_boundaries(found.decode()) for found in _MERGED.findall(xml))
            merged = tuple((top - 1, bottom - 1, left - 1) for left, top, _, bottom in ranges)
            hidden = sheet.sheet_state != "visible"
            sheets.append(Sheet(self.path, rows, sheet.title, hidden=hidden, merged=merged))
        if not sheets:
            raise ValueError("it has no worksheet")
        return sheets

    def _worksheets(self, data_only: bool) -> list[Any]:
        from openpyxl import load_workbook

        file = io.BytesIO(self.content)
        book = load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state too small a range
        return book.worksheets

    def _rows(self, sheet: Any) -> list[list[Cell]]:
        rows: list[list[Cell]] = []
        for number, row in enumerate(sheet.rows):
            check_limit(self.path, self.rows + number + 1, limits.MOST_ROWS, "rows")
            cells = [_value(cell) for cell in row]
            while cells and cells[-1] is None:
                cells.pop()
            if cells:
                self._reach(rows, number, len(cells) - 1)
                rows[number] = cells
        self.rows += len(rows)
        return rows

    def _reach(self, rows: list[list[Cell]], row: int, column: int) -> None:
        """Add empty cells until there is one at this place."""
        rows += [[] for _ in range(len(rows), row + 1)]
        added = max(column + 1 - len(rows[row]), 0)
        self.cells += added
        check_limit(self.path, self.cells, limits.MOST_CELLS, "cells")
        rows[row] += [None] * added

    def _mark_uncalculated(self, rows: list[list[Cell]], formulas: Any) -> None:
        """Mark each formula that has no value, or a 0 that only holds the place of one.

        Programs that cannot calculate store that 0, and ask Excel to calculate on loading. Any
        other value was given to them with the formula, and says nothing about the zeros. A
        spreadsheet program that has calculated the formulas may list them in a chain.
        """
        parts = self.archive.namelist()
        doubts_zeros = not any(part.endswith("calcChain.xml") for part in parts) and any(
            _ASKS_FOR_CALCULATION.search(self.archive.read(part))
            for part in parts
            if part.endswith("workbook.xml")
        )
        for row, column in self._formulas(formulas, with_ranges=doubts_zeros):
            self._reach(rows, row, column)
            if rows[row][column] in ((None, 0, "00:00") if doubts_zeros else (None,)):
                rows[row][column] = _NOT_CALCULATED

    def _formulas(self, sheet: Any, with_ranges: bool) -> Iterator[tuple[int, int]]:
        """Yield the places of the formulas. Only the first cell of an array formula holds it."""
        from openpyxl.utils import range_boundaries

        spanned = 0
        for cell in (cell for row in sheet.rows for cell in row if cell.data_type == "f"):
            yield cell.row - 1, cell.column - 1
            if with_ranges and (reference := getattr(cell.value, "ref", None)):
                left, top, right, bottom = range_boundaries(reference)
                spanned += (bottom - top + 1) * right
                check_limit(self.path, bottom, limits.MOST_ROWS, "rows")
                check_limit(self.path, spanned, limits.MOST_CELLS, "cells")
                yield from ((r, c) for r in range(top - 1, bottom) for c in range(left - 1, right))


def _value(cell: Any) -> Cell:
    """Return what the cell holds, with a time of day as its text, and "" for an empty text."""
    value = cell.value
    if value is None:
        return "" if cell.data_type == "str" else None
    if cell.data_type == "e":
        return Unreadable(f"holds the error {value[:20]}. Correct its formula", is_error=True)
    if isinstance(value, str):
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value).strip()
    if isinstance(value, int | float):
        return value if isinstance(value, bool) else float(value)
    if isinstance(value, dt.date):
        # Times that were filled down a column drift by milliseconds.
        moment = dt.datetime.fromisoformat(value.isoformat()) + dt.timedelta(seconds=0.5)
        moment = moment.replace(microsecond=0)
        is_hour_24 = moment in _DAY_ONE and not re.search("[dy]", cell.number_format.lower())
        return "24:00" if is_hour_24 else moment
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    return spelled(value)

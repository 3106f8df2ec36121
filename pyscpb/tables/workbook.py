"""The values in an xlsx workbook.

The XML is streamed, since openpyxl builds whole parts in memory before any limit can apply, and
shows a formula that was never calculated as an empty cell.
"""

from __future__ import annotations

import datetime
import io
import lzma
import re
import string
import zipfile
import zlib
from dataclasses import dataclass
from xml.parsers import expat

from pyscpb.errors import DataError
from pyscpb.tables import sheet as limits
from pyscpb.tables.archive import Archive
from pyscpb.tables.sheet import Cell, Sheet, Unreadable, check_limit

_MOST_PARTS = 10_000
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, expat.ExpatError, EOFError, OSError),
    *(LookupError, ValueError, RuntimeError, OverflowError),
)
_DATE_FORMATS = {*range(14, 23), *range(27, 37), 45, 46, 47, *range(50, 59)}  # built into Excel
_FORMAT_LITERALS = re.compile(r'"[^"]*"|\[[^\[\]]*\]|[\\_*].|general', re.IGNORECASE)
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_NOT_CALCULATED = Unreadable(
    "holds a formula that was never calculated. Open the file in a spreadsheet program, "
    "recalculate it and save it"
)
_XLSXWRITER_MANUAL = {"calcId": "124519", "calcMode": "manual", "calcOnSave": "0"}


def read_workbook(path: str, content: bytes) -> list[Sheet]:
    check_limit(path, content.count(b"PK\x01\x02"), _MOST_PARTS, "parts")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _Workbook(path, Archive(path, archive)).sheets()
    except _DAMAGE as error:
        raise DataError(
            f"{path} is damaged, or is not an xlsx workbook ({str(error)[:100]}). "
            "Save it again as xlsx or CSV."
        ) from error


@dataclass
class _Workbook:
    path: str
    archive: Archive
    cells: int = 0
    rows: int = 0

    def sheets(self) -> list[Sheet]:
        main = dict(self.archive.relations("").values())["officeDocument"]
        relations = self.archive.relations(main)
        parts = dict(relations.values())
        settings = self.archive.settings(main, {"sheet", "workbookPr", "calcPr"})
        flags = {key for _, given, _, _ in settings for key in given if given[key] in ("1", "true")}
        epoch = datetime.datetime(*(1904, 1, 1) if "date1904" in flags else (1899, 12, 30))
        strings = self._strings(parts["sharedStrings"]) if "sharedStrings" in parts else []
        dates = self._date_styles(parts["styles"]) if "styles" in parts else set()
        # A spreadsheet program that has calculated the formulas may list them in a chain.
        uncalculated = "calcChain" not in parts and (
            "fullCalcOnLoad" in flags
            or any(given == _XLSXWRITER_MANUAL for _, given, _, _ in settings)
        )
        sheets = []
        for tag, given, _, _ in settings:
            if tag == "sheet":
                kind, part = relations[{key.split(":")[-1]: given[key] for key in given}["id"]]
                if kind == "worksheet":
                    rows = self._rows(part, strings, dates, epoch, uncalculated)
                    hidden = given.get("state", "visible") != "visible"
                    sheets.append(Sheet(self.path, rows, given["name"], hidden=hidden))
        if not sheets:
            raise ValueError("it has no worksheet")
        return sheets

    def _strings(self, part: str) -> list[str | None]:
        strings: list[str | None] = []
        runs: list[str] = []
        for tag, _, text, parent in self.archive.elements(part, {"si", "t"}):
            if tag == "si":
                strings.append(_text(runs))
                check_limit(self.path, len(strings), limits.MOST_CELLS, "cells")
                runs = []
            elif parent != "rPh":  # a guide to pronunciation
                runs.append(text)
        return strings

    def _date_styles(self, part: str) -> set[str]:
        elements = self.archive.settings(part, {"numFmt", "xf"})
        dated = {str(number): True for number in _DATE_FORMATS}
        for _, given, _, parent in elements:
            if parent == "numFmts":
                code = _FORMAT_LITERALS.sub("", given["formatCode"])
                dated[given["numFmtId"]] = bool(re.search("[dmyhs]", code, re.IGNORECASE))
        styles = [given for _, given, _, parent in elements if parent == "cellXfs"]
        return {str(n) for n, given in enumerate(styles) if dated.get(given.get("numFmtId", "0"))}

    def _rows(
        self,
        part: str,
        strings: list[str | None],
        dates: set[str],
        epoch: datetime.datetime,
        uncalculated: bool,
    ) -> list[list[Cell]]:
        """In an `uncalculated` workbook, a formula's 0 only holds the place of its value.

        Programs that cannot calculate store that 0, and ask Excel to calculate on loading. Any
        other value was given to them with the formula, and says nothing about the zeros.
        """
        rows: list[list[Cell]] = []
        cells: list[Cell] = []
        runs: list[str] = []
        arrays: list[str] = []  # the ranges of array formulas, which only their first cells hold
        formula, column, row = False, -1, 0
        for tag, given, text, parent in self.archive.elements(part, {"row", "c", "v", "t", "f"}):
            if tag == "c":
                column = _column(given["r"]) if "r" in given else column + 1
                value = _value(given.get("t", "n"), runs, formula, strings)
                if formula and uncalculated and value == 0:
                    value = _NOT_CALCULATED
                if isinstance(value, float) and given.get("s") in dates:
                    value = _date(epoch, value)
                if value is not None:
                    self._place(cells, column, value)
                runs, formula = [], False
            elif tag == "row" and parent == "sheetData":
                row = int(given.get("r", row + 1))
                if cells:
                    self._append(rows, row, cells)
                cells, column = [], -1
            elif tag == "f":
                formula = parent == "c"
                if formula and given.get("t") in ("array", "dataTable") and "ref" in given:
                    arrays.append(given["ref"])
            elif tag != "row" and parent != "rPh":
                runs.append(text)
        if uncalculated:
            for reference in arrays:
                self._mark_array(rows, reference, epoch)
        return rows

    def _mark_array(self, rows: list[list[Cell]], reference: str, epoch: datetime.datetime) -> None:
        """An array formula's other cells are plain zeros until it is calculated, or are absent."""
        corners = reference.replace("$", "").split(":")
        (top, left), (bottom, right) = _position(corners[0]), _position(corners[-1])
        if bottom >= len(rows):
            self._append(rows, bottom + 1, [])
        check_limit(self.path, right + 1, limits.MOST_COLUMNS, "columns")
        for cells in rows[top : bottom + 1]:
            self.cells += max(right + 1 - min(left, len(cells)), 1)
            check_limit(self.path, self.cells, limits.MOST_CELLS, "cells")
            cells += [None] * (right + 1 - len(cells))
            for column in range(left, right + 1):
                if cells[column] in (None, 0, epoch):  # the epoch is 0, formatted as a date
                    cells[column] = _NOT_CALCULATED

    def _place(self, cells: list[Cell], column: int, value: Cell) -> None:
        if column < len(cells):
            raise ValueError("its cells are out of order")
        self.cells += column + 1 - len(cells)
        check_limit(self.path, column + 1, limits.MOST_COLUMNS, "columns")
        check_limit(self.path, self.cells, limits.MOST_CELLS, "cells")
        cells += [None] * (column - len(cells))
        cells.append(value)

    def _append(self, rows: list[list[Cell]], number: int, cells: list[Cell]) -> None:
        if number <= len(rows):
            raise ValueError("its rows are out of order")
        self.rows += number - len(rows)
        check_limit(self.path, self.rows, limits.MOST_ROWS, "rows")
        rows += [[] for _ in range(number - 1 - len(rows))]
        rows.append(cells)


def _column(reference: str) -> int:
    letters, number = reference.rstrip("0123456789"), 0
    if not re.fullmatch("[A-Z]{1,4}", letters):
        raise ValueError(f"a cell has the address {reference!r}")
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _position(reference: str) -> tuple[int, int]:
    """The row and the column of a cell such as `B3`, counted from 0."""
    return int(reference.lstrip(string.ascii_uppercase)) - 1, _column(reference)


def _text(runs: list[str]) -> str | None:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), "".join(runs)).strip() or None


def _value(kind: str, runs: list[str], formula: bool, strings: list[str | None]) -> Cell:
    stored = "".join(runs)
    if not stored:
        return _NOT_CALCULATED if formula and not (kind == "str" and runs) else None
    match kind:
        case "n":
            return float(stored)
        case "s" if stored.isdigit():
            return strings[int(stored)]
        case "str" | "inlineStr" | "d":
            return _text(runs)
        case "b":
            return stored in ("1", "true")
        case "e":
            return Unreadable(f"holds the error {stored[:20]}. Correct its formula")
    raise ValueError(f"a cell of type {kind!r} holds {stored!r}")


def _date(epoch: datetime.datetime, days: float) -> Cell:
    try:
        return epoch + datetime.timedelta(seconds=round(days * 86_400))
    except (OverflowError, ValueError):
        return Unreadable("is formatted as a date and is not one. Format it as a number")

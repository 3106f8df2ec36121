"""Reads delimited text: CSV files and Markdown tables, in any common delimiter and encoding."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from pyscpb.core.errors import DataError
from pyscpb.core.files import decoded
from pyscpb.tables.numbers import is_number
from pyscpb.tables.sheet import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Cell, Sheet, check_limit

_FENCE = re.compile(r"(?<![^\r\n])[ \t]*(?:`{3,}|~{3,})[ \t]*(?:[A-Za-z]+[ \t]*)?(?![^\r\n])")
_RULE = re.compile(r":?-+:?")
_ENCODINGS = ("utf_16", "utf_8", "cp1252", "latin_1")
_WIDE_ENCODINGS = ("utf_32", "utf_16", "utf_16_le", "utf_16_be")  # whose digits have zero bytes
_DELIMITERS = "\t;|,"  # in the order that settles a tie: a comma has other uses
_SAMPLE = 200_000  # characters from which the delimiter is judged
_SAMPLE_LINES = 200
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_DECLARATION = re.compile(r'"?sep=([^\r\n])"?[^\w\r\n]*(?:\r\n?|\n)', re.IGNORECASE)
# A heading with a comma is still one if it is quoted, or if a unit follows, as in "demand, MW".
_SINGLE_HEADING = re.compile(
    r'"[^"]*"|[^,]+, (in \S+|[kMGT]Wh?|kg|tons|tonnes|units|pcs|EUR|USD|[%€$£])'
)
_INVISIBLE = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"


def without_fences(text: str) -> str:
    """Replace Markdown's code fences by empty lines, so that every row keeps its number.

    The lines outside a fence stay, since they may be scenarios too.
    """
    if "```" not in text and "~~~" not in text:
        return text
    unfenced, fences = _FENCE.subn("", text)
    # Tildes that close nothing may stand for a missing value.
    return text if fences % 2 and "```" not in text else unfenced


def is_rule(sheet: Sheet, row: int, head: int) -> bool:
    """Whether the row is Markdown's `|---|---|` under the headings, and not missing values."""
    if sheet.delimiter != "|" or row != head + 1:
        return False
    cells = sheet.rows[row]
    bordered = len(cells) > 2 and cells[0] is None and cells[-1] is None
    marks = [str(cell) for cell in (cells[1:-1] if bordered else cells)]
    if not all(_RULE.fullmatch(mark) for mark in marks):
        return False
    has_border_above = sheet.cell(head, 0) is None and sheet.rows[head][-1] is None
    return (bordered and has_border_above) or all("---" in m or ":" in m for m in marks)


def read_text(path: str, content: bytes, delimiter: str | None, encoding: str | None) -> Sheet:
    """Split a text file into cells. A `delimiter` or an `encoding` of None is detected."""
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise DataError(f'delimiter must be one character, such as ";", and not {delimiter!r}.')
    text = _decoded(path, content, encoding)
    if text is None or "\0" in text:
        raise DataError(f"{path} is neither text nor a workbook. Save it as CSV or xlsx.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    lines = text.count("\n") + text.count("\r") - text.count("\r\n")
    check_limit(path, lines, MOST_ROWS, "rows")
    if declared := _DECLARATION.match(text):
        delimiter, text = delimiter or declared[1].replace('"', ","), "\n" + text[declared.end() :]
    text = without_fences(text)
    delimiter = delimiter or _delimiter(text[:_SAMPLE])
    if delimiter:
        between = text.count(delimiter) - (text.count("  ") if delimiter == " " else 0)
        check_limit(path, between + lines, MOST_CELLS, "cells")
    return Sheet(path, _rows(path, text, delimiter), delimiter=delimiter)


def _decoded(path: str, content: bytes, encoding: str | None) -> str | None:
    if encoding is None:
        is_wide = 8 * content.count(0) > len(content)
        return decoded(content, _WIDE_ENCODINGS if is_wide else _ENCODINGS)
    try:
        return content.decode(encoding)
    except (LookupError, TypeError) as error:
        raise DataError(f"Cannot read {path}: {encoding!r} is not a text encoding.") from error
    except UnicodeError as error:
        raise DataError(f"{path} is not valid {encoding}: {error}. Save it again.") from error


def _records(lines: Iterable[str], delimiter: str | None, strict: bool = False) -> Iterator[list]:
    # No text holds a NUL, so with it as the delimiter every line is one cell.
    return csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True, strict=strict)


def _delimiter(sample: str) -> str | None:
    """The delimiter that leaves the most characters in cells that are numbers."""
    lines = [line.strip("\r\n") for line in _LINE.findall(sample) if line.strip()][:_SAMPLE_LINES]

    def merit(delimiter: str | None) -> tuple[int, int]:
        try:
            rows = [row for row in _records(lines, delimiter) if len(row) > 1 or not delimiter]
        except csv.Error:
            return 0, 0
        return sum(len(cell.strip()) for row in rows for cell in row if is_number(cell)), len(rows)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    unsplit = merit(None)[0]
    if merits[best][0]:
        return None if best == "," and unsplit > merits[best][0] and _one_heading(lines) else best
    if (
        merit(" ")[0] > unsplit
        and 2 * merits[best][1] < len(lines)
        and not _one_heading(lines, " ")
    ):
        return " "
    return best if merits[best][1] and not unsplit else None


def _one_heading(lines: list[str], mark: str = ",") -> bool:
    """Whether lines such as `12,5` stand under a single heading, and so are single numbers."""
    first = next((row for row, line in enumerate(lines) if is_number(line)), 0)
    if not first or any(mark in line and not is_number(line) for line in lines[first:]):
        return False
    heading = lines[first - 1].strip()
    return mark == " " or mark not in heading or bool(_SINGLE_HEADING.fullmatch(heading))


def _rows(path: str, text: str, delimiter: str | None) -> list[list[Cell]]:
    rows: list[list[Cell]] = []
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for match in _LINE.finditer(text):
            taken.append(match[0].strip(" \r\n") + "\n" if delimiter == " " else match[0])
            yield taken[-1]

    cells = 0
    try:
        for record in _records(lines(), delimiter):
            check_limit(path, len(record), MOST_COLUMNS, "columns")
            check_limit(path, cells := cells + len(record), MOST_CELLS, "cells")
            if len(taken) > 1:
                _check_quotes(taken, delimiter, len(record))
            taken.clear()
            rows.append([cell.strip(_INVISIBLE) or None for cell in record])
    except csv.Error as error:
        raise DataError(
            f"{path}, row {len(rows) + 1}: a quotation mark is not closed, or a cell is far too "
            f"long ({error}). Correct the row."
        ) from error
    return rows


def _check_quotes(lines: list[str], delimiter: str | None, width: int) -> None:
    """Raise `csv.Error` if a stray quotation mark has joined several rows into one cell."""
    next(_records(lines, delimiter, strict=True))
    split = (line.split(delimiter or "\0") for line in lines)
    like_rows = (cells for cells in split if len(cells) >= width and any(map(is_number, cells)))
    if len(list(itertools.islice(like_rows, 2))) > 1:
        raise csv.Error("a cell takes in the rows below it")

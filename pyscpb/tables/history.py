"""The numbers in a sheet of history: a row for each scenario, without rows of totals."""

from __future__ import annotations

import re

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, warn
from pyscpb.tables.layout import SheetLayout
from pyscpb.tables.names import spelled
from pyscpb.tables.numbers import is_number, parse_numbers
from pyscpb.tables.reading import usual_decimal
from pyscpb.tables.sheet import Sheet, quoted

_SUMMARY = re.compile(
    r"\b(?:(?P<sum>(?:sub-?|grand )?tota(?:ls?|al|le|ux)|sum(?:me|a|ma)?|somme|gesamt\w*|итого)"
    r"|average|avg|mean|median|min(?:imum)?|max(?:imum)?|std|stdev|count"
    r"|mittelwert|durchschnitt|moyenne|promedio)\b",
    re.IGNORECASE,
)
_LABEL_LENGTH = 80  # a longer text is a remark
_ROUNDING = 1e-3  # a total is often shown with fewer digits than its terms
_EXACT = 1e-9  # but only an exact sum tells on a row that has no label
_SUSPICIOUS_TERMS, _TELLING_TERMS = 3, 8  # a sum of so many rows may be, and is no, coincidence


def numbers_in(sheet: Sheet, layout: SheetLayout, decimal: str | None) -> tuple[Array, Array]:
    """Read a sheet's scenarios as numbers, leaving out rows of totals and averages.

    Also return the sheet's row of each.
    """
    columns = layout.columns
    marked = _marked_rows(sheet, layout)
    dated = {column for column in set(marked.values()) if _is_dated(sheet, layout, column, marked)}
    # A summary need not be complete, nor even calculated.
    rows = [
        row
        for row in layout.rows
        if row not in marked
        or all(is_number(sheet.cell(row, column)) for column in columns)
        or not (_is_total(sheet, row, marked[row]) or marked[row] in dated)
    ]
    width = len(columns)
    values = parse_numbers(
        [sheet.cell(row, column) for row in rows for column in columns],
        lambda position: sheet.where(rows[position // width], columns[position % width]),
        decimal=decimal,
        usual=usual_decimal(sheet),
        columns=width,
    ).reshape(-1, width)
    with np.errstate(all="ignore"):
        kept = np.flatnonzero(_scenarios(sheet, rows, values, marked, dated))
        if len(kept) and kept[-1] == len(rows) - 1 and _is_sum(sheet, rows, columns, values[kept]):
            kept = kept[:-1]
    if not len(kept):
        raise DataError(f"{sheet.where()} has only totals. It needs a row for each scenario.")
    return values[kept], np.array(rows)[kept]


def _marked_rows(sheet: Sheet, layout: SheetLayout) -> dict[int, int]:
    """The rows with a word such as "Total" before their values, and that word's column."""
    marked, wanted = {}, set(layout.columns)
    for row in layout.rows:
        for column, cell in enumerate(sheet.rows[row]):
            if isinstance(cell, str) and _SUMMARY.search(cell, 0, _LABEL_LENGTH):
                marked[row] = column
                break
            if cell is not None and column in wanted:
                break
    return marked


def _is_total(sheet: Sheet, row: int, column: int) -> bool:
    word = _SUMMARY.fullmatch(str(sheet.cell(row, column)).rstrip(" :."))
    return bool(word and word["sum"])


def _is_dated(sheet: Sheet, layout: SheetLayout, column: int, marked: dict[int, int]) -> bool:
    """Whether the column holds dates or numbers, so that "Average" is no scenario's name."""
    first = next((row for row in layout.rows if row not in marked), None)
    label = "" if first is None else spelled(sheet.cell(first, column))
    return column not in layout.columns and bool(re.match(r"\d|.*\d{4}", label[:_LABEL_LENGTH]))


def _scenarios(
    sheet: Sheet, rows: list[int], values: Array, marked: dict[int, int], dated: set[int]
) -> Array:
    """For each row, whether it is a scenario and not a summary of others."""
    kept = np.ones(len(values), dtype=bool)
    total, start, warned = np.zeros(values.shape[1]), 0, False
    for position in (p for p, row in enumerate(rows) if row in marked):
        row = rows[position]
        column, label = marked[row], str(sheet.cell(row, marked[row]))
        section = values[start:position].sum(axis=0)
        total, start = total + section, position + 1
        word = _SUMMARY.search(label)
        adds_up = any(_close(values[position], part, _ROUNDING) for part in (section, total))
        if word and word["sum"] and adds_up:
            kept[position] = False
            continue
        kept[position] = column not in dated
        if kept[position]:
            total += values[position]
        if _is_total(sheet, row, column) or column in dated or position == len(values) - 1:
            if not warned:
                fate = "is read as a scenario. Delete it if it sums up the others"
                if column in dated:
                    fate = "is left out as a summary. Rename it if it is a scenario"
                warn(f"{sheet.where(row)}: the row {quoted(label)} {fate}.")
            warned = True
    return kept


def _is_sum(sheet: Sheet, rows: list[int], columns: list[int], values: Array) -> bool:
    """Whether the last row is a total under a label that we do not know, or under none."""
    terms = int(values[:-1].any(axis=1).sum())
    if terms < _SUSPICIOUS_TERMS or not _close(values[-1], values[:-1].sum(axis=0), _EXACT):
        return False
    place = f"{sheet.where(rows[-1])} is the sum of the rows above it"
    labels = [c for c in range(min(columns)) if re.search(r"\d", spelled(sheet.cell(rows[0], c)))]
    if any(not re.search(r"\d", spelled(sheet.cell(rows[-1], column))) for column in labels):
        warn(f"{place}, and is left out.")
        return True
    if terms * len(columns) >= _TELLING_TERMS:
        raise DataError(f"{place}. Delete it if it is a total; if it is a scenario, move it up.")
    warn(f"{place}, and is read as a scenario. Delete it if it is a total.")
    return False


def _close(values: Array, sums: Array, tolerance: float) -> bool:
    return bool(values.any() and (np.abs(values - sums) <= tolerance * np.abs(values)).all())

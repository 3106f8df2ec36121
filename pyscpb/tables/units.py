"""Telling a row of units from a scenario whose values are missing."""

from __future__ import annotations

import re

from pyscpb.errors import warn
from pyscpb.tables.columns import is_date, is_quantity
from pyscpb.tables.numbers import NO_VALUE
from pyscpb.tables.sheet import Cell, Sheet, quoted

_SYMBOL = (
    r"(?:[kMGT]?(?:Wh?|VA|J)|[kmM]?[gtlL]|[kcm]?m[23²³]?|ha|s|min|h|d|°[CF]|%|[kM]?[€$£¥]"
    r"|[kM]?(?:EUR|USD|GBP|CHF|JPY|CNY|INR|BRL)|MMBtu|bbl|gal|lbs?|pcs"
    r"|(?i:(?:unit|piece|item|tonne|ton|hour|day|week|month|year)s?|date|percent))"
)
_KNOWN = re.compile(rf"(?:in )?{_SYMBOL}(?:(?: ?/ ?| per ){_SYMBOL}){{0,2}}")
_DATE_FORMAT = re.compile(r"(?i:[dmyh]{2,4}(?:[-./: ][dmyhs]{2,4}){1,5})")
_BRACKETED = re.compile(r"[(\[](.+)[)\]]")
_NO_UNIT = (None, "-")  # as under a ratio


def holds_units(sheet: Sheet, row: int, columns: list[int], numeric: list[int]) -> bool:
    """Whether to leave out the row under the headings, with a warning if it could be a scenario.

    `columns` are those to be read, and `numeric` all that have numbers further down.
    """
    cells = sheet.rows[row]
    if are_units(cells) and any(sheet.cell(row, column) not in _NO_UNIT for column in numeric):
        return True
    filled = [str(cell) for cell in cells if cell is not None]
    in_brackets = are_units(cells) and all(map(_BRACKETED.fullmatch, filled))
    # Dashes alone are missing values, unless the row also lacks the label that the next one has.
    following = enumerate(sheet.rows[row + 1])
    labels = [column for column, cell in following if cell is not None and column not in numeric]
    dashes = set(filled) == {"-"} and bool(labels)
    if not (in_brackets or dashes or _may_be_units(cells, columns)):
        return False
    warn(
        f"{sheet.where(row)}, which ends in {quoted(filled[-1])}, has no numbers and is left out "
        "as a row of units. If it is a scenario, fill it in. If it is not, write a unit in "
        "brackets for each column."
    )
    return True


def are_units(cells: list[Cell]) -> bool:
    """Whether the row has only common units, and words in brackets."""
    units = [cell for cell in cells if cell not in _NO_UNIT]
    return bool(units) and all(isinstance(unit, str) and _is_unit(unit) for unit in units)


def _may_be_units(cells: list[Cell], columns: list[int]) -> bool:
    """Whether the row has words in the columns, and no date, number or sign of a missing value."""
    if not all(cell is None or _is_word(cell) for cell in cells):
        return False
    words = [str(cells[c]) for c in columns if c < len(cells) and cells[c] not in _NO_UNIT]
    return bool(words) and not any(NO_VALUE.fullmatch(word.strip("()[]")) for word in words)


def _is_unit(text: str) -> bool:
    if (bracketed := _BRACKETED.fullmatch(text)) and _is_word(text):
        return bracketed[1] == "-" or not NO_VALUE.fullmatch(bracketed[1])
    return bool(_KNOWN.fullmatch(text) or _DATE_FORMAT.fullmatch(text))


def _is_word(cell: Cell) -> bool:
    """A digit may be a power, as in `m3/s`. Any other makes a value or a date, as in `EUR 5`."""
    if not isinstance(cell, str) or is_quantity(cell) or is_date(cell):
        return False
    return not re.search(r"(?<![^\W\d])(?<!\^)\d|\d\d", cell)

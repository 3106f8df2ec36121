"""A grid of cells that knows where it came from, and the limits on its size."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass

from pyscpb.core.errors import LimitError

# A table at all of these limits is still read within 2 GB of memory.
MOST_BYTES = 100_000_000
MOST_UNPACKED_BYTES = 250_000_000
MOST_CELLS = 5_000_000
MOST_ROWS = 2_000_000
MOST_COLUMNS = 100_000
_CHARACTERS_SHOWN = 40


@dataclass(frozen=True)
class Unreadable:
    """A workbook's cell that has no value. `reason` continues the sentence "The cell ..."."""

    reason: str
    is_error: bool = False  # such as #N/A, as against a formula that has yet to be calculated


# Text is stripped and never empty. Only a workbook holds anything other than text and None.
Cell = str | float | bool | datetime.datetime | Unreadable | None
Where = Callable[[int, int], str]  # names the place of the value at a row and a column


@dataclass(frozen=True)
class Sheet:
    """The cells of a worksheet or a text file.

    `rows[0]` is row 1 in a spreadsheet program. Empty rows are kept, and lengths may differ.
    """

    path: str
    rows: list[list[Cell]]
    name: str | None = None  # None for a text file
    delimiter: str | None = None  # None for a workbook, and for text of one column
    hidden: bool = False
    merged: tuple[tuple[int, int, int], ...] = ()  # a merged cell's first row, last row and column

    def cell(self, row: int, column: int) -> Cell:
        """Return a cell, or None past the end of its row."""
        cells = self.rows[row]
        return cells[column] if column < len(cells) else None

    def where(self, row: int | None = None, column: int | None = None) -> str:
        """Name a place for a message, as in `sales.xlsx, sheet 'May', row 3, column B`.

        The arguments count from 0.
        """
        parts = [self.path]
        if self.name is not None:
            parts.append(f"sheet {self.name!r}")
        if row is not None:
            parts.append(f"row {row + 1}")
        if column is not None:
            parts.append(f"column {_letters(column)}")
        return ", ".join(parts)


def quoted(cell: object) -> str:
    """A cell for a message, cut short."""
    text = str(cell)
    return repr(text if len(text) <= _CHARACTERS_SHOWN else text[:_CHARACTERS_SHOWN] + "...")


def check_limit(path: str, count: int, limit: int, what: str) -> None:
    """Raise `LimitError` if a file has more than `limit` of `what`, such as "rows"."""
    if count > limit:
        raise LimitError(
            f"{path} has more than {limit:,} {what}, which is the limit for a table. Remove what "
            "the model does not need, or load the data yourself and pass an array."
        )


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)

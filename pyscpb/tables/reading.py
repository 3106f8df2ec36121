"""The cells of a CSV or xlsx file, as people save them.

    sheet = read_sheets(path)[0]
    cells = [sheet.cell(row, 1) for row in range(1, len(sheet.rows))]
    values = parse_numbers(cells, lambda i: sheet.where(i + 1, 1), usual=usual_decimal(sheet))

Nothing is interpreted here: titles and empty rows stay, and a text file's numbers stay text until
`pyscpb.tables.numbers.parse_numbers` sees them together. `pyscpb.tables.names` matches headings.
"""

from __future__ import annotations

import os
import stat

from pyscpb.core.errors import DataError
from pyscpb.core.files import PathLike, checked_path
from pyscpb.tables.delimited import read_text
from pyscpb.tables.sheet import MOST_BYTES, Sheet, check_limit
from pyscpb.tables.workbook import read_workbook

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_sheets(
    path: PathLike, *, delimiter: str | None = None, encoding: str | None = None
) -> list[Sheet]:
    """Read every sheet of a workbook, or the one of a text file. The content tells which it is.

    Any file gives at least one sheet, a `DataError` or a `LimitError`.
    """
    name, content = os.fspath(path), _content(path)
    if content.startswith(_ZIP):
        return read_workbook(name, content)
    if content.startswith(_OLD_EXCEL):
        raise DataError(
            f"{name} is in the old xls format, or has a password. Save it as plain xlsx or CSV."
        )
    return [read_text(name, content, delimiter, encoding)]


def usual_decimal(sheet: Sheet) -> str | None:
    """Return the decimal mark to assume: a point if commas separate the cells, or else None."""
    return "." if sheet.delimiter == "," else None


def _content(path: PathLike) -> bytes:
    checked_path(path)
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise DataError(f"Cannot read {path}: it is not a file. Name a CSV or xlsx file.")
        check_limit(os.fspath(path), status.st_size, MOST_BYTES, "bytes")
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error

"""Which writer a file's suffix calls for."""

from __future__ import annotations

from collections.abc import Callable

from pyscpb.common.files import PathLike, checked_path
from pyscpb.errors import DataError
from pyscpb.results import document, page, table, workbook
from pyscpb.results.record import Record

Writer = Callable[[Record], bytes]

WRITERS: dict[str, Writer] = {
    ".json": document.write,
    ".csv": table.write_csv,
    ".xlsx": workbook.write,
    ".html": page.write,
}


def writer_for(path: PathLike) -> Writer:
    """The writer for `path`, once it is known that the packages it needs are there."""
    writer = WRITERS.get(checked_path(path).suffix.lower())
    if writer is None:
        raise DataError(f"Cannot write {path}: the name must end in one of {', '.join(WRITERS)}.")
    if writer is workbook.write:
        workbook.require_openpyxl()
    return writer

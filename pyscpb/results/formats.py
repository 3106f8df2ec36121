"""Saving a result in the format that a file's suffix calls for."""

from __future__ import annotations

from collections.abc import Callable

from pyscpb.common.files import PathLike, checked_path, write_atomically, writing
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


def save(record: Record, path: PathLike) -> None:
    writer = writer_for(path)
    with writing(path):  # libraries use temporary files of their own
        content = writer(record)
    write_atomically(path, content)


def writer_for(path: PathLike) -> Writer:
    writer = WRITERS.get(checked_path(path).suffix.lower())
    if writer is None:
        raise DataError(f"Cannot write {path}: the name must end in one of {', '.join(WRITERS)}.")
    return writer

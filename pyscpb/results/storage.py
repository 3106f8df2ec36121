"""Reading a saved result, and checking before a solve that its result can be saved."""

from __future__ import annotations

from pyscpb.common.files import PathLike, check_writable, checked_path
from pyscpb.errors import DataError
from pyscpb.results import document, formats
from pyscpb.results.result import Result


def load_result(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote as JSON."""
    if checked_path(path).suffix.lower() in formats.WRITERS.keys() - {".json"}:
        raise DataError(f"Cannot load a result from {path}: only a .json file holds all of it.")
    return Result(**document.fields(document.read(path), path))


def check_output(path: PathLike) -> None:
    """Fail now if `Result.save(path)` would fail for its suffix or its place."""
    formats.writer_for(path)
    check_writable(path)

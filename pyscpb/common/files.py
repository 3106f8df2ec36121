"""Checking paths, and writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from pyscpb.errors import DataError

PathLike = str | os.PathLike[str]


def checked_path(path: PathLike) -> Path:
    """The path, unless no file could have it. Python raises `ValueError` for such a one."""
    try:
        checked = Path(path)
        if b"\0" not in os.fsencode(checked):
            return checked
        fault = "a NUL character"
    except TypeError as error:
        raise DataError(f"A file is given by its path, not as {type(path).__name__}.") from error
    except UnicodeError:
        fault = "a character that the file system cannot encode"
    raise DataError(
        f"There can be no file or folder {os.fspath(path)!r}, since the path holds {fault}. "
        "Check the backslashes in it: a raw string or forward slashes avoid escapes such as \\0."
    )


def check_writable(path: PathLike) -> None:
    """Fail now if `write_atomically(path, ...)` would fail for want of a place."""
    target = checked_path(path)
    try:
        if target.is_dir():
            raise DataError(f"Cannot write {target}: it is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {target}: the folder {target.parent} does not exist.")
        with suppress(FileNotFoundError):
            target.stat()  # fails for a name that is too long
        with tempfile.TemporaryFile(dir=target.parent):
            pass
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror}.") from error


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace the file at `path` in one step, or leave it as it was."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".pyscpb-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)

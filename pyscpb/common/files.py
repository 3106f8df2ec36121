"""Writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from pyscpb.errors import DataError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Fail now if `write_atomically(path, ...)` would fail for want of a place."""
    target = Path(path)
    if target.is_dir():
        raise DataError(f"Cannot write {target}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    try:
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

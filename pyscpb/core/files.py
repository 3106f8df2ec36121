"""Checking paths, decoding text, and writing files so that a crash never leaves half of one."""

from __future__ import annotations

import math
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pyscpb.core.errors import DataError

PathLike = str | os.PathLike[str]

_DIGIT = re.compile("[0-9]")  # UTF-16 in the wrong order of bytes has none


def checked_path(path: PathLike) -> Path:
    """Return the path as a `Path`, or raise `DataError` if no file could have that name."""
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
    """Raise `DataError` if no file can be written at `path`, before any work is spent on it."""
    given = checked_path(path)
    with writing(given):
        with suppress(FileNotFoundError, NotADirectoryError):
            given.stat()  # fails for a name that is too long, and for links in a circle
        if given.is_dir():
            raise DataError(f"Cannot write {given}: it is a folder. Give the name of a file.")
        if _is_stream(given):
            # Opening a pipe for a trial would tell its reader that all has been written.
            if not os.access(given, os.W_OK):
                raise DataError(f"Cannot write {given}: Permission denied.")
            return
        folder = given.resolve().parent if given.is_symlink() else given.parent
        if not folder.is_dir():
            raise DataError(f"Cannot write {given}: the folder {folder} does not exist.")
        with tempfile.TemporaryFile(dir=folder):
            pass


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace the file at `path` in one step, or leave it as it was.

    A symbolic link is followed. A pipe or a device cannot be replaced, and is written to.
    """
    check_writable(path)
    with writing(path):
        if _is_stream(Path(path)):
            Path(path).write_bytes(content)
        else:
            _replace(Path(path).resolve(), content)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's errors into a `DataError` that names the file."""
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error


def _is_stream(path: Path) -> bool:
    """Whether something other than a plain file with a name is there, as behind /dev/stdout."""
    return path.exists() and not path.resolve().is_file()


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".pyscpb-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def decoded(content: bytes, encodings: Sequence[str]) -> str | None:
    """Return the text in the first of these encodings that fits, or None if none does."""
    from charset_normalizer import from_bytes

    # The library ranks by likeness to prose, which garbles some tables that are valid UTF-8.
    matches = from_bytes(
        content, cp_isolation=list(encodings), threshold=math.inf, preemptive_behaviour=False
    )
    best = min(
        matches,
        key=lambda each: (not _DIGIT.search(str(each)), encodings.index(each.encoding)),
        default=None,
    )
    return None if best is None else str(best)

"""Where the kernel's object file is kept between processes."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pyscpb.common.files import check_writable, write_atomically
from pyscpb.errors import DataError

_PACKAGE = Path(__file__).parent
_DIGEST_BYTES = hashlib.sha256().digest_size


def file_name(platform: str) -> str:
    """A name that changes with the source of any step, and with this account of the platform."""
    digest = hashlib.sha256(platform.encode())
    for source in (_PACKAGE / "records.py", *sorted((_PACKAGE / "steps").glob("*.py"))):
        digest.update(source.read_bytes())
    return f"kernel-{digest.hexdigest()[:24]}.bin"


def read(name: str) -> bytes | None:
    """The stored code. A damaged file counts as none, since running it could do anything."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def writable_path(name: str) -> Path | None:
    for folder in _folders():
        with suppress(OSError, DataError):
            folder.mkdir(parents=True, exist_ok=True)
            check_writable(folder / name)
            return folder / name
    return None


def write(path: Path, code: bytes) -> None:
    with suppress(DataError):  # a full disk costs the next process its time, and nothing else
        write_atomically(path, hashlib.sha256(code).digest() + code)


def _folders() -> Iterator[Path]:
    """The folder that the user chose for Numba's caches, or else ours in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "pyscpb"
    else:
        yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # there may be no home folder
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        yield (Path(base) if base else Path.home() / ".cache") / "pyscpb"
    if hasattr(os, "getuid"):
        with suppress(OSError):
            folder = Path(tempfile.gettempdir()) / f"pyscpb-cache-{os.getuid()}"
            folder.mkdir(mode=0o700, exist_ok=True)
            # Anyone can make a folder of that name, and what it holds would be run.
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield folder

"""Where a kernel's object file is kept between processes."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pyscpb.core.errors import DataError
from pyscpb.core.files import check_writable, write_atomically

_TOOLCHAIN = Path(__file__).parent
_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT = 300.0  # seconds, or twenty compilations: the lock's holder has been suspended


def file_name(kernel: str, platform: str) -> str:
    """Return a name that changes with the source of any step, and with the `platform`."""
    digest = hashlib.sha256(platform.encode())
    package = _TOOLCHAIN.parent / kernel
    tools = [_TOOLCHAIN / name for name in ("compiler.py", "export.py", "fields.py")]
    for source in (*tools, package / "records.py", *sorted((package / "steps").glob("*.py"))):
        digest.update(source.read_bytes())
    return f"{kernel}-{digest.hexdigest()[:24]}.bin"


def folders() -> list[Path]:
    """Return the user's folder for Numba's caches, if there is one, and then their own cache."""
    import platformdirs

    found = []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        found.append(Path(chosen).absolute() / "pyscpb")
    # A user without a home folder has no cache: the path is refused, or keeps its "~".
    with suppress(RuntimeError):
        found.append(platformdirs.user_cache_path("pyscpb", appauthor=False))
    return [folder for folder in found if folder.is_absolute()]


def find(name: str) -> bytes | None:
    """Return the stored code, from the first folder that has it."""
    return next(filter(None, (read(folder / name) for folder in folders())), None)


def writable_path(name: str) -> Path | None:
    """Return the file's path in the first folder that can be written, if there is one."""
    for folder in folders():
        with suppress(OSError, DataError):
            folder.mkdir(parents=True, exist_ok=True)
            check_writable(folder / name)
            return folder / name
    return None


def read(path: Path) -> bytes | None:
    """Return the code in a file. A damaged file counts as none: running it could do anything."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def write(path: Path, code: bytes) -> None:
    """Store the code, after its checksum."""
    with suppress(DataError):  # a full disk costs the next process its time, and nothing else
        write_atomically(path, hashlib.sha256(code).digest() + code)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other process is making this file, and keep the others waiting meanwhile.

    The lock only saves work, so a process that cannot get it goes on without.
    """
    from filelock import FileLock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=_LONGEST_WAIT))
        yield

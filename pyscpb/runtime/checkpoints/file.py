"""The checkpoint file of a run: when it is written, and the checks that it must pass to be read."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pyscpb.core.errors import DataError, ModelError, warn
from pyscpb.core.files import PathLike, check_writable, checked_path, write_atomically
from pyscpb.runtime.checkpoints import version_1
from pyscpb.runtime.checkpoints.fingerprint import Fingerprint

FORMAT, FORMAT_VERSION = "pyscpb checkpoint", 2
LARGEST_FILE = 256 * 2**20
_ADVICE = "It is left as it is. Give checkpoint= another path, or delete the file."
_WRITING_SHARE = 0.05  # of the run's time, at most
_HEAD = 4096  # bytes in which a checkpoint names its format
# For each format version, the keys that the file's digest covers.
_DIGESTED = {1: ("model", "steps"), 2: ("release", "model", "best", "origin", "steps")}


@dataclass(frozen=True)
class Stored:
    """The content of a checkpoint that belongs to the model at hand.

    Attributes:
        data: The file's JSON data.
        is_same_release: Whether this very code wrote it, so that its steps mean what ours do.
        has_same_distributions: Whether they are sure to be the same. A distribution that is code
            may have changed unseen.
    """

    data: dict[str, Any]
    is_same_release: bool
    has_same_distributions: bool


class Checkpoint:
    """Reads and writes the checkpoint of one run. Without a path, it does nothing."""

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else checked_path(path)
        self._content: Callable[[], dict[str, Any]] | None = None
        self._next_write, self._is_behind = 0.0, False

    def open(self, model: Fingerprint, content: Callable[[], dict[str, Any]]) -> Stored | None:
        """Return what the file holds, if it exists. `content` gives what is to be written to it."""
        assert self.path is not None
        check_writable(self.path)
        self._model, self._content = model, content
        if not self.path.exists():
            return None
        data = read_file(self.path)
        is_first_format = data["format_version"] == 1
        with self.reading():
            read = version_1.fingerprint if is_first_format else _fingerprint
            if not model.matches(stored := read(data)):
                raise DataError(f"The checkpoint {self.path} belongs to another model. {_ADVICE}")
        is_same_release = not is_first_format and data["release"] == source_digest()
        return Stored(data, is_same_release, model.vouches_for(stored))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report stored data that makes no sense as a damaged file."""
        try:
            yield
        except (LookupError, TypeError, ValueError, ModelError) as error:
            raise _unusable(self.path, "it is damaged") from error

    def changed(self) -> None:
        """Note that there is more to keep, and write it if a write is due."""
        self._is_behind = self._content is not None
        if time.monotonic() >= self._next_write:
            self.close()

    def close(self) -> None:
        """Write what has changed since the last write."""
        if not self._is_behind or self.path is None or self._content is None:
            return
        began = time.monotonic()
        content: dict[str, Any] = {"release": source_digest(), "model": self._model.as_data()}
        content |= {"best": None, "origin": None, **self._content()}
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": digest(content)}
        try:
            write_atomically(self.path, json.dumps({**header, **content}).encode())
            self._is_behind = False
        except DataError as error:  # a full disk is no reason to lose the run itself
            warn(f"{error} The run goes on, and the checkpoint falls behind.")
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE


def _fingerprint(data: dict[str, Any]) -> Fingerprint:
    return Fingerprint.from_data(data["model"])


def read_file(path: Path) -> dict[str, Any]:
    """Return the JSON data of an undamaged checkpoint of any format version that we know."""
    try:
        if not path.is_file():
            raise ValueError("it is not a plain file")
        if path.stat().st_size > LARGEST_FILE:
            raise ValueError(f"it is larger than {LARGEST_FILE // 2**20} MB")
        with path.open("rb") as file:
            if FORMAT.encode() not in (head := file.read(_HEAD)):
                raise ValueError("it is damaged, or another kind of file")
            data = json.loads(head + file.read())
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise ValueError("it is another kind of file")
        if (version := data["format_version"]) not in _DIGESTED:
            raise ValueError(f"its format version is {version}: upgrade pyscpb")
        if data["sha256"] != digest({key: data[key] for key in _DIGESTED[version]}):
            raise ValueError("it is damaged")
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        damaged = isinstance(error, json.JSONDecodeError | UnicodeError | LookupError)
        raise _unusable(path, "it is damaged" if damaged else str(error)) from error
    return data


def _unusable(path: Path | None, reason: str) -> DataError:
    return DataError(f"{path} cannot serve as a checkpoint: {reason}. {_ADVICE}")


def digest(data: object) -> str:
    """Return the SHA-256 hash of JSON data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


@cache
def source_digest() -> str:
    """Identify this version of the library. A version number would miss changes between two."""
    hashed = hashlib.sha256()
    for source in sorted(Path(__file__).parents[2].rglob("*.py")):
        hashed.update(source.read_bytes())
    return hashed.hexdigest()

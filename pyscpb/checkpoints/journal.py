"""A journal of finished steps. A run that is started again replays them and goes on.

A step is filed under a digest of its name and inputs. Runs are repeatable, so the replay asks for
the same steps, and a run with other settings uses those that it shares. The digest covers
the source of the library too, since another release may mean something else by the same step.
"""

from __future__ import annotations

import hashlib
import json
import time
from functools import cache
from pathlib import Path
from typing import Any

from pyscpb.checkpoints.fingerprint import Fingerprint
from pyscpb.common.files import PathLike, check_writable, write_atomically
from pyscpb.common.records import decode, encode
from pyscpb.errors import DataError, warn
from pyscpb.problem import Problem

FORMAT, FORMAT_VERSION = "pyscpb checkpoint", 1
_LARGEST_FILE = 256 * 2**20
_HEAD = 4096  # bytes in which a checkpoint names its format
_WRITING_SHARE = 0.05  # of the run's time, at most


class Journal:
    """Without a path it keeps nothing."""

    def __init__(self, path: PathLike | None, problem: Problem, context: Any = None) -> None:
        self._path, self._context = path, context
        self._steps: dict[str, Any] = {}
        self._next_write, self._unsaved = 0.0, False
        self._room = _LARGEST_FILE * 3 // 4  # the rest is for keys and the fingerprint
        if path is not None:
            check_writable(path)
            self._model = Fingerprint.of(problem)
            if Path(path).exists():
                self._steps = self._read(Path(path))

    def key(self, name: str, inputs: Any) -> str:
        if self._path is None:
            return ""
        return _digest(encode([_release(), name, self._context, inputs]))

    def __contains__(self, key: str) -> bool:
        return key in self._steps

    def __getitem__(self, key: str) -> Any:
        return decode(self._steps[key])

    def __setitem__(self, key: str, outcome: Any) -> None:
        if self._path is None or self._room < 0:
            return
        data = encode(outcome)
        self._room -= len(json.dumps(data))
        if self._room < 0:
            warn(f"The checkpoint {self._path} is full. Work from here on is not kept in it.")
            return
        self._steps[key], self._unsaved = data, True
        if time.monotonic() >= self._next_write:
            self.save()

    def save(self) -> None:
        if self._path is None or not self._unsaved:
            return
        began = time.monotonic()
        content = {"model": encode(self._model), "steps": self._steps}
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _digest(content)}
        try:
            text = json.dumps({**header, "release": _release(), **content})
            write_atomically(self._path, text.encode())
            self._unsaved = False
        except DataError as error:  # a full disk is no reason to lose the run itself
            warn(f"{error} The run goes on, and the checkpoint falls behind.")
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _read(self, path: Path) -> dict[str, Any]:
        advice = "It is left as it is. Give checkpoint= another path, or delete the file."
        try:
            if not path.is_file():
                raise ValueError("it is not a plain file")
            if (size := path.stat().st_size) > _LARGEST_FILE:
                raise ValueError(f"it is larger than {_LARGEST_FILE // 2**20} MB")
            with path.open("rb") as file:
                if FORMAT.encode() not in (head := file.read(_HEAD)):
                    raise ValueError("it is damaged, or another kind of file")
                data = json.loads(head + file.read())
            if not isinstance(data, dict) or data.get("format") != FORMAT:
                raise ValueError("it is another kind of file")
            if data["format_version"] != FORMAT_VERSION:
                raise ValueError(f"its format version is {data['format_version']}: upgrade pyscpb")
            if data["sha256"] != _digest({"model": data["model"], "steps": data["steps"]}):
                raise ValueError("it is damaged")
            model = decode(data["model"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            damaged = isinstance(error, json.JSONDecodeError | UnicodeError | LookupError)
            reason = "it is damaged" if damaged else error
            raise DataError(f"{path} cannot serve as a checkpoint: {reason}. {advice}") from error
        if not self._model.matches(model):
            raise DataError(f"The checkpoint {path} belongs to another model. {advice}")
        if data.get("release") != _release():
            warn(f"Another release of pyscpb wrote {path}, so the work in it is done again.")
        self._room -= size
        return dict(data["steps"])


@cache
def _release() -> str:
    """A digest of the source. A version number would miss changes between two versions."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()

"""A journal of finished steps. A run that is started again replays them and goes on.

A step is filed under a digest of its name and inputs. Runs are repeatable, so the replay asks for
the same steps, and a run with other settings uses those that it shares.
"""

from __future__ import annotations

import hashlib
import json
import time
from pathlib import Path
from typing import Any

from pyscpb.errors import DataError
from pyscpb.execution.fingerprint import Fingerprint
from pyscpb.files import PathLike, check_writable, write_atomically
from pyscpb.problem import Problem
from pyscpb.stored import decode, encode

FORMAT, FORMAT_VERSION = "pyscpb checkpoint", 1
_LARGEST_FILE = 256 * 2**20
_WRITING_SHARE = 0.05  # of the run's time, at most


class Journal:
    """Without a path it keeps nothing."""

    def __init__(self, path: PathLike | None, problem: Problem, context: Any = None) -> None:
        self._path, self._context = path, context
        self._steps: dict[str, Any] = {}
        self._next_write, self._unsaved = 0.0, False
        if path is not None:
            check_writable(path)
            self._model = Fingerprint.of(problem)
            if Path(path).exists():
                self._steps = self._read(Path(path))

    def key(self, name: str, inputs: Any) -> str:
        return "" if self._path is None else _digest(encode([name, self._context, inputs]))

    def __contains__(self, key: str) -> bool:
        return key in self._steps

    def __getitem__(self, key: str) -> Any:
        return decode(self._steps[key])

    def __setitem__(self, key: str, outcome: Any) -> None:
        if self._path is not None:
            self._steps[key], self._unsaved = encode(outcome), True
            if time.monotonic() >= self._next_write:
                self.save()

    def save(self) -> None:
        if self._path is None or not self._unsaved:
            return
        began = time.monotonic()
        content = {"model": encode(self._model), "steps": self._steps}
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _digest(content)}
        write_atomically(self._path, json.dumps({**header, **content}).encode())
        self._unsaved = False
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _read(self, path: Path) -> dict[str, Any]:
        advice = "It is left as it is. Give checkpoint= another path, or delete the file."
        try:
            if path.stat().st_size > _LARGEST_FILE:
                raise ValueError(f"it is larger than {_LARGEST_FILE // 2**20} MB")
            data = json.loads(path.read_bytes())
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
        return dict(data["steps"])


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()

"""The checkpoint file: its format versions, and the checks that it must pass to be read."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

from pyscpb.core.errors import DataError
from pyscpb.core.files import PathLike, write_atomically

FORMAT, FORMAT_VERSION = "pyscpb checkpoint", 2
LARGEST_FILE = 256 * 2**20
ADVICE = "It is left as it is. Give checkpoint= another path, or delete the file."
_HEAD = 4096  # bytes in which a checkpoint names its format
# For each format version, the keys that the file's digest covers.
_DIGESTED = {1: ("model", "steps"), 2: ("release", "model", "best", "origin", "steps")}


def write_file(path: PathLike, content: dict[str, Any]) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": digest(content)}
    write_atomically(path, json.dumps({**header, **content}).encode())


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
        raise unusable(path, "it is damaged" if damaged else str(error)) from error
    return data


def unusable(path: Path, reason: str) -> DataError:
    return DataError(f"{path} cannot serve as a checkpoint: {reason}. {ADVICE}")


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()

"""The JSON form of a result."""

from __future__ import annotations

import copy
import json
from pathlib import Path
from typing import Any

from pyscpb.core.errors import DataError, LimitError
from pyscpb.core.files import PathLike
from pyscpb.results.record import Record
from pyscpb.results.tagging import tag, untag

FORMAT_VERSION = 3
_LARGEST_FILE = 250_000_000  # bytes; a decision of a million variables takes about half

# The fields that version 1 lacks, as they are when a result has nothing to put in them.
_SINCE_VERSION_1: dict[str, Any] = {
    "risk": None,
    **{name: {} for name in ("constraints", "multipliers", "duals", "reduced_costs")},
    **{name: {} for name in ("stages", "parts", "indicators", "captions", "policy")},
    "fans": [],
}


def write(record: Record) -> bytes:
    """Return the content of a result's JSON file, in the current format version."""
    data = {"format_version": FORMAT_VERSION, **vars(record)}
    text = json.dumps(tag(data), indent=1, ensure_ascii=False, allow_nan=False)
    # Python's escape for a lone surrogate, which UTF-8 cannot hold, is also JSON's.
    return f"{text}\n".encode(errors="backslashreplace")


def read(path: PathLike) -> dict[str, Any]:
    """Read the JSON object in a file, or raise a `DataError` or a `LimitError` that names it."""
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise LimitError(f"{path} is larger than the limit of {_LARGEST_FILE // 10**6} MB.")
        data = untag(json.loads(Path(path).read_bytes(), object_pairs_hook=_without_duplicates))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except MemoryError as error:
        raise LimitError(f"{path} holds more than fits in memory.") from error
    except (ValueError, OverflowError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or is not a JSON file: {error}.") from error
    if not isinstance(data, dict):
        raise DataError(f"{path} must hold a JSON object, in braces.")
    return data


def check_version(data: dict[str, Any], path: PathLike) -> None:
    """Refuse data that has no format version, or a newer one than this release reads."""
    version = data.get("format_version")
    if type(version) is not int or version < 1:
        raise DataError(f"{path} is not a result that pyscpb saved: it has no format_version.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this pyscpb reads versions up to "
            f"{FORMAT_VERSION}. Upgrade pyscpb."
        )


def fields(data: dict[str, Any], path: PathLike) -> dict[str, Any]:
    """Check a stored result of any format version, and return the fields of its `Record`."""
    from pyscpb.results.schema import checked_record

    check_version(data, path)
    try:
        if data["format_version"] == 1:
            data = {**data, **copy.deepcopy(_SINCE_VERSION_1)}
        if data["format_version"] <= 2:
            data = _without_figures_on_new_data(data)
        return dict(vars(checked_record(data)))
    except (ValueError, OverflowError, RecursionError) as error:
        raise DataError(f"{path} is damaged: {error}. Save the result again.") from error


def _without_figures_on_new_data(data: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that version 2 lacks. What is damaged is left for the check to name."""

    def added(part: Any) -> Any:
        return {**part, "out_of_sample": None} if isinstance(part, dict) else part

    if isinstance(constraints := data.get("constraints"), dict):
        data = {**data, "constraints": {name: added(each) for name, each in constraints.items()}}
    return added(data)


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise ValueError(f"{key!r} appears twice")
        data[key] = value
    return data

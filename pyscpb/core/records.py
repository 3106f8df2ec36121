"""Arrays and records as JSON data, for checkpoints and stored policies."""

from __future__ import annotations

import base64
import dataclasses
from typing import Any, TypeVar

import numpy as np

from pyscpb.core.arrays import Array

_Record = TypeVar("_Record")
_RECORDS: dict[str, type] = {}


def storable(record: type[_Record]) -> type[_Record]:
    """Register a dataclass for `decode`. Files hold its name and its fields' names."""
    _RECORDS[record.__name__] = record
    return record


def encode(value: Any) -> Any:
    """Convert arrays, containers and dataclasses to JSON data."""
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "numbers": value.astype(float).ravel().tolist()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {"mapping": {key: encode(item) for key, item in value.items()}}
    if dataclasses.is_dataclass(value):
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    return value


def decode(data: Any) -> Any:
    """Rebuild what `encode` converted. Tuples come back as lists, and arrays as floats."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    if "numbers" in data:
        return np.array(data["numbers"], dtype=float).reshape(data["shape"])
    if "mapping" in data:
        return {key: decode(item) for key, item in data["mapping"].items()}
    return _RECORDS[data["record"]](**{name: decode(f) for name, f in data["fields"].items()})


def packed(table: Array) -> dict[str, Any]:
    """Return a table as its number of rows and the base64 of its doubles.

    A long horizon's cuts hold millions of numbers, which text would make three times as long.
    """
    return {"rows": len(table), "base64": base64.b64encode(table.astype("<f8").tobytes()).decode()}


def unpacked(data: dict[str, Any], width: int) -> Array:
    """Return the table that `packed` wrote. Raise `ValueError` if it is damaged."""
    numbers = np.frombuffer(base64.b64decode(data["base64"], validate=True), "<f8")
    if not np.isfinite(numbers).all():
        raise ValueError("a number is not finite")
    return numbers.astype(float).reshape(data["rows"], width)

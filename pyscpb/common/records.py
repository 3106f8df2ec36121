"""The records that a checkpoint may hold, as JSON data. Nothing else is ever built from a file."""

from __future__ import annotations

import dataclasses
from typing import Any, TypeVar

import numpy as np

_Record = TypeVar("_Record")
_RECORDS: dict[str, type] = {}


def storable(record: type[_Record]) -> type[_Record]:
    _RECORDS[record.__name__] = record
    return record


def encode(value: Any) -> Any:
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
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    if "numbers" in data:
        return np.array(data["numbers"], dtype=float).reshape(data["shape"])
    if "mapping" in data:
        return {key: decode(item) for key, item in data["mapping"].items()}
    return _RECORDS[data["record"]](**{name: decode(f) for name, f in data["fields"].items()})

"""Strict JSON for the values that JSON lacks: each becomes an object such as {"$date": ...}."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def _timestamp(text: str) -> dt.datetime:
    import pandas

    return pandas.Timestamp(text)


_READERS: dict[str, Callable[[str], Hashable]] = {
    # NaN differs from itself, but containers take the very same object as equal.
    "$float": lambda text: math.nan if text == "nan" else float(text),
    "$date": dt.date.fromisoformat,
    "$time": dt.time.fromisoformat,
    "$datetime": dt.datetime.fromisoformat,
    "$timestamp": _timestamp,
    "$datetime64": np.datetime64,
}


def tag(value: object) -> Any:
    """`value` as JSON data. Sequences become lists, and a type that is not known becomes text."""
    if isinstance(value, np.datetime64):
        return {"$datetime64": str(value)}
    if isinstance(value, np.bool | np.number) and not isinstance(value, np.timedelta64):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": str(value)}
    if isinstance(value, dt.datetime):
        return {"$timestamp" if hasattr(value, "nanosecond") else "$datetime": value.isoformat()}
    if isinstance(value, dt.date | dt.time):
        return {"$date" if isinstance(value, dt.date) else "$time": value.isoformat()}
    if isinstance(value, np.ndarray):
        return tag(value.tolist())
    if isinstance(value, tuple | list):
        return [tag(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): tag(item) for key, item in value.items()}
    if is_dataclass(value) and type(value).__module__.startswith("pyscpb."):
        return tag({name: getattr(value, name) for name in stored_fields(value)})
    return str(value)


def stored_fields(record: Any) -> list[str]:
    """Return the names of those fields of a dataclass that a file holds."""
    return [each.name for each in fields(record) if each.metadata.get("stored", True)]


def untag(data: Any) -> Any:
    """The inverse of `tag`. Raises ValueError for a tag whose text cannot be read."""
    if isinstance(data, list):
        return [untag(item) for item in data]
    if not isinstance(data, dict):
        return data
    if len(data) == 1:
        ((key, text),) = data.items()
        if key in _READERS and isinstance(text, str):
            return _READERS[key](text)
    return {key: untag(item) for key, item in data.items()}

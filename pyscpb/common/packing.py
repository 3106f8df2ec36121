"""Tables of numbers inside a JSON file."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array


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

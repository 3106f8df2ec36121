"""Cells that hold no value, and the scenarios that are left out for them."""

from __future__ import annotations

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import DataError, warn
from pyscpb.tables.numbers import NO_VALUE
from pyscpb.tables.sheet import Unreadable


def is_blank(cell: object) -> bool:
    """Whether the cell lacks a value. An infinite one is a value, and is never passed over."""
    if isinstance(cell, str):
        text = cell.strip()
        return not text or (bool(NO_VALUE.fullmatch(text)) and "inf" not in text.lower())
    if isinstance(cell, Unreadable):
        return cell.is_error
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def blanks_in(column: Array) -> Array:
    if column.dtype.kind in "biuf":
        return np.isnan(column.astype(float))
    return np.array([is_blank(cell) for cell in column], dtype=bool)


def say_dropped(place: str, complete: Array) -> None:
    if not complete.any():
        raise DataError(f"{place}: every one of the {len(complete):,} scenarios lacks a value.")
    if dropped := int((~complete).sum()):
        verbs = ("lacks", "is") if dropped == 1 else ("lack", "are")
        warn(
            f"{place}: {dropped:,} of {len(complete):,} scenarios {verbs[0]} a value, and "
            f"{verbs[1]} left out."
        )

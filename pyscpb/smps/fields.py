"""The fields of a line in MPS format."""

from __future__ import annotations

import math
import re

_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.*)")
_FIXED_WIDTH = 61


def fixed_fields(text: str) -> list[str]:
    """The filled fields, or none if the line is not in fixed format."""
    match = None if "\t" in text else _FIXED_FIELDS.fullmatch(text.rstrip().ljust(_FIXED_WIDTH))
    return [field.strip() for field in match.groups() if field.strip()] if match else []


def as_number(word: str) -> float | None:
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.upper().replace("D", "E"))  # Fortran's exponent
        except ValueError:
            return None
    return None if math.isnan(value) or "_" in word else value


def is_marker(words: list[str]) -> bool:
    """Whether the line has the form of those that enclose integer columns."""
    return len(words) > 2 and unquoted(words[-2]) == "MARKER"


def unquoted(word: str) -> str:
    """A keyword in capitals, without the quotes that it may have."""
    return word.strip("'\"").upper()

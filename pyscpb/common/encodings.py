"""Bytes as text."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

_DIGIT = re.compile("[0-9]")  # UTF-16 in the wrong order of bytes has none


def decoded(content: bytes, encodings: Sequence[str]) -> str | None:
    """Return the text in the first of these encodings that fits, or None if none does."""
    from charset_normalizer import from_bytes

    # The library ranks by likeness to prose, which garbles some tables that are valid UTF-8.
    matches = from_bytes(
        content, cp_isolation=list(encodings), threshold=math.inf, preemptive_behaviour=False
    )
    best = min(
        matches,
        key=lambda each: (not _DIGIT.search(str(each)), encodings.index(each.encoding)),
        default=None,
    )
    return None if best is None else str(best)

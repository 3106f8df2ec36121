"""Names that every MPS reader accepts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from pyscpb.smps import limits
from pyscpb.smps.fields import as_number
from pyscpb.smps.lines import KEYWORDS, TITLES
from pyscpb.smps.targets import BOUNDS

OBJECTIVE, RHS, BOUND_SET, MARKER = "OBJ", "RHS", "BND", "MARKER"
_RESERVED = {OBJECTIVE, RHS, BOUND_SET, MARKER, "BL", "SC", *BOUNDS, *KEYWORDS, *TITLES}
# Spaces end a name, quotes mark keywords, and * and $ start comments.
_UNSAFE = re.compile(r"""[^!-~]|['"*$]""")
# SCIP takes a row that contains one of these for the objective, and such a column for the RHS.
_LIKE_OBJECTIVE = re.compile("OBJ|obj|MINI")
_LIKE_RHS = re.compile("^(RHS|rhs|RIGHT$)")
_LONGEST = limits.NAME_CHARACTERS - 15  # leaves room for what other solvers and we append


def row_names(names: Sequence[str]) -> list[str]:
    return _distinct(names, _LIKE_OBJECTIVE)


def column_names(names: Sequence[str]) -> list[str]:
    return _distinct(names, _LIKE_RHS)


def _distinct(names: Sequence[str], misleading: re.Pattern[str]) -> list[str]:
    """A distinct name for each. Those that need no change keep theirs."""
    cleaned = [misleading.sub(lambda match: match[0].title(), _cleaned(name)) for name in names]
    keepers: dict[str, int] = {}
    for position, (name, clean) in enumerate(zip(names, cleaned, strict=True)):
        if name == clean:
            keepers.setdefault(name, position)
    copies: dict[str, int] = {}
    for position, clean in enumerate(cleaned):
        while keepers.setdefault(cleaned[position], position) != position:
            copies[clean] = copies.get(clean, 1) + 1
            cleaned[position] = f"{clean}_{copies[clean]}"
    return cleaned


def _cleaned(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    clean = _UNSAFE.sub("_", "".join(letters).replace("'", "").replace('"', ""))[:_LONGEST]
    if not clean or clean.upper() in _RESERVED or as_number(clean) is not None:
        return f"{clean}_"
    return clean

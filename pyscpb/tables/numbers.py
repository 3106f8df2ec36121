"""Numbers as people write them, such as 1.234,5 or $1,234.50, and cells that hold none."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, warn
from pyscpb.tables.sheet import Unreadable, quoted

# What people and spreadsheets write where a number is missing.
NO_VALUE = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+)|(?i:n\.?/?a\.?|nan|null|none|-?inf|[-–—?.*]+)")
_LONGEST = 400  # characters; the largest float, written out, has fewer
_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_ONE_GROUP = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_TIDIED = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
) | {
    code + 0xFEE0: code
    for code in range(ord("!"), ord("~"))  # full-width forms
}
_DRESSED = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[$€£¥₹]?) ?(?P<inner>[-+]?)"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?:[eE](?P<power>[-+]?[0-9]{1,3}))?"
    r"(?P<trailing>-?) ?(?P<after>[$€£¥₹%]?)"
)
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}(?!,))(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
_MARKS = {".": "point", ",": "comma"}


def readings(cell: object) -> dict[str, float]:
    """The cell's finite value under each decimal mark, "." or ",", that makes a number of it."""
    if isinstance(cell, str):
        return _read(cell)[0]
    if isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        try:
            value = float(cell)
        except (OverflowError, ValueError):
            return {}
        return dict.fromkeys(_MARKS, value) if math.isfinite(value) else {}
    return {}


def is_number(cell: object) -> bool:
    return bool(readings(cell))


def parse_numbers(
    cells: Sequence[object],
    where: Callable[[int], str],
    *,
    decimal: str | None = None,
    usual: str | None = None,
    columns: int | None = None,
) -> Array:
    """Convert cells to finite floats, or raise a `DataError` that starts with `where(position)`.

    All the cells share one decimal mark. It is `decimal`, or else the one that some cell proves, as
    `2,5` does. Without either, `1,234` and `1.234` are refused, unless their mark is the `usual`
    one: pass "." for a comma-separated file. If the cells are the rows of a table of so many
    `columns`, a column that mixes percentages with plain numbers, or currencies, is refused.
    """
    if decimal not in (None, *_MARKS):
        raise DataError(f'decimal must be "." or ",", and not {decimal!r}.')
    values = np.empty(len(cells))
    proofs: dict[str, int] = {}
    doubtful: list[int] = []
    units: dict[int, tuple[str, int]] = {}
    for position, cell in enumerate(cells):
        options, unit = _read(cell) if isinstance(cell, str) else (readings(cell), "")
        if not options:
            raise DataError(f"{where(position)}: {complaint(cell)}{_cure(cell)}")
        values[position] = value = options.get(decimal or ".", options.get(",", math.nan))
        if len(options) == 1:
            proofs.setdefault(next(iter(options)), position)
        elif options["."] != options[","]:
            doubtful.append(position)
        if columns and value:
            known, first = units.setdefault(position % columns, (unit, position))
            if unit != known and ("%" in (unit, known) or (unit and known)):
                raise DataError(
                    f"{where(position)}: {quoted(cell)} is not in the unit of "
                    f"{quoted(cells[first])} above it. Write the whole column in one unit."
                )
            if unit and not known:
                units[position % columns] = unit, position
    mark = _decimal_mark(cells, where, proofs, decimal)
    for position in doubtful:
        options = readings(cells[position])
        if mark is None and (usual is None or usual not in str(cells[position])):
            raise DataError(
                f"{where(position)}: {quoted(cells[position])} may mean {options['.']:g} or "
                f'{options[","]:g}. Say which with decimal="." or decimal=",", or save the numbers '
                "in a form that leaves no doubt."
            )
        values[position] = options[mark or usual or "."]
    return values


def _decimal_mark(
    cells: Sequence[object], where: Callable[[int], str], proofs: dict[str, int], given: str | None
) -> str | None:
    mark = given or next(iter(proofs), None)
    for other, position in proofs.items():
        if mark is not None and other != mark:
            why = f"{quoted(cells[proofs[mark]])} at {where(proofs[mark])}" if not given else ""
            raise DataError(
                f"{where(position)}: {quoted(cells[position])} needs a decimal {_MARKS[other]}, "
                f"but {why or f'decimal={given!r}'} needs a decimal {_MARKS[mark]}. "
                "Use one of them throughout."
            )
    return mark


def _read(text: str) -> tuple[dict[str, float], str]:
    """The readings of a text, and its percent or currency sign."""
    if plain := _PLAIN.fullmatch(text):
        if plain[1] is None:
            return dict.fromkeys(_MARKS, float(text)), ""
        if _ONE_GROUP.fullmatch(text):
            return {".": float(text), ",": float(text.replace(".", ""))}, ""
        return {".": float(text)}, ""
    if len(text) > _LONGEST:
        return {}, ""
    text = text.translate(_TIDIED).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    bracketed = text.startswith("(") and text.endswith(")")  # a negative amount, in accounts
    parts = _DRESSED.fullmatch(text[1:-1].strip() if bracketed else text)
    if parts is None or not parts["digits"].strip(".,"):
        return {}, ""
    sign = parts["sign"] + parts["inner"] + parts["trailing"] + "-" * bracketed
    unit = parts["before"] + parts["after"]
    if len(sign) > 1 or len(unit) > 1:
        return {}, ""
    power = int(parts["power"] or 0) - (2 if unit == "%" else 0)
    options = {}
    for mark, pattern in _DIGITS.items():
        integer_part, _, fraction = parts["digits"].partition(mark)
        if (
            pattern.fullmatch(parts["digits"])
            and (fraction.isdigit() or not fraction)
            and (integer_part.isdigit() or not integer_part or not parts["power"])
        ):
            value = float(f"{sign}{re.sub('[^0-9]', '', integer_part)}.{fraction}e{power}")
            if math.isfinite(value):
                options[mark] = value
    return options, unit


def complaint(cell: object) -> str:
    """Say why the cell is no number."""
    if isinstance(cell, Unreadable):
        return f"the cell {cell.reason}"
    if _is_empty(cell):
        return "the value is missing"
    if isinstance(cell, str) and cell.startswith("#") and NO_VALUE.fullmatch(cell):
        return f"{quoted(cell)} is a spreadsheet's error, and not a finite number"
    return f"{quoted(cell)} is not a finite number"


def _cure(cell: object) -> str:
    if isinstance(cell, Unreadable):
        return "."
    return f". {'Fill it in' if _is_empty(cell) else 'Correct it'}, or delete the row."


def _is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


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
    """Mark the cells of a column that lack a value."""
    if column.dtype.kind in "biuf":
        return np.isnan(column.astype(float))
    return np.array([is_blank(cell) for cell in column], dtype=bool)


def say_dropped(place: str, complete: Array) -> None:
    """Warn of the scenarios that are left out as not `complete`, or refuse if all are."""
    if not complete.any():
        raise DataError(f"{place}: every one of the {len(complete):,} scenarios lacks a value.")
    if dropped := int((~complete).sum()):
        verbs = ("lacks", "is") if dropped == 1 else ("lack", "are")
        warn(
            f"{place}: {dropped:,} of {len(complete):,} scenarios {verbs[0]} a value, and "
            f"{verbs[1]} left out."
        )

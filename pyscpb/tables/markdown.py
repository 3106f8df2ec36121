"""What Markdown adds to a table: a fence around it, and a rule under its headings."""

from __future__ import annotations

import re

from pyscpb.tables.sheet import Sheet

_FENCE = re.compile(r"(?<![^\r\n])[ \t]*(?:`{3,}|~{3,})[ \t]*(?:[A-Za-z]+[ \t]*)?(?![^\r\n])")
_RULE = re.compile(r":?-+:?")


def without_fences(text: str) -> str:
    """The text with empty lines for its fences, so that every row keeps its number.

    The lines outside a fence stay, since they may be scenarios too.
    """
    if "```" not in text and "~~~" not in text:
        return text
    unfenced, fences = _FENCE.subn("", text)
    # Tildes that close nothing may stand for a missing value.
    return text if fences % 2 and "```" not in text else unfenced


def is_rule(sheet: Sheet, row: int, head: int) -> bool:
    """Whether the row is the `|---|---|` under the headings, and not one of missing values."""
    if sheet.delimiter != "|" or row != head + 1:
        return False
    cells = sheet.rows[row]
    bordered = len(cells) > 2 and cells[0] is None and cells[-1] is None
    marks = [str(cell) for cell in (cells[1:-1] if bordered else cells)]
    if not all(_RULE.fullmatch(mark) for mark in marks):
        return False
    has_border_above = sheet.cell(head, 0) is None and sheet.rows[head][-1] is None
    return (bordered and has_border_above) or all("---" in m or ":" in m for m in marks)

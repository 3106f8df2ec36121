"""Keeping the user's text as text on a screen, in a spreadsheet and in HTML."""

from __future__ import annotations

import html
import re

from pyscpb.core.stage.labels import Caption
from pyscpb.results.record import Record

# Controls, invisible marks, changes of writing direction, and what UTF-8 or XML cannot hold.
_UNPRINTABLE = (
    r"[\x00-\x1f\x7f-\x9f\u200b\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]"
)
_FRAGILE = "|".join(
    (
        _UNPRINTABLE,
        r"\A\s|\s\Z",  # readers trim cells
        r"\\(?=u[0-9a-f]{4})",  # would be taken for our own escape
        r"(?<=_x[0-9A-Fa-f]{4})_",  # would be taken for Excel's
    )
)
_FORMULA = "[=+@-]"


def _escape(match: re.Match[str]) -> str:
    return f"\\u{ord(match[0]):04x}"


def printable(text: str) -> str:
    """`text` with each character that cannot be shown written as `\\uXXXX`."""
    return re.sub(_UNPRINTABLE, _escape, text)


def like_formula(text: str) -> bool:
    """Tell whether a spreadsheet would read this text as a formula."""
    return re.match(_FORMULA, text) is not None


def to_cell(text: str) -> str:
    """Escape text for a spreadsheet cell that is marked as text."""
    cell = re.sub(_FRAGILE, _escape, text)
    return f"'{cell}" if re.match(f"'+{_FORMULA}", cell) else cell


def to_field(text: str) -> str:
    """Escape text for a CSV file, where only a leading apostrophe keeps a formula from running."""
    cell = to_cell(text)
    return f"'{cell}" if like_formula(cell) else cell


def from_cell(cell: str) -> str:
    """The inverse of `to_cell` and of `to_field`."""
    text = cell[1:] if re.match(f"'+{_FORMULA}", cell) else cell
    return re.sub(r"\\u([0-9a-f]{4})", lambda match: chr(int(match[1], 16)), text)


def escape(text: str) -> str:
    """Escape text for HTML."""
    return html.escape(printable(text))


def tag(name: str, text: str, style: str = "") -> str:
    """Return an HTML element of the class `style` around text, which is escaped."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(text)}</{name}>"


def section(title: str, parts: list[str], style: str = "") -> str:
    """Return an HTML section around parts that are HTML already, or nothing if there are none."""
    if not parts:
        return ""
    return "\n".join([f'<section class="{style}">', tag("h2", title), *parts, "</section>"])


def folded(title: str, content: str, style: str = "") -> str:
    """Return HTML that shows `content` only when its title is clicked."""
    return f'<details class="{style}">{tag("summary", title)}{content}</details>'


def label(record: Record, name: str, component: str | None = None) -> str:
    """Return a component's `doc` string and units, with its name beside them in small type."""
    caption = record.captions.get(component or name, Caption())
    units = f" ({caption.units})" if caption.units else ""
    if not caption.doc:
        return escape(name + units)
    return f"{escape(' '.join(caption.doc.split()) + units)} {tag('small', name)}"

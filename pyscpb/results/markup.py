"""Pieces of HTML in which the user's text stays text."""

from __future__ import annotations

import html

from pyscpb.results.escaping import printable
from pyscpb.results.record import Record
from pyscpb.stage.labels import Caption


def escape(text: str) -> str:
    return html.escape(printable(text))


def tag(name: str, text: str, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(text)}</{name}>"


def section(title: str, parts: list[str], style: str = "") -> str:
    if not parts:
        return ""
    return "\n".join([f'<section class="{style}">', tag("h2", title), *parts, "</section>"])


def folded(title: str, content: str, style: str = "") -> str:
    return f'<details class="{style}">{tag("summary", title)}{content}</details>'


def label(record: Record, name: str, component: str | None = None) -> str:
    """Return a component's `doc` string and units, with its name beside them in small type."""
    caption = record.captions.get(component or name, Caption())
    units = f" ({caption.units})" if caption.units else ""
    if not caption.doc:
        return escape(name + units)
    return f"{escape(' '.join(caption.doc.split()) + units)} {tag('small', name)}"

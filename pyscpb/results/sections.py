"""The figures of a page: the objective's parts, the indicators, and the constraints' prices."""

from __future__ import annotations

import math
import re

from pyscpb.results import digits, wording
from pyscpb.results.grids import bar
from pyscpb.results.markup import escape, folded, label, tag
from pyscpb.results.record import Estimate, Record

_SHOWN_OF_EACH = 8  # component's binding rows
_MOST_ROWS = 2000  # of any of these tables
_STAGES = {"first stage": "Decided now", "second stage": "Depends on the scenario"}


def breakdown(record: Record) -> list[str]:
    """A stage that is all of the objective tells nothing."""
    parts = []
    if record.parts:
        parts.append(_shares([(label(record, name), each) for name, each in record.parts.items()]))
    if record.stages and all(
        each.mean and math.isfinite(each.mean) for each in record.stages.values()
    ):
        rows = [
            (f"{escape(_STAGES.get(name, ''))} {tag('small', name)}", each)
            for name, each in record.stages.items()
        ]
        parts += [tag("h3", "By stage")] * bool(parts) + [_shares(rows)]
    return parts


def _shares(rows: list[tuple[str, Estimate]]) -> str:
    sizes = [abs(each.mean) for _, each in rows if math.isfinite(each.mean)]
    has_one_sign = len({each.mean > 0 for _, each in rows if each.mean}) == 1 and sum(sizes) > 0
    lines = []
    for name, each in rows[:_MOST_ROWS]:
        share = f"{abs(each.mean) / sum(sizes):.1%}" if has_one_sign else ""
        more = tag("td", share, "share") + bar(each.mean, max(sizes, default=0.0))
        lines.append(_row(name, wording.amount_of(each), more=more))
    return "\n".join(['<table class="figures">', *lines, "</table>"])


def indicators(record: Record) -> list[str]:
    lines = [
        _row(label(record, name, _component(name)), wording.amount_of(each))
        for name, each in list(record.indicators.items())[:_MOST_ROWS]
    ]
    if not lines:
        return []
    return [
        *_tables("", lines[: wording.SHOWN], lines[wording.SHOWN :]),
        tag("p", "Each is a mean over the scenarios.", "aside"),
    ]


def limits(record: Record) -> list[str]:
    lines = [
        _row(label(record, name, _component(name)), f"{measure} {reached}", limit, price)
        for name, measure, reached, limit, price in wording.constraint_rows(record)[:_MOST_ROWS]
    ]
    if not lines:
        return []
    head = _head("Constraint", "Reached", "Limit", "Price")
    return [*_tables(head, lines[: wording.SHOWN], lines[wording.SHOWN :]), _meaning(record)]


def binding(record: Record) -> list[str]:
    """Show each component's dearest rows. Those of different components have different units."""
    groups: dict[str, list[tuple[str, float]]] = {}
    for name, price in record.duals.items():
        if price and math.isfinite(price):
            groups.setdefault(_component(name), []).append((name, price))
    shown: list[str] = []
    rest: list[str] = []
    for component, rows in groups.items():
        for place, (name, price) in enumerate(
            sorted(rows, key=lambda row: -abs(row[1]))[:_MOST_ROWS]
        ):
            line = _row(label(record, name, component), digits.number(price, 3))
            (shown if place < _SHOWN_OF_EACH and len(shown) < wording.SHOWN else rest).append(line)
    return (
        [*_tables(_head("Constraint", "Price"), shown, rest[:_MOST_ROWS]), _meaning(record)]
        if shown
        else []
    )


def _meaning(record: Record) -> str:
    subject = wording.subject(record).lower()
    return tag(
        "p",
        f"A price is the change in the {subject} for each unit by which the limit rises.",
        "aside",
    )


def _row(name: str, *values: str, more: str = "") -> str:
    """`name` and `more` are HTML already."""
    return f"<tr><td>{name}</td>{''.join(tag('td', each, 'value') for each in values)}{more}</tr>"


def _head(first: str, *others: str) -> str:
    return f"<tr>{tag('th', first)}{''.join(tag('th', title, 'value') for title in others)}</tr>"


def _tables(head: str, shown: list[str], rest: list[str]) -> list[str]:
    first, more = (
        "\n".join(['<table class="figures">', head, *rows, "</table>"]) for rows in (shown, rest)
    )
    return [first, folded(f"Further rows ({len(rest):,})", more, "zeros")] if rest else [first]


def _component(name: str) -> str:
    return (
        re.sub(r"\[.*?\](?=\.|$| \()", "", name).removesuffix(" (lower)").removesuffix(" (upper)")
    )

"""The marked tables of the two pages of figures.

Their headers are in the pages, and a row's key is its first cell.
"""

import math
import re

from tests.support import ROOT

PAGES = ROOT / "docs" / "benchmarks.md", ROOT / "tests" / "benchmarks" / "figures.md"


def _find(table):
    """Return the page that holds a table, and the match of its header, its rule and its rows."""
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        if found := re.search(rf"<!-- table: {table} -->\n(.*\n)(.*\n)((?:\|.*\n)*)", text):
            return page, found
    raise KeyError(f"no page has the table {table!r}")


def _cells(line):
    return [cell.strip() for cell in line.strip().strip("|").split("|")]


def line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def header(table):
    return _cells(_find(table)[1][1])


def read(table):
    return [_cells(row) for row in _find(table)[1][3].splitlines()]


def write(table, cells, last=False):
    """Replace the row with this key, or add it. `last` moves it to the end."""
    rows = {row[0]: row for row in read(table) if not (last and row[0] == cells[0])}
    rows[cells[0]] = cells
    page, found = _find(table)
    text = found.string
    body = "".join(line(row) + "\n" for row in rows.values())
    page.write_text(text[: found.start(3)] + body + text[found.end(3) :], encoding="utf-8")


def figure(value, at_least=False):
    """Three significant digits, or all before the point."""
    places = max(2 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{'> ' if at_least else ''}{value:,.{places}f}"


def percent(share, margin=None):
    text = f"{100 * share:.{4 if abs(share) < 1e-3 else 2}f}"
    if margin is not None:
        text += f" ± {100 * margin:.{4 if abs(share) < 1e-3 and margin < 1e-3 else 2}f}"
    return text + "%"

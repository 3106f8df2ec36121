"""The decision on a page: lists with bars, shaded tables, and heat maps of schedules."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from pyscpb.results import digits, noise, table, wording
from pyscpb.results.escaping import escape, folded, label, tag
from pyscpb.results.record import Record, set_names
from pyscpb.tables.names import spelled

_ROWS = 30  # that a table shows before it folds the others away
_MOST_COLUMNS, _MOST_STEPS = 40, 400  # of a table of numbers, and of a heat map
_NUMBERED_STEPS = 12  # a schedule of more is drawn without its numbers
_TICKS = 12  # labels above a heat map
_LEAST_FILLED = 0.1  # the share of a table's cells that must be variables
_SHADES = 6
_CELL_DIGITS = 4
_ROOM = 4_000_000  # bytes for all values; a mail server and a phone still take such a page

Index = tuple[Hashable, ...]


@dataclass(frozen=True)
class _Grid:
    """One part of the index runs across, and the others down."""

    corner: str
    across: str
    columns: list[Hashable]
    rows: dict[Index, dict[Hashable, float]]
    is_schedule: bool


class DecisionWriter:
    """Writes a decision as HTML, one variable after another.

    Rows past the limit on the page's size are left out, and counted in a last line.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._room, self._left_out = record, _ROOM, 0

    def parts(self) -> list[str]:
        """Return the HTML fragments of the whole decision."""
        record = self._record
        scalars, indexed = table.by_variable(record)
        # Scalars may be in different units, so bars would compare what cannot be compared.
        rows = [(label(record, element.name), value) for element, value in scalars]
        parts = [self._list(rows, 0.0)] if scalars else []
        for name, group in indexed.items():
            values = [value for _, value in group]
            parts.append(f'<div class="variable"><h3>{label(record, name)}</h3>')
            if len(group) > wording.SHOWN:
                parts.append(tag("p", wording.summary_of(values), "aside"))
            grid = _grid_of(record, group)
            parts += [
                self._elements(group) if grid is None else self._table(grid, values),
                "</div>",
            ]
        if self._left_out:
            parts.append(
                tag(
                    "p",
                    f"{self._left_out:,} more rows do not fit on this page. A workbook or "
                    "a CSV file holds them all.",
                )
            )
        return parts

    def _elements(self, group: table.ElementValues) -> str:
        rows = [(", ".join(map(str, element.index)), value) for element, value in group]
        if len({name for name, _ in rows}) < len(rows):  # such as 1 beside "1"
            rows = [(element.name, value) for element, value in group]
        return self._list(
            [(escape(name), value) for name, value in rows],
            noise.largest(value for _, value in rows),
        )

    def _list(self, rows: list[tuple[str, float]], full_bar: float) -> str:
        """List values. A long list shows its first nonzero ones, and folds the others away."""
        if len(rows) <= wording.SHOWN:
            return _wrapped(_listed(name, value, full_bar) for name, value in rows)
        used, zeros = [row for row in rows if row[1]], [row for row in rows if not row[1]]
        text = _wrapped(self._within_room(_listed(*row, full_bar) for row in used[: wording.SHOWN]))
        for title, rest, style in (
            ("Further values", used[wording.SHOWN :], ""),
            ("Values that are zero", zeros, "zeros"),
        ):
            if rest:
                lines = self._within_room(
                    f"<tr><td>{name}<td>{digits.number(value)}" for name, value in rest
                )
                text += folded(f"{title} ({len(rest):,})", _wrapped(lines, "plain"), style)
        return text

    def _table(self, grid: _Grid, values: list[float]) -> str:
        largest, is_binary = noise.largest(values), set(values) <= {0.0, 1.0}
        is_heat_map = grid.is_schedule and (is_binary or len(grid.columns) > _NUMBERED_STEPS)
        used = [index for index, cells in grid.rows.items() if any(cells.values())]
        is_small = len(grid.rows) <= _ROWS and (is_heat_map or len(values) <= wording.SHOWN)
        shown = list(grid.rows) if is_small and used else used
        columns = grid.columns
        if not grid.is_schedule and not is_small:
            columns = [
                each for each in columns if any(grid.rows[index].get(each) for index in used)
            ]

        def drawn(indices: list[Index], as_heat_map: bool) -> str:
            lines = self._within_room(
                _row(index, grid.rows[index], columns, largest, as_heat_map) for index in indices
            )
            head = _head(grid, columns, as_heat_map)
            style = "grid heat" if as_heat_map else "grid"
            return f'<div class="scroll">{_wrapped([head, *lines], style)}</div>' if lines else ""

        text = drawn(shown[:_ROWS], is_heat_map)
        if is_heat_map and used:
            text += _legend(largest, is_binary)
        if len(shown) > _ROWS:
            text += folded(
                f"Further rows ({len(shown) - _ROWS:,})", drawn(shown[_ROWS:], is_heat_map)
            )
        if is_heat_map and not is_binary:
            text += folded("The numbers", drawn(used, False), "zeros")
        zeros = [
            ", ".join(map(spelled, index))
            for index in grid.rows
            if not any(grid.rows[index].values())
        ]
        zeros = zeros * (len(shown) < len(grid.rows)) + [
            spelled(each) for each in grid.columns if each not in columns
        ]
        if zeros and used:
            names = self._within_room(escape(name) for name in zeros)
            text += folded(
                f"Rows and columns that are zero ({len(zeros):,})",
                f"<p>{'; '.join(names)}</p>",
                "zeros",
            )
        return text

    def _within_room(self, lines: Iterable[str]) -> list[str]:
        kept = []
        for line in lines:
            if self._room > 0:
                kept.append(line)
                self._room -= len(line.encode(errors="replace")) + 2
            else:
                self._left_out += 1
        return kept


def _grid_of(record: Record, group: table.ElementValues) -> _Grid | None:
    """Lay a variable out as a table, or return None if a list suits it better.

    Time runs across if a part of the index looks like it, and otherwise the last part that fits.
    """
    indices = [element.index for element, _ in group]
    width = len(indices[0])
    if len(set(map(len, indices))) > 1 or len(
        {tuple(map(spelled, each)) for each in indices}
    ) < len(indices):
        return None
    labels = [list(dict.fromkeys(part)) for part in zip(*indices, strict=True)]
    timed = [k for k in range(width) if _is_time(labels[k]) and len(labels[k]) <= _MOST_STEPS]
    fitting = [k for k in range(width) if 1 < len(labels[k]) <= _MOST_COLUMNS]
    if width == 1:
        is_binary = {value for _, value in group} <= {0.0, 1.0}
        timed, fitting = timed * (is_binary and len(group) > _NUMBERED_STEPS), []
    if not timed and not fitting:
        return None
    across = max(reversed(timed), key=lambda k: len(labels[k])) if timed else fitting[-1]
    rows: dict[Index, dict[Hashable, float]] = {}
    for index, (_, value) in zip(indices, group, strict=True):
        rows.setdefault(index[:across] + index[across + 1 :], {})[index[across]] = value
    if len(group) < _LEAST_FILLED * len(rows) * len(labels[across]):
        return None
    names = set_names(record, group[0][0])
    corner = ", ".join(filter(None, names[:across] + names[across + 1 :]))
    return _Grid(corner, names[across], labels[across], rows, bool(timed))


def _is_time(labels: list[Hashable]) -> bool:
    if len(labels) > 2 and all(isinstance(each, dt.date | dt.time) for each in labels):
        return True
    numbers = [each for each in labels if isinstance(each, int)]
    return len(numbers) == len(labels) > 3 and len({b - a for a, b in pairwise(numbers)}) == 1


def _head(grid: _Grid, columns: list[Hashable], as_heat_map: bool) -> str:
    names = [spelled(each) for each in columns]
    corner = tag("th", " \\ ".join(filter(None, (grid.corner, grid.across))))
    if not as_heat_map:
        return f"<tr>{corner}{''.join(tag('th', name) for name in names)}"
    step = math.ceil(len(names) / (_TICKS if max(map(len, names)) <= 3 else _TICKS // 4))
    ticks = (
        f'<th colspan="{min(step, len(names) - k)}">{escape(names[k])}</th>'
        for k in range(0, len(names), step)
    )
    return f'<col class="names"><col span="{len(names)}"><tr>{corner}{"".join(ticks)}'


def _row(
    index: Index,
    cells: dict[Hashable, float],
    columns: list[Hashable],
    largest: float,
    as_heat_map: bool,
) -> str:
    """A zero is an empty cell, and a place that has no variable is hatched."""
    parts = [f"<tr>{tag('th', ', '.join(map(spelled, index)))}"]
    for value in map(cells.get, columns):
        if not value:
            parts.append("<td class=x>" if value is None else "<td>")
            continue
        shade = (
            min(math.ceil(_SHADES * abs(value) / largest), _SHADES) if math.isfinite(value) else 1
        )
        style = f"{'n' if value < 0 else 's'}{max(shade, 1)}"
        parts.append(
            f"<td class={style}>{digits.number(value, 2 if as_heat_map else _CELL_DIGITS)}"
        )
    return "".join(parts)


def _legend(largest: float, is_binary: bool) -> str:
    if is_binary:
        return f'<p class="key"><i></i>0 <i class="s{_SHADES}"></i>1</p>'
    shades = "".join(f'<i class="s{shade}"></i>' for shade in range(1, _SHADES + 1))
    return f'<p class="key">0 <i></i>{shades} {digits.number(largest, _CELL_DIGITS)}</p>'


def _listed(name: str, value: float, full_bar: float) -> str:
    number = tag("td", digits.number(value), "value")
    return f"<tr><td>{name}</td>{number}{bar(value, full_bar)}</tr>"


def bar(value: float, full: float) -> str:
    """Return a table cell with a bar, whose length is the value's share of `full`."""
    if not full or not value or not math.isfinite(value):
        return '<td class="bar"></td>'
    sign = ' class="negative"' if value < 0 else ""
    return f'<td class="bar"><div{sign} style="width:{abs(value) / full:.1%}"></div></td>'


def _wrapped(lines: Iterable[str], style: str = "") -> str:
    opening = f'<table class="{style}">' if style else "<table>"
    return "\n".join([opening, *lines, "</table>"])

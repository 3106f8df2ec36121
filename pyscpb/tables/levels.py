"""Headings in several levels, one for each part of an index: a MultiIndex, or rows of a sheet."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, combinations, permutations, zip_longest
from typing import Any

from pyscpb.core.stage.labels import Element
from pyscpb.tables.layout import top_rows
from pyscpb.tables.memory import Table
from pyscpb.tables.names import Order, meaning, spelled
from pyscpb.tables.sheet import Cell, Sheet

_TOP = 12  # filled rows among which the levels are sought
Data = Table | list[Sheet]
Arrangement = tuple[Order, tuple[str, ...], Data]  # the levels' names, their sets, and the table


def arrangements(data: Data, elements: Sequence[Element], has_steps: bool) -> list[Arrangement]:
    """List the ways in which a table's levels of headings can spell the elements' indices.

    Each comes with the table under plain headings, and the levels' own order comes first. With
    `has_steps`, timestamps fill one part of the index, which therefore has no level.
    """
    width, found = len(elements[0].index), []
    if width - has_steps < 2 or any(len(element.index) != width for element in elements):
        return []
    sets = elements[0].sets if len({element.sets for element in elements}) == 1 else ()
    for parts in combinations(range(width), width - has_steps):
        indices = {tuple(element.index[part] for part in parts) for element in elements}
        wanted = {tuple(map(meaning, index)): index for index in indices}
        own = tuple(sets[part] for part in parts) if len(sets) == width else ()
        tables = _of_table(data, wanted) if isinstance(data, Table) else _of_sheets(data, wanted)
        found += [(order, own, table) for order, table in tables]
    return found


def _orders(headings: Sequence[tuple], depth: int, wanted: dict) -> Iterator[tuple[int, ...]]:
    """Yield each choice of a level for each part under which all wanted indices have a heading."""
    keys = [tuple(map(meaning, heading)) for heading in headings]
    for levels in permutations(range(depth), len(next(iter(wanted)))):
        if wanted.keys() <= {tuple(key[level] for level in levels) for key in keys}:
            yield levels


def _of_table(table: Table, wanted: dict) -> Iterator[tuple[Order, Data]]:
    depth = len(table.levels)
    stacked = [label for label in table.labels if isinstance(label, tuple) and len(label) == depth]
    for levels in _orders(stacked, depth, wanted):
        # A further level may name the parameter.
        order = [level for level in range(depth) if level not in levels] + list(levels)
        labels = [
            tuple(label[level] for level in order) if isinstance(label, tuple) else label
            for label in table.labels
        ]
        yield tuple(table.levels[level] for level in levels), replace(table, labels=labels)


def _of_sheets(sheets: list[Sheet], wanted: dict) -> Iterator[tuple[Order, Data]]:
    depth = len(next(iter(wanted)))
    for place, sheet in enumerate(sheets):
        for top in top_rows(sheet)[:_TOP]:
            rows = sheet.rows[top : top + depth]
            if len(rows) < depth or len(rows[-1]) < len(wanted):
                continue
            # An upper heading spans the empty cells to its right, whether or not they are merged.
            columns = list(zip_longest(*rows))
            headings = list(accumulate(columns, _continued))
            orders = list(_orders(headings, depth, wanted))
            for levels in orders:
                keys = (tuple(meaning(heading[level]) for level in levels) for heading in headings)
                indices = [wanted.get(key) for key in keys]
                first = next(column for column, index in enumerate(indices) if index)
                names = columns[first - 1] if first else (None,) * depth
                flat = _flattened(sheet, top, columns, indices)
                order = tuple(names[level] for level in levels)
                yield order, [*sheets[:place], flat, *sheets[place + 1 :]]
            if orders:
                break


def _continued(left: tuple, cells: tuple) -> tuple:
    return (*(a if b is None else b for a, b in zip(left[:-1], cells, strict=False)), cells[-1])


def _flattened(sheet: Sheet, top: int, columns: list[tuple], indices: list[Any]) -> Sheet:
    """Return the sheet with one row of headings for its several, and every row in its place."""
    end = top + len(columns[0])
    # Under the levels, pandas writes a row that heads only the columns of the scenarios' names.
    below = [sheet.cell(end, column) for column in range(len(columns))] if sheet.rows[end:] else []
    if below and not any(
        cell is not None and (index or re.search(r"\d", spelled(cell)))
        for cell, index in zip(below, indices, strict=True)
    ):
        columns, end = [(*cells, cell) for cells, cell in zip(columns, below, strict=True)], end + 1
    headings: list[Cell] = [
        f"[{spelled(index)}]" if index else next(filter(None, reversed(cells)), None)
        for cells, index in zip(columns, indices, strict=True)
    ]
    blank: list[list[Cell]] = [[] for _ in range(top, end - 1)]
    return replace(sheet, rows=[*sheet.rows[:top], *blank, headings, *sheet.rows[end:]])

"""What a table says of itself: the headings of its quantities, and the cells of other columns."""

from __future__ import annotations

from typing import Any

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.columns import Wanted
from pyscpb.tables.layout import layout_of, rows_under, top_rows
from pyscpb.tables.memory import Table
from pyscpb.tables.names import folded
from pyscpb.tables.sheet import Sheet, quoted


def headings_of(data: Table | Sheet, wanted: Wanted, header: bool | None) -> list[Any]:
    """Return a label for each wanted column. Those without headings are labelled 0, 1 and so on."""
    if isinstance(data, Table):
        return [data.labels[column] for column in data.chosen(wanted)]
    layout = layout_of(data, wanted, header, ragged=True)
    if layout.head is None:
        return list(range(len(layout.columns)))
    return [data.cell(layout.head, column) for column in layout.columns]


def other_columns(
    data: Table | Sheet, wanted: Wanted, header: bool | None, rows: Array
) -> dict[Any, list[Any]]:
    """Return these rows' cells in the columns that are not wanted, by heading or else by place."""
    if isinstance(data, Table):
        others = sorted(set(range(len(data.labels))) - set(data.chosen(wanted)))
        return {data.labels[column]: list(data.columns[column][rows]) for column in others}
    layout = layout_of(data, wanted, header, ragged=True)
    headings = {} if layout.head is None else dict(enumerate(data.rows[layout.head]))
    return {
        headings.get(column) or column: [data.cell(row, column) for row in rows]
        for column in range(len(data.rows[rows[0]]))
        if column not in layout.columns
    }


def labels_under(data: Table | Sheet, heading: Any) -> list[Any]:
    """Return the distinct cells of the column with this heading."""
    if isinstance(data, Table):
        for label, column in zip(data.labels, data.columns, strict=True):
            if folded(label) == folded(heading):
                return list(dict.fromkeys(column.tolist()))
    else:
        for head in top_rows(data):
            if folded(heading) in (headings := [folded(cell) for cell in data.rows[head]]):
                place = headings.index(folded(heading))
                cells = (data.cell(row, place) for row in rows_under(data, head))
                return [cell for cell in dict.fromkeys(cells) if cell is not None]
    raise DataError(f"The table has no column headed {quoted(heading)}.")

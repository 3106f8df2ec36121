"""What a table says of itself: the headings of its quantities, and the cells of other columns."""

from __future__ import annotations

from typing import Any

from pyscpb.core.errors import DataError
from pyscpb.tables.columns import Wanted, is_date
from pyscpb.tables.layout import layout_of, rows_under, top_rows
from pyscpb.tables.memory import Table
from pyscpb.tables.names import folded
from pyscpb.tables.sheet import Sheet, quoted


def headings_and_dates(
    data: Table | Sheet, wanted: Wanted, header: bool | None
) -> tuple[list[Any], list[Any] | None]:
    """Return a label for each wanted column, and the cells of the first column of dates.

    Columns without headings are labelled 0, 1, 2 and so on.
    """
    if isinstance(data, Table):
        dates = (list(column) for column in data.columns if is_date(column[0]))
        return [data.labels[column] for column in data.chosen(wanted)], next(dates, None)
    layout = layout_of(data, wanted, header, ragged=True)
    labels: list[Any] = list(range(len(layout.columns)))
    if layout.head is not None:
        labels = [data.cell(layout.head, column) for column in layout.columns]
    dated = [k for k, cell in enumerate(data.rows[layout.rows[0]]) if is_date(cell)]
    return labels, [data.cell(row, dated[0]) for row in layout.rows] if dated else None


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

"""The decision as rows and columns: one table for CSV and pandas, or a group for each variable."""

from __future__ import annotations

import csv
import io
import numbers
from typing import TYPE_CHECKING, Any

from pyscpb.core.stage.labels import Element
from pyscpb.results.escaping import to_field
from pyscpb.results.record import Record, entries, set_names

if TYPE_CHECKING:
    from pandas import DataFrame

NAME, VALUE, VARIABLE = "name", "value", "variable"

ElementValues = list[tuple[Element, float]]


def index_columns(group: ElementValues) -> list[str]:
    """Return the headings index_1, index_2 and so on, for the longest index in a group."""
    width = max((len(element.index) for element, _ in group), default=0)
    return [f"index_{position + 1}" for position in range(width)]


def padded(element: Element, width: int) -> list[Any]:
    """Return an element's index, filled up with None to `width` parts."""
    return [*element.index, *[None] * (width - len(element.index))]


def by_variable(record: Record) -> tuple[ElementValues, dict[str, ElementValues]]:
    """The scalar variables together, and each indexed variable by its name."""
    scalars: ElementValues = []
    indexed: dict[str, ElementValues] = {}
    for element, value in entries(record):
        group = indexed.setdefault(element.component, []) if element.index else scalars
        group.append((element, value))
    return scalars, indexed


def by_set(
    record: Record, group: ElementValues, taken: list[str]
) -> tuple[list[str], list[list[Any]]]:
    """Return a heading for each named set, and each element's labels under those.

    No heading repeats, or is one of those `taken`.
    """
    places: dict[tuple[str, int], int] = {}
    columns: dict[tuple[str, int], list[tuple[int, int]]] = {}
    for element, _ in group:
        if (key := (element.component, len(element.index))) not in columns:
            names = set_names(record, element)
            columns[key] = [
                (part, places.setdefault((name, names[:part].count(name)), len(places)))
                for part, name in enumerate(names)
                if name
            ]
    headings: list[str] = []
    for name, earlier in places:
        heading = f"{name}_{earlier + 1}" if earlier else name
        while heading.casefold() in (each.casefold() for each in taken + headings):
            heading += "_set"
        headings.append(heading)
    rows: list[list[Any]] = [[None] * len(headings) for _ in group]
    for row, (element, _) in zip(rows, group, strict=True):
        for part, column in columns[element.component, len(element.index)]:
            row[column] = element.index[part]
    return headings, rows


def frame(record: Record) -> DataFrame:
    """Return the DataFrame of `Result.to_frame`."""
    import pandas

    header, rows = _table(record)
    sets, labels = by_set(record, entries(record), header)
    header, rows = header + sets, [row + more for row, more in zip(rows, labels, strict=True)]
    columns = {}
    for position, title in enumerate(header):
        cells = [row[position] for row in rows]
        # Left to itself, pandas turns whole numbers into floats in a column with gaps.
        mixed = len({type(cell) for cell in cells}) > 1
        columns[title] = pandas.Series(cells, dtype=object if mixed else None)
    return pandas.DataFrame(columns)


def write_csv(record: Record) -> bytes:
    """Return the content of a CSV file with a row for each element of the decision."""
    header, rows = _table(record)
    file = io.StringIO()
    csv.writer(file).writerow(header)
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_field(cell) for cell in row] for row in rows)
    text = file.getvalue()
    # Excel needs the byte order mark to show accents; some scripts trip over it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _table(record: Record) -> tuple[list[str], list[list[Any]]]:
    group = entries(record)
    indices = index_columns(group)
    rows = [
        [element.name, value, element.component, *padded(element, len(indices))]
        for element, value in group
    ]
    return [NAME, VALUE, VARIABLE, *indices], rows


def _field(cell: object) -> object:
    return cell if cell is None or isinstance(cell, numbers.Real) else to_field(str(cell))

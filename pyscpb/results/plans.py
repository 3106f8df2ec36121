"""Reading a decision from a file that we saved, or that someone edited or wrote."""

from __future__ import annotations

from pyscpb.core.errors import DataError
from pyscpb.core.files import PathLike, checked_path
from pyscpb.results import document
from pyscpb.results.escaping import from_cell
from pyscpb.results.table import NAME, VALUE, VARIABLE
from pyscpb.tables.delimited import is_rule
from pyscpb.tables.names import folded, spelled
from pyscpb.tables.numbers import is_number, parse_numbers
from pyscpb.tables.reading import read_sheets, usual_decimal
from pyscpb.tables.sheet import Sheet, Unreadable, quoted

_Header = tuple[int, int, int]  # its row, and the columns of the names and of the values


def load_plan(path: PathLike) -> dict[str, float]:
    """Read a first-stage decision, as a value for each name, from a .json, .csv or .xlsx file."""
    suffix = checked_path(path).suffix.lower()
    if suffix not in (".json", ".csv", ".xlsx"):
        raise DataError(f"Cannot read a decision from {path}: give a .json, .csv or .xlsx file.")
    plan = _from_json(path) if suffix == ".json" else _from_tables(path)
    if not plan:
        raise DataError(f"{path} holds no values. Give one for each first-stage variable.")
    return plan


def _from_json(path: PathLike) -> dict[str, float]:
    data = document.read(path)
    if "format_version" in data:
        document.check_version(data, path)
    if isinstance(data.get("decision"), dict):
        data = data["decision"]
    for name, value in data.items():
        if type(value) not in (int, float) or not is_number(value):
            problem = "missing" if value is None else f"{value!r:.40}, not a finite number"
            raise DataError(
                f"{path}: the value of {quoted(name)} is {problem}. "
                'Write a decision as {"order": 107.9, "acres[wheat]": 170}.'
            )
    return {name: float(value) for name, value in data.items()}


def _from_tables(path: PathLike) -> dict[str, float]:
    plan: dict[str, float] = {}
    places: dict[str, tuple[Sheet, int]] = {}
    for sheet, header in _tables(path):
        for row, name, value in _rows(sheet, header):
            if name in plan:
                first, first_row = places[name]
                raise DataError(
                    f"{sheet.where(row)}: {quoted(name)} appears twice; it is also at "
                    f"{first.where(first_row)}. Delete one of the rows."
                )
            plan[name], places[name] = value, (sheet, row)
    return plan


def _tables(path: PathLike) -> list[tuple[Sheet, _Header]]:
    """The sheets that hold a decision. The others, such as the summary, are passed over."""
    # Names full of semicolons can mislead the guess at the delimiter, but not the header.
    for delimiter in (None, ",", ";"):
        sheets = read_sheets(path, delimiter=delimiter)
        if found := [(sheet, header) for sheet in sheets if (header := _header(sheet))]:
            return found
        if sheets[0].name is not None:
            break
    raise DataError(f"{path} has no header with the columns {NAME} and {VALUE}. Add that row.")


def _header(sheet: Sheet) -> _Header | None:
    for row, cells in enumerate(sheet.rows):
        titles = [folded(cell) for cell in cells]
        name = NAME if NAME in titles else VARIABLE
        if name in titles and VALUE in titles:
            for title in (name, VALUE):
                if titles.count(title) > 1:
                    raise DataError(
                        f"{sheet.where(row)}: two columns are headed {title}. Rename one."
                    )
            return row, titles.index(name), titles.index(VALUE)
    return None


def _rows(sheet: Sheet, header: _Header) -> list[tuple[int, str, float]]:
    top, names, values = header
    rows = [
        row
        for row in range(top + 1, len(sheet.rows))
        if any(cell is not None for cell in sheet.rows[row]) and not is_rule(sheet, row, top)
    ]
    for row in rows:
        if isinstance(sheet.cell(row, names), Unreadable | None):
            raise DataError(
                f"{sheet.where(row, names)}: the name is missing. Fill it in, or delete the row."
            )
        overfull = len(sheet.rows[row]) > len(sheet.rows[top])
        if sheet.delimiter == "," and overfull and is_number(sheet.cell(row, values + 1)):
            raise DataError(
                f"{sheet.where(row)}: there are more cells than headings, as if a comma had split "
                "the value. Write it with a decimal point and no other mark."
            )
    numbers = parse_numbers(
        [sheet.cell(row, values) for row in rows],
        lambda position: sheet.where(rows[position], values),
        # Excel separates by semicolons where the comma is the decimal mark.
        usual="," if sheet.delimiter == ";" else usual_decimal(sheet),
    )
    return [
        (row, from_cell(spelled(sheet.cell(row, names))), float(number))
        for row, number in zip(rows, numbers, strict=True)
    ]

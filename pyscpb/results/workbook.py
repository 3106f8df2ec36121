"""A result as an Excel workbook: a summary, and a sheet for each variable."""

from __future__ import annotations

import datetime as dt
import io
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from pyscpb.core.errors import LimitError
from pyscpb.results import samples, table, wording
from pyscpb.results.escaping import like_formula, printable, to_cell
from pyscpb.results.noise import without_noise
from pyscpb.results.record import Estimate, Record

# Excel's own limits.
MAX_ROWS = 1_048_576
MAX_TITLE = 31
MAX_WHOLE = 10**15
FIRST_YEAR = 1901  # its calendar is wrong in 1900 and has nothing before

SCALAR_SHEETS = 10  # more scalars than this share a sheet; every SMPS variable is a scalar
COLUMN_WIDTHS = (14, 60)  # in characters: room for a number, and no wider than a screen


def write(record: Record) -> bytes:
    """Return the content of a result's xlsx file."""
    from openpyxl import Workbook
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook()
    book.active.title = "Summary"
    _write_summary(book.active, record)
    taken = {"summary", "history"}  # Excel keeps the second for itself
    for name, group in _sheets(record):
        if len(group) >= MAX_ROWS:
            raise LimitError(
                f"{name} has {len(group):,} values, more than fit on an Excel sheet. "
                "Save a .csv or .json file."
            )
        _write_variable(book.create_sheet(_title(name, taken)), record, group)
    for name, rows in _further_sheets(record):
        _write_table(book.create_sheet(_title(name, taken)), rows)
    file = io.BytesIO()
    try:
        # Workbook.save would leave the archive open after a failure.
        with ZipFile(file, "w", ZIP_DEFLATED) as archive:
            ExcelWriter(book, archive).save()
    except Exception as error:  # not an OSError if openpyxl writes through lxml
        raise OSError(
            f"its sheets could not be prepared in the temporary folder ({error}). Make room there, "
            "or name another folder in TMPDIR"
        ) from error
    return file.getvalue()


def _sheets(record: Record) -> list[tuple[str, table.ElementValues]]:
    scalars, indexed = table.by_variable(record)
    if len(scalars) > SCALAR_SHEETS:
        return [("Variables", scalars), *indexed.items()]
    return [*((element.name, [(element, value)]) for element, value in scalars), *indexed.items()]


def _title(name: str, taken: set[str]) -> str:
    """A sheet name that Excel accepts and that is not yet taken, whatever the case."""
    # Excel counts a character beyond the basic plane as two.
    legal = re.sub(r"[\[\]:*?/\\'\U00010000-\U0010ffff]", "_", printable(name)).strip() or "_"
    title, copy = legal[:MAX_TITLE], 1
    while title.casefold() in taken:
        copy += 1
        suffix = f" ({copy})"
        title = legal[: MAX_TITLE - len(suffix)] + suffix
    taken.add(title.casefold())
    return title


def _write_summary(sheet: Any, record: Record) -> None:
    objective = record.objective
    facts = [
        *_on_new_data(f"{wording.subject(record)} on new data", record.out_of_sample),
        (
            wording.subject(record) + " on the history" * bool(samples.history(record)),
            objective.mean,
        ),
        ("Interval from", objective.low),
        ("Interval to", objective.high),
        ("Confidence", objective.confidence),
        ("Gap", record.gap),
        ("Absolute gap", record.absolute_gap),
        ("Status", record.status),
        ("Samples", record.samples),
        ("Seconds", round(record.seconds, 2)),
        ("Method", record.method),
        ("Seed", record.seed),
    ]
    shown = without_noise(record)
    sentences = [*wording.opening(shown), wording.outcome(shown), *wording.remarks(shown)]
    limits: list[Sequence[object]] = [
        [
            name,
            each.estimate.mean,
            each.estimate.low,
            each.estimate.high,
            each.sense,
            each.limit,
            each.price,
            *(value for _, value in _on_new_data("", each.out_of_sample)),
        ]
        for name, each in record.constraints.items()
    ]
    if limits:
        headings = ["Constraint", "Reached", "From", "To", "Sense", "Limit", "Price"]
        headings += [name for name, _ in _on_new_data("On new data", record.out_of_sample)]
        limits = [[], headings, *limits]
    _fill(sheet, [*([sentence] for sentence in sentences), [], *facts, *limits])
    sheet.column_dimensions["A"].width = sheet.column_dimensions["B"].width = 22


def _on_new_data(name: str, found: Estimate | None) -> list[tuple[str, float]]:
    if found is None:
        return []
    return [(name, found.mean), ("On new data from", found.low), ("On new data to", found.high)]


def _further_sheets(record: Record) -> list[tuple[str, list[list[Any]]]]:
    """Return the sheets of the breakdown and the duals.

    No heading here is `name` or `value`, so `load_plan` passes them over.
    """
    groups = {"stage": record.stages, "part": record.parts, "indicator": record.indicators}
    means = [
        [kind, name, each.mean, each.low, each.high]
        for kind, group in groups.items()
        for name, each in group.items()
    ]
    duals = [[name, dual] for name, dual in record.duals.items() if dual][: MAX_ROWS - 1]
    sheets: list[tuple[str, list[list[Any]]]] = [
        (
            "Breakdown",
            [["kind", "figure", "mean", "from", "to"], *means]
            if record.parts or record.indicators
            else [],
        ),
        ("Binding constraints", [["constraint", "shadow price"], *duals] if duals else []),
    ]
    return [sheet for sheet in sheets if sheet[1]]


def _write_variable(sheet: Any, record: Record, group: table.ElementValues) -> None:
    indices = table.index_columns(group)
    header = [*indices, table.VALUE, table.NAME]
    sets, labels = table.by_set(record, group, header)
    rows = [
        [*table.padded(element, len(indices)), value, element.name, *more]
        for (element, value), more in zip(group, labels, strict=True)
    ]
    _write_table(sheet, [header + sets, *rows])


def _write_table(sheet: Any, rows: list[list[Any]]) -> None:
    _fill(sheet, rows)
    sheet.freeze_panes = "A2"
    narrowest, widest = COLUMN_WIDTHS
    for column in sheet.columns:
        width = max(len(str(cell.value)) for cell in column) + 2
        sheet.column_dimensions[column[0].column_letter].width = min(max(width, narrowest), widest)


def _fill(sheet: Any, rows: Sequence[Sequence[object]]) -> None:
    from openpyxl.styles import Font

    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values, 1):
            _put(sheet.cell(row, column), value)
    for cell in sheet[1]:
        cell.font = Font(name="Calibri", size=11, bold=True)


def _put(cell: Any, value: Any) -> None:
    if value is None or isinstance(value, bool) or _is_excel_date(value):
        cell.value = value
    elif isinstance(value, numbers.Integral) and abs(int(value)) < MAX_WHOLE:
        cell.value = int(value)
    elif isinstance(value, float) and math.isfinite(value):
        # Given a float, openpyxl writes 16 digits, and it takes 17 to read the same one back.
        cell.value = repr(float(value))
        cell.data_type = "n"
    elif isinstance(value, float) and math.isnan(value):
        cell.value = "unknown"
    else:
        cell.value = to_cell(str(value))
        cell.data_type = "s"
        if like_formula(cell.value):
            cell.quotePrefix = True  # stays text when someone edits the cell, too


def _is_excel_date(value: object) -> bool:
    return (
        isinstance(value, dt.date)
        and value.year >= FIRST_YEAR
        and getattr(value, "tzinfo", None) is None
    )

"""Where in a sheet the headings and the data are, among titles, units and footnotes."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

from pyscpb.core.errors import DataError, warn
from pyscpb.tables.columns import Wanted, is_date, is_quantity
from pyscpb.tables.delimited import is_rule
from pyscpb.tables.names import spelled
from pyscpb.tables.numbers import NO_VALUE, is_number, readings
from pyscpb.tables.sheet import Cell, Sheet, Unreadable, quoted

_SYMBOL = (
    r"(?:[kMGT]?(?:Wh?|VA|J)|[kmM]?[gtlL]|[kcm]?m[23²³]?|ha|s|min|h|d|°[CF]|%|[kM]?[€$£¥]"
    r"|[kM]?(?:EUR|USD|GBP|CHF|JPY|CNY|INR|BRL)|MMBtu|bbl|gal|lbs?|pcs"
    r"|(?i:(?:unit|piece|item|tonne|ton|hour|day|week|month|year)s?|date|percent))"
)
_KNOWN = re.compile(rf"(?:in )?{_SYMBOL}(?:(?: ?/ ?| per ){_SYMBOL}){{0,2}}")
_DATE_FORMAT = re.compile(r"(?i:[dmyh]{2,4}(?:[-./: ][dmyhs]{2,4}){1,5})")
_BRACKETED = re.compile(r"[(\[](.+)[)\]]")
_NO_UNIT = (None, "-")  # as under a ratio
_TOP = 100  # filled rows among which the headings are sought, and by which columns are judged
_NOTE = re.compile(r"#|\*|[^\W\d][^:]*:|[^\W\d]\S* \S+ \S")  # a remark, "Source: ..." or a sentence


def holds_units(sheet: Sheet, row: int, columns: list[int], numeric: list[int]) -> bool:
    """Tell whether the row under the headings holds units, and warn if that is in doubt.

    `columns` are those to be read, and `numeric` all that have numbers further down.
    """
    cells = sheet.rows[row]
    if are_units(cells) and any(sheet.cell(row, column) not in _NO_UNIT for column in numeric):
        return True
    filled = [str(cell) for cell in cells if cell is not None]
    in_brackets = are_units(cells) and all(map(_BRACKETED.fullmatch, filled))
    # Dashes alone are missing values, unless the row also lacks the label that the next one has.
    following = enumerate(sheet.rows[row + 1])
    labels = [column for column, cell in following if cell is not None and column not in numeric]
    dashes = set(filled) == {"-"} and bool(labels)
    if not (in_brackets or dashes or _may_be_units(cells, columns)):
        return False
    warn(
        f"{sheet.where(row)}, which ends in {quoted(filled[-1])}, has no numbers and is left out "
        "as a row of units. If it is a scenario, fill it in. If it is not, write a unit in "
        "brackets for each column."
    )
    return True


def are_units(cells: list[Cell]) -> bool:
    """Whether the row has only common units, and words in brackets."""
    units = [cell for cell in cells if cell not in _NO_UNIT]
    return bool(units) and all(isinstance(unit, str) and _is_unit(unit) for unit in units)


def _may_be_units(cells: list[Cell], columns: list[int]) -> bool:
    """Whether the row has words in the columns, and no date, number or sign of a missing value."""
    if not all(cell is None or _is_word(cell) for cell in cells):
        return False
    words = [str(cells[c]) for c in columns if c < len(cells) and cells[c] not in _NO_UNIT]
    return bool(words) and not any(NO_VALUE.fullmatch(word.strip("()[]")) for word in words)


def _is_unit(text: str) -> bool:
    if (bracketed := _BRACKETED.fullmatch(text)) and _is_word(text):
        return bracketed[1] == "-" or not NO_VALUE.fullmatch(bracketed[1])
    return bool(_KNOWN.fullmatch(text) or _DATE_FORMAT.fullmatch(text))


def _is_word(cell: Cell) -> bool:
    """A digit may be a power, as in `m3/s`. Any other makes a value or a date, as in `EUR 5`."""
    if not isinstance(cell, str) or is_quantity(cell) or is_date(cell):
        return False
    return not re.search(r"(?<![^\W\d])(?<!\^)\d|\d\d", cell)


@dataclass(frozen=True)
class SheetLayout:
    """The positions of the data's rows, and of the wanted columns in their order."""

    rows: list[int]
    columns: list[int]
    head: int | None = None  # the row of headings


def has_headings(sheet: Sheet, wanted: Wanted) -> bool:
    """Tell whether a row near the top of the sheet names every wanted column."""
    return any(wanted.by_name(sheet.rows[row]) for row in top_rows(sheet))


def layout_of(
    sheet: Sheet, wanted: Wanted, header: bool | None, ragged: bool = False
) -> SheetLayout:
    """Find a sheet's rows of data and its wanted columns, among titles, units and footnotes.

    `header` says whether the sheet has headings, and None leaves that to be detected. With
    `ragged`, a row may end before its last values.
    """
    top = top_rows(sheet)
    if not top:
        raise DataError(f"{sheet.where()} is empty. It needs a row for each scenario.")
    head = None if header is False else _named_row(sheet, top, wanted, header)
    if head is None:
        start = _first_data_row(sheet, top)
        above = [row for row in top if row < start and header is not False]
        if len(above) > 1 and _stands_under_headings(sheet, above[-1], above[-2]):
            head = above[-2]
        elif above and _is_header(sheet, above[-1], start, wanted):
            head = above[-1]
            _check_single_header(sheet, head)
        elif header:
            head = start
        elif header is None:
            _check_not_numbered(sheet, [row for row in top if row >= start])
    if head is not None:
        start = head + 1
    rows = _body(sheet, start, head)
    filled = (enumerate(sheet.rows[row]) for row in rows[:_TOP])
    numeric = sorted({c for cells in filled for c, cell in cells if _counts(cell)})
    if head is None:
        columns = wanted.by_position(numeric, sheet.where())
    else:
        columns = wanted.under(sheet.rows[head], numeric, sheet.where(head))
    if head is not None and len(rows) > 1 and holds_units(sheet, rows[0], columns, numeric):
        del rows[0]
    _check_skipped(sheet, [row for row in top if row < (start if head is None else head)], columns)
    _check_gaps(sheet, rows if head is None else [head, *rows])
    if sheet.name is None:
        _check_widths(sheet, rows, rows[0] if head is None else head, [] if ragged else numeric)
    return SheetLayout(rows, columns, head)


def rows_under(sheet: Sheet, head: int) -> list[int]:
    """Return the rows of data below these headings, without footnotes."""
    rows = _body(sheet, head + 1, head)
    if sheet.name is None:
        _check_widths(sheet, rows, head, [])
    return rows


def _counts(cell: Cell) -> bool:
    return isinstance(cell, Unreadable) or is_quantity(cell)


def _filled(cells: list[Cell]) -> int:
    return len(cells) - cells.count(None)


def top_rows(sheet: Sheet) -> list[int]:
    """Return the positions of the first rows that are not empty, where headings are sought."""
    return list(itertools.islice((r for r, cells in enumerate(sheet.rows) if _filled(cells)), _TOP))


def _named_row(sheet: Sheet, top: list[int], wanted: Wanted, header: bool | None) -> int | None:
    """The row that names every wanted column."""
    widest = 0
    for position, row in enumerate(top):
        cells, below = sheet.rows[row], top[position + 1 :]
        if columns := wanted.by_name(cells):
            following = sheet.rows[below[0]] if below else []
            if not all(is_number(cells[column]) for column in columns):
                is_title = _filled(following) > _filled(cells) and not any(map(_counts, following))
                if not is_title and not (_filled(cells) == 1 and wanted.by_name(following)):
                    return row
            elif _filled(cells) > widest:
                if header is None and _resembles_data(sheet, row, below, columns):
                    raise _doubtful_header(sheet, row)
                return row
        widest = max(widest, _filled(cells))
    return None


def _resembles_data(sheet: Sheet, row: int, below: list[int], columns: list[int]) -> bool:
    """Whether a row of whole numbers could as well be a scenario as the headings of the rest."""
    if not below or _has_text_heading(sheet, row, below[0]):
        return not below
    if len(columns) > 2 and columns == sorted(columns):
        return False
    for column in columns:
        label = _value(sheet.cell(row, column))
        values = [_value(sheet.cell(r, column)) for r in below if is_number(sheet.cell(r, column))]
        if len(columns) > 1 and values:
            low, high = min(values), max(values)
            if not (2 * low - high <= label <= 2 * high - low and all(v % 1 == 0 for v in values)):
                return False
    return True


def _has_text_heading(sheet: Sheet, row: int, following: int) -> bool:
    """Whether a word, or nothing, stands above a date or a number."""
    return any(
        not re.search(r"\d", spelled(cell)) and re.search(r"\d", spelled(under))
        for cell, under in zip(sheet.rows[row], sheet.rows[following], strict=False)
    )


def _value(cell: Cell) -> float:
    return next(iter(readings(cell).values()))


def _doubtful_header(sheet: Sheet, row: int) -> DataError:
    return DataError(
        f"{sheet.where(row)} could be headings or a scenario. "
        "Say which with header=True or header=False."
    )


def _check_not_numbered(sheet: Sheet, rows: list[int]) -> None:
    """Refuse a first row such as 0, 1, 2, which may be headings that fit no index."""
    cells = sheet.rows[rows[0]]
    labels = [_value(cell) for cell in cells if is_number(cell)]
    counting = all(b == a + 1 for a, b in itertools.pairwise(labels))
    if len(rows) > 1 and labels and counting and labels[0] % 1 == 0:
        if len(labels) > 1 or labels[0] == 0:
            raise _doubtful_header(sheet, rows[0])
        if _has_text_heading(sheet, rows[0], rows[1]) and None not in cells:
            raise _doubtful_header(sheet, rows[0])


def _first_data_row(sheet: Sheet, top: list[int]) -> int:
    numeric = [row for row in top if any(map(_counts, sheet.rows[row]))]
    if not numeric:
        raise DataError(
            f"{sheet.where()} has no numbers in its first rows, which begin with "
            f"{quoted(next(filter(None, sheet.rows[top[0]]), ''))}. Give each scenario a row."
        )
    first = next((row for row in numeric if any(map(is_number, sheet.rows[row]))), numeric[0])
    # A scenario whose numbers are all missing must not pass for a title or for headings.
    position = top.index(first)
    while position:
        cells = sheet.rows[top[position - 1]]
        narrower = position > 1 and _filled(cells) < _filled(sheet.rows[top[position - 2]])
        dated = is_date(cells[0]) and is_date(sheet.cell(first, 0))
        blank = any(isinstance(c, Unreadable) or NO_VALUE.fullmatch(str(c or "")) for c in cells)
        if not (dated or blank or (narrower and _filled(cells) < _filled(sheet.rows[first]))):
            break
        position -= 1
    return top[position]


def _stands_under_headings(sheet: Sheet, row: int, above: int) -> bool:
    """Whether the row is the units of the one above, and not itself the headings."""
    cells, headings = sheet.rows[row], sheet.rows[above]
    return are_units(cells) and _filled(headings) >= max(_filled(cells), 2)


def _is_header(sheet: Sheet, row: int, start: int, wanted: Wanted) -> bool:
    """Whether the text just above the data is headings, and not a title."""
    cells = sheet.rows[row]
    return (
        _filled(cells) > 1
        or _filled(sheet.rows[start]) == 1
        or any(map(wanted.matcher.knows, cells))
    )


def _check_single_header(sheet: Sheet, head: int) -> None:
    """Warn of a second row of headings, which may be a scenario such as `Monday, closed`."""
    if head and _filled(sheet.rows[head - 1]) >= _filled(sheet.rows[head]) > 1:
        warn(
            f"{sheet.where(head)} has no numbers, and is read as a second row of headings. "
            "If it is a scenario, fill it in; if not, keep only one row of headings."
        )


def _body(sheet: Sheet, start: int, head: int | None) -> list[int]:
    headings = None if head is None else sheet.rows[head]
    rows = [
        row
        for row in range(start, len(sheet.rows))
        if _filled(cells := sheet.rows[row])
        and (cells != headings or all(cell is None or is_number(cell) for cell in cells))
        and not (str(cells[0]).startswith("# ") and _is_note(cells, True))
    ]
    if rows and head is not None and is_rule(sheet, rows[0], head):
        del rows[0]
    # Footnotes follow the last number. After an empty row, they may be any words.
    end = len(rows)
    while end and _is_note(sheet.rows[rows[end - 1]], True):
        end -= 1
    for position in range(end, len(rows)):
        apart = position > 0 and rows[position] > rows[position - 1] + 1
        if _is_note(sheet.rows[rows[position]], apart):
            del rows[position:]
            break
    if not rows:
        raise DataError(f"{sheet.where()} has no rows of numbers. It needs one for each scenario.")
    return rows


def _is_note(cells: list[Cell], apart: bool) -> bool:
    texts = [cell for cell in cells if cell is not None]
    if not all(
        isinstance(t, str) and not is_quantity(t) and not NO_VALUE.fullmatch(t) for t in texts
    ):
        return False
    first = str(texts[0])
    return bool(_NOTE.match(first)) or (apart and len(texts) == 1 and not first[0].isdigit())


def _check_skipped(sheet: Sheet, rows: list[int], columns: list[int]) -> None:
    for row in rows:
        if all(is_number(sheet.cell(row, column)) for column in columns):
            warn(f"{sheet.where(row)} holds numbers, and is left out as it is above the headings.")
            return


def _check_gaps(sheet: Sheet, rows: list[int]) -> None:
    """Warn of an empty row in a single column, where it may be a missing value."""
    gaps = [row + 1 for row in rows[:-1] if not _filled(sheet.rows[row + 1])]
    if 0 < len(gaps) < len(rows) - 1 and all(_filled(sheet.rows[row]) == 1 for row in rows):
        warn(f"{sheet.where(gaps[0])} is empty and is left out. If a value is missing, fill it in.")


def _check_widths(sheet: Sheet, rows: list[int], model: int, numeric: list[int]) -> None:
    """Refuse a text row with a delimiter too many or too few, which would shift its numbers."""
    expected = sheet.rows[model]
    width = max(column for column, cell in enumerate(expected) if cell is not None) + 1
    if model == rows[0]:
        width = len(expected)
    shortest = max(len(expected), min(len(sheet.rows[row]) for row in rows))
    regular = [row for row in rows[:_TOP] if len(sheet.rows[row]) <= shortest]
    ends_in_text = not all(is_number(sheet.cell(row, width - 1)) for row in regular)
    for row in rows:
        cells = sheet.rows[row]
        spilled = any(map(is_number, cells[width:]))
        shifted = len(cells) > shortest and ends_in_text and is_number(cells[width - 1])
        if spilled or shifted or (sheet.delimiter in (",", " ") and _filled(cells[width:])):
            raise DataError(
                f"{sheet.where(row)} has {len(cells):,} cells, and row {model + 1} has {width:,}. "
                f"Give every column a heading, and put quotes around a cell that contains "
                f"{sheet.delimiter!r}, such as a number with a decimal comma."
            )
        if numeric and len(cells) <= numeric[-1] and any(map(is_number, cells)) and row != rows[-1]:
            raise DataError(
                f"{sheet.where(row, len(cells))}: a value is missing, since the row has only "
                f"{len(cells):,} cells. Fill it in, or delete the row."
            )

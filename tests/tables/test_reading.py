import datetime
import zipfile

import openpyxl
import pytest

from pyscpb.core.errors import DataError, LimitError
from pyscpb.tables import sheet as limits
from pyscpb.tables.reading import read_sheets
from tests.tables.building import SHEET, packed, parts_of, read_cells, saved, with_rows, workbook


def test_text_keeps_its_rows_in_place(tmp_path):
    path = saved(tmp_path, 'Plan\n\nname; value\n"x[a;b]";1,5\n"two\nlines";\n')
    assert read_cells(path) == [
        ["Plan"],
        [],
        ["name", "value"],
        ["x[a;b]", "1,5"],
        ["two\nlines", None],
    ]


def test_a_workbook_gives_typed_cells(tmp_path):
    day = datetime.datetime(2024, 2, 29, 12)
    content = workbook(A=[[], [" é ", None, 1.5, True, day]], B=[[1]])
    first, second = read_sheets(saved(tmp_path, content))
    assert first.rows == [[], ["é", None, 1.5, True, day]]
    assert second.where(0, 27).endswith("history.xlsx, sheet 'B', row 1, column AB")


def test_shared_strings_and_calculated_formulas(tmp_path):
    row = '<row><c t="s"><v>1</v></c><c><f>1-1</f><v>0</v></c><c><f>1+1</f><v>2</v></c></row>'
    sound = '<rPh sb="0" eb="1"><t>x</t></rPh>'
    strings = f"<si><t/></si><si><r><t>no</t></r><r><t>rth</t></r>{sound}</si>"
    assert read_cells(saved(tmp_path, with_rows(row, strings))) == [["north", 0, 2]]


def test_a_sheet_that_understates_its_range(tmp_path):
    parts = parts_of(workbook(Data=[[1, 2], [3, 4]]))
    assert b'ref="A1:B2"' in parts[SHEET]
    parts[SHEET] = parts[SHEET].replace(b'ref="A1:B2"', b'ref="A1"')
    assert read_cells(saved(tmp_path, packed(parts))) == [[1, 2], [3, 4]]


def test_times_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([0, 0.25 - 3e-8, 1, 1])
    for cell, form in zip(book.active[1], ["h:mm", "h:mm AM/PM", "h:mm", "[h]:mm"], strict=True):
        cell.number_format = form
    book.save(tmp_path / "times.xlsx")
    assert read_cells(tmp_path / "times.xlsx") == [["00:00", "06:00", "24:00", "24:00"]]


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        *((heading, "utf-8") for heading in ("°C;δ", "VENDÚ;Öl;Århus", "Malmö;Юг")),
        *((heading, "cp1252") for heading in ("°C;Öl", "Århus;€/MWh")),
        *(("Łódź;東京", name) for name in ("utf-16", "utf-16-le", "utf-16-be")),
    ],
)
def test_short_texts_are_not_garbled(tmp_path, heading, encoding):
    path = saved(tmp_path, f"{heading}\n790;3\n".encode(encoding))
    assert read_cells(path)[0] == heading.split(";")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1", "old xls format"),
        (b"\x89PNG\r\n\0\0\0\rIHDR and so on", "neither text nor a workbook"),
        (b"north,south\n1,2\0\n3,4\n5,60\n", "neither text nor a workbook"),
        (b"PK\x03\x04 cut short", "damaged"),
        (packed({"content.xml": b""}), "not an xlsx workbook"),
        (b'a,b,note\n1,2,"open\n3,4,x\n5,6,y\n', "row 2: a quotation mark"),
        (b'a,b,note\n1,2,"\n3,4,"\n5,6,y\n', "row 2: a quotation mark"),
        (with_rows("<a>" * 100), "damaged"),
        (
            packed(parts_of(with_rows("")) | {SHEET: b'<!DOCTYPE a [<!ENTITY b "c">]><a/>'}),
            "entities",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read_cells(saved(tmp_path, content))


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: No such file"):
        read_cells(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="not a file"):
        read_cells(tmp_path)


def test_a_file_past_the_size_limit(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(LimitError, match="100,000,000 bytes"):
        read_cells(path)


def test_a_workbook_that_unpacks_past_the_limit(tmp_path):
    path = saved(tmp_path, workbook(Data=[[1]]))
    options = {"compression": zipfile.ZIP_DEFLATED, "compresslevel": 1}
    with zipfile.ZipFile(path, "a", **options) as archive, archive.open("xl/big.xml", "w") as part:
        for _ in range(limits.MOST_UNPACKED_BYTES // 10**6 + 1):
            part.write(bytes(10**6))
    with pytest.raises(LimitError, match="when unpacked"):
        read_cells(path)


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (lambda: "1\n" * (limits.MOST_ROWS + 1), "rows"),
        (lambda: ("1," * 999 + "1\n") * (limits.MOST_CELLS // 1000 + 1), "cells"),
        (lambda: "1," * limits.MOST_COLUMNS + "1", "columns"),
        (lambda: with_rows('<row r="99999999999"><c><v>1</v></c></row>'), "rows"),
        (lambda: with_rows('<row><c r="XFD1"><v>1</v></c></row>' * 400), "cells"),
    ],
)
def test_a_table_past_a_limit(tmp_path, content, what):
    with pytest.raises(LimitError, match=f"{what}, which is the limit"):
        read_cells(saved(tmp_path, content()))

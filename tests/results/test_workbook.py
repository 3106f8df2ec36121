import datetime as dt
import re

import openpyxl
import pandas as pd
import pytest

from pyscpb.core.errors import LimitError
from pyscpb.core.stage.labels import Element
from pyscpb.results import workbook
from tests.results.builders import awkward, result, with_elements


@pytest.fixture
def opened(tmp_path):
    def save_and_open(saved):
        saved.save(tmp_path / "plan.xlsx")
        return openpyxl.load_workbook(tmp_path / "plan.xlsx")

    return save_and_open


def test_a_summary_and_a_sheet_for_each_variable(opened):
    book = opened(result())
    assert book.sheetnames == ["Summary", "reserve", "build"]
    assert list(book["reserve"].values) == [("value", "name"), (55, "reserve")]
    assert list(book["build"].values)[:2] == [
        ("index_1", "index_2", "value", "name"),
        ("gas", 2030, 420, "build[gas,2030]"),
    ]
    summary = dict(book["Summary"].values)
    assert next(iter(summary)).startswith("Expected cost 254,312 ± 9, within 0.1%")
    assert (summary["Expected cost"], summary["Gap"]) == (254_312, 0.001)


def test_indices_keep_their_type_where_excel_has_it(opened):
    cells = {
        1: 1,
        "1": "1",
        0.1 + 0.2: 0.1 + 0.2,
        False: False,
        10**18 + 1: "1000000000000000001",
        dt.date(2030, 1, 31): dt.datetime(2030, 1, 31),
        pd.Timestamp("2030-01-31 06:00"): dt.datetime(2030, 1, 31, 6),
        dt.date(1850, 1, 1): "1850-01-01",
        dt.datetime(2030, 1, 31, tzinfo=dt.UTC): "2030-01-31 00:00:00+00:00",
        (1, 2): "(1, 2)",
    }
    book = opened(with_elements([Element(f"x[{index!r}]", "x", (index,)) for index in cells]))
    assert [cell.value for cell in book["x"]["A"][1:]] == list(cells.values())


def test_no_cell_is_a_formula_or_an_error(opened):
    cells = [cell for sheet in opened(awkward()) for row in sheet.rows for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert {"=1+1", "#N/A", "007", "Zürich"} <= {cell.value for cell in cells}


def test_sheet_names_are_legal_and_unique(opened):
    names = ["summary", "History", "x", "X", "a[1].b", "a/1/.b", "'q'", " ", "😀" * 31]
    names += ["long" * 10 + end for end in "abc"]
    titles = opened(with_elements([Element(f"{name}[1]", name, (1,)) for name in names])).sheetnames
    assert len({title.lower() for title in titles} - {"history"}) == len(names) + 1
    for title in titles:
        assert 0 < len(title.encode("utf-16-le")) <= 62
        assert not re.search(r"[\[\]:*?/\\]|^'|'$", title)


def test_many_scalars_share_a_sheet(opened):
    book = opened(with_elements([Element(f"X{k}", f"X{k}") for k in range(121)]))
    assert book.sheetnames == ["Summary", "Variables"]
    assert book["Variables"].max_row == 122


def test_a_variable_too_long_for_a_sheet_is_refused(opened, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_ROWS", 4)
    with pytest.raises(LimitError, match=r"build has 4 values.*\.csv"):
        opened(result())

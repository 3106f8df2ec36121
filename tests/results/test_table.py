import csv

from hypothesis import example, given
from hypothesis import strategies as st

from pyscpb.core.stage.labels import Element
from pyscpb.results.escaping import from_cell, to_cell, to_field
from tests.results.builders import awkward, result, unusual, with_elements


def csv_rows(saved, folder):
    saved.save(folder / "plan.csv")
    with (folder / "plan.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_csv_has_a_row_for_each_value(tmp_path):
    rows = csv_rows(result(), tmp_path)
    assert rows[0] == ["name", "value", "variable", "index_1", "index_2"]
    assert rows[1] == ["build[gas,2030]", "420.0", "build", "gas", "2030"]
    assert {row[0]: float(row[1]) for row in rows[1:]} == result().decision
    assert (tmp_path / "plan.csv").read_bytes().isascii()


def test_no_csv_field_is_a_formula(tmp_path):
    fields = {field for row in csv_rows(awkward(), tmp_path) for field in row}
    assert {"'=1+1", "a,b", 'say "so"', "Zürich"} <= fields
    assert not [field for field in fields if field.lstrip().startswith(("=", "+", "-", "@"))]
    assert (tmp_path / "plan.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@given(st.text() | st.lists(st.sampled_from([*"'=-\\u_x \n\x00", "0041", "005c"])).map("".join))
@example("\\\\u0041\\\n")
def test_escaping_can_be_undone(text):
    for cell in (to_cell(text), to_field(text)):
        assert from_cell(cell.strip()) == text


def test_frame_keeps_names_and_typed_indices():
    elements = [Element("x[1]", "x", (1,)), Element("x['1']", "x", ("1",)), Element("=y", "=y")]
    assert with_elements(elements).to_frame().to_dict("list") == {
        "name": ["x[1]", "x['1']", "=y"],
        "value": [1 / 7, 2 / 7, 3 / 7],
        "variable": ["x", "x", "=y"],
        "index_1": [1, "1", None],
    }
    assert type(result().to_frame()["index_2"][0]) is int
    assert list(unusual()["bare"].to_frame()) == ["name", "value", "variable"]

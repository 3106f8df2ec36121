import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyscpb.core.errors import DataError
from pyscpb.core.stage.labels import Element
from pyscpb.results.plans import load_plan
from tests.results.builders import awkward, result, with_elements

SUFFIXES = [".json", ".csv", ".xlsx"]
PLAN = {"order": 107.897, "x[Zürich,1]": -2.0}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "saved",
    [
        result(),
        awkward(),
        result(decision={"a": 1.234, "b": 0.1 + 0.2, "c": 1e-300, "d": -1.5e22, "decision": 0.0}),
        with_elements([Element("x", "x", ("1;" + "2" * 40 + ";3",))]),
    ],
    ids=["usual", "awkward", "digits", "semicolons"],
)
def test_a_saved_plan_loads_back_exactly(saved, suffix, tmp_path):
    saved.save(tmp_path / f"plan{suffix}")
    assert load_plan(tmp_path / f"plan{suffix}") == saved.decision


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=40)
@given(
    plan=st.dictionaries(
        st.text(min_size=1),
        st.floats(allow_nan=False, allow_infinity=False),
        min_size=1,
        max_size=4,
    )
)
def test_any_names_and_values_load_back(plan, suffix, tmp_path):
    result(decision=plan).save(tmp_path / f"plan{suffix}")
    assert load_plan(tmp_path / f"plan{suffix}") == plan


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("plan.json", '{"order": 107.897, "x[Zürich,1]": -2}', "utf-8-sig"),
        ("plan.json", '{"decision": {"order": 107.897, "x[Zürich,1]": -2}, "gap": null}', "utf-8"),
        ("plan.csv", 'variable,value\norder,107.897\n"x[Zürich,1]",-2\n', "utf-8"),
        (
            "plan.CSV",
            "name;value;variable\r\norder;107,897;order\r\nx[Zürich,1];-2;x\r\n",
            "cp1252",
        ),
        ("plan.csv", "My plan;\n;\n Value ;NAME\n107,897;order\n;\n-2,0;x[Zürich,1]", "utf-8-sig"),
        ("plan.csv", "name\tvalue\norder\t107.8970\nx[Zürich,1]\t-2\n", "utf-16"),
    ],
)
def test_plans_as_people_write_them(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert load_plan(tmp_path / name) == PLAN


def test_an_edited_workbook(tmp_path):
    path = tmp_path / "plan.xlsx"
    result(decision=PLAN).save(path)
    book = openpyxl.load_workbook(path)
    book["order"]["A2"] = 110
    book["order"].insert_rows(1, 2)
    book.create_sheet("My notes").append(["ask about", 3])
    book.save(path)
    assert load_plan(path) == {**PLAN, "order": 110}

    book["order"]["A4"] = "=100+10"
    book.save(path)
    with pytest.raises(DataError, match=r"sheet 'order', row 4, column A.*formula"):
        load_plan(path)

    book["order"]["A4"] = 110
    book.copy_worksheet(book["order"])
    book.save(path)
    with pytest.raises(DataError, match=r"'order Copy', row 4: 'order' appears twice"):
        load_plan(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("plan.json", '{"x": 1, "x": 2}', "'x' appears twice"),
        ("plan.json", '{"x": null}', "'x' is missing"),
        ("plan.json", '{"x": NaN}', "not a finite number"),
        ("plan.json", '{"x": true}', "not a finite number"),
        ("plan.json", '{"x": "1"}', "not a finite number"),
        ("plan.json", '{"format_version": 4, "decision": {"x": 1}}', "Upgrade"),
        ("plan.json", "{}", "no values"),
        ("plan.csv", "name,value\nx,1\nx,1\n", "row 3: 'x' appears twice.*row 2"),
        ("plan.csv", "name,value\nx,1\ny,\n", "row 3, column B.*missing"),
        ("plan.csv", "name,value\nx,1\n,2\n", "row 3, column A.*name is missing"),
        ("plan.csv", "name,value\nx,1\ny,many\n", "row 3, column B.*'many'"),
        ("plan.csv", "name,value\nx,1\ny,107,9\n", "row 3.*comma"),
        ("plan.csv", "name,value,value\nx,1,2\n", "two columns"),
        ("plan.csv", "name,value\n", "no values"),
        ("plan.csv", "x,1\n", "no header"),
        ("plan.html", "", r"give a \.json"),
    ],
)
def test_a_faulty_plan_is_refused_with_its_place(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(DataError, match=f"{name}.*{message}"):
        load_plan(tmp_path / name)

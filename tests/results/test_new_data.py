"""Every form of a result leads with its figure for new data, and its file keeps it."""

import dataclasses
import json
from pathlib import Path

import openpyxl
import pytest

from pyscpb import DataError, Estimate, Result, load_result
from pyscpb.results.record import ConstraintLevel

VERSION_3 = Path(__file__).with_name("version_3.json")
LEVEL = ConstraintLevel(
    Estimate(0.95, 0.95, 0.95),
    0.95,
    None,
    "chance",
    ">=",
    None,
    Estimate(0.9, 0.8, 0.97, samples=40),
)
RESULT = Result(
    {"bid": 40.0},
    Estimate(72_000.0, 72_000.0, 72_000.0),
    gap=0.0,
    absolute_gap=0.0,
    status="optimal",
    samples=40,
    sense="maximize",
    details={"sample": {"rows": [40], "folds": 10}},
    constraints={"firm": LEVEL},
    out_of_sample=Estimate(68_000.0, 60_000.0, 76_000.0, samples=40),
)


def test_the_text():
    first, second, ending, _, constraint = str(RESULT).splitlines()
    assert first == "On new data: expected profit 68,000 ± 8,000 with 95% confidence."
    assert second == "On the 40 rows of the history: expected profit 72,000, their optimum"
    assert ending.startswith("Solved on the history")
    assert "0.900 (from 0.800 to 0.970) on new data and 0.95 on the history" in constraint


def test_the_page_and_the_workbook(tmp_path):
    for name in ("plan.html", "plan.xlsx"):
        RESULT.save(tmp_path / name)
    page = (tmp_path / "plan.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert "<h1>On new data" in page and page.index("68,000") < page.index("72,000")
    assert "exact" not in page.lower()
    rows = {row[0]: row[1:] for row in openpyxl.load_workbook(tmp_path / "plan.xlsx").active.values}
    assert rows["Expected profit on new data"][0] == 68_000 and rows["firm"][-3:] == (
        0.9,
        0.8,
        0.97,
    )


def test_version_3_always_loads():
    assert load_result(VERSION_3) == RESULT


def test_version_2_has_no_figure_for_new_data():
    loaded = load_result(VERSION_3.with_name("version_2.json"))
    assert loaded.out_of_sample is None and loaded.constraints["limit"].out_of_sample is None


def test_a_figure_that_is_missing_from_version_3_is_damage(tmp_path):
    data = json.loads(VERSION_3.read_text())
    del data["constraints"]["firm"]["out_of_sample"]
    (tmp_path / "plan.json").write_text(json.dumps(data))
    with pytest.raises(DataError, match=r"constraints\.firm\.out_of_sample is missing"):
        load_result(tmp_path / "plan.json")


@pytest.mark.parametrize("sample", [None, 3, {}, {"rows": "many"}, {"rows": [None]}])
def test_details_of_any_form_print(sample):
    details = {"sample": sample, "regularize": sample}
    assert "68,000" in str(dataclasses.replace(RESULT, details=details))

"""A file as people save it gives the clean file's scenarios, or a message that names the cause."""

import datetime
import subprocess
import sys

import pytest

from pyscpb.core.errors import DataError
from tests.tables.building import elements, saved, scenarios, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAIR, ONE = elements("Zürich", "New York"), elements()
CLEAN = "Zürich,New York\n1200.5,80\n990,7.25\n"
ROWS = {(1200.5, 80): 0.5, (990, 7.25): 0.5}
DAY = datetime.date(2024, 1, 5)
HEAD, BODY = ["day", "Zürich", "New York"], [[DAY, 1200.5, 80], [DAY, 990, 7.25]]
DATED = "day,Zürich,New York\n2024-01-05,1200.5,80\n2024-01-06,990,7.25\n"
FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ";\t|"},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", ",\n"]},
    "decimal commas": "Zürich;New York\n1.200,5;80\n990;7,25\n",
    "quoted decimal commas": 'Zürich,New York\n"1200,5",80\n990,"7,25"\n',
    "thousands": 'Zürich,New York\n"1,200.5",80\n990,7.25\n',
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Sales, 2024\nby city\n\n" + CLEAN,
    "empty rows": "\n,\nZürich,New York\n\n1200.5,80\n,\n990,7.25\n\n",
    "case, spaces and order": " new_york , ZÜRICH \n80, 1200.5\n7.25, 990\n",
    "full names": "price[Zürich],demand[Zürich],demand[New York]\n1,1200.5,80\n2,990,7.25\n",
    "units": CLEAN.replace("York", "York (MW)"),
    "row of units": CLEAN.replace("York\n", "York\n(MW),(MW)\n"),
    "no headings": "1200.5,80\n990,7.25\n",
    "no headings, with dates": "Sales\n" + DATED.partition("\n")[2],
    "aligned by spaces": "  1200.5    80\n   990   7.25\n",
    "repeated headings": CLEAN.replace("990", "Zürich,New York\n990"),
    "total": DATED + "Total,2190.5,87.25\n",
    "subtotals": DATED.replace("80\n", "80\nJan total,1200.5,80\n") + "Grand total,2190.5,87.25",
    "footnote": DATED + "\nSource: our books, unaudited\n",
    "workbook": workbook(Data=[["Sales"], [], HEAD, *BODY]),
    "second sheet": workbook(Notes=[["About", 2024]], Data=[HEAD, *BODY]),
    "total as a formula": workbook(Data=[HEAD, *BODY, ["Total", "=SUM(B2:B3)", "=SUM(C2:C3)"]]),
    "numbers as text": workbook(Data=[HEAD, [DAY, "1200,5", 80], [DAY, 990, 7.25]]),
}
FAULTS = [
    (CLEAN.replace("7.25", ""), r"history\.csv, row 3, column B: the value is missing"),
    (CLEAN.replace("990,7.25", "n/a,n/a"), "row 3, column A: 'n/a'"),
    (DATED + "2024-01-07\n", "row 4, column B: the value is missing"),
    ("Zürich;New York\n1,234;5\n", "row 2, column A: '1,234' may mean 1234 or 1.234"),
    (CLEAN.replace("1200.5", "1,200.5"), "row 2 has 3 cells"),
    ("Zürich,New York,note\n1,200.5,80,\n990,7.25,\n", "row 2 has 4 cells"),
    ("Zürich,New York,heat\n80,20\n990,7.25,21\n", "row 2, column C: a value is missing"),
    (CLEAN.replace("New York", "Newark"), r"no column is named for demand\[New York\].*'Newark'"),
    ("Zürich,New York,zürich\n1,2,3\n", "'Zürich' and 'zürich' both fit"),
    ("1,5,3\n4,7,6\n", "3 unnamed columns"),
    ("0,1\n1200.5,80\n990,7.25\n", "row 1 could be headings or a scenario"),
    (CLEAN + "5,1\n6,2\n2201.5,90.25\n", "row 6 is the sum of the rows above"),
    ("", "is empty"),
    ("Zürich,New York\n", "no rows of numbers"),
    (workbook(Data=[HEAD, [DAY, "=1+1", 2]]), "'Data', row 2, column B: .* never calculated"),
    (workbook(Data=[HEAD, [DAY, 1, "#N/A"]]), "column C: the cell holds the error #N/A"),
    (workbook(Data=[HEAD, [DAY, DAY, 2]]), "column B: '2024-01-05.* is not a finite number"),
    (workbook(A=[HEAD, *BODY], B=[HEAD, *BODY]), "sheets 'A', 'B'"),
]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(tmp_path, form):
    assert scenarios(saved(tmp_path, FORMS[form]), PAIR) == ROWS


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_each_fault_is_named(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        scenarios(saved(tmp_path, content), PAIR)


@pytest.mark.parametrize(
    "content",
    [
        "demand\n1200,5\n7\n",
        "Demand, MW\n1200,5\n7,0\n",
        "Demand\n\nweek,demand\n1,1200.5\n2,7\n",
        "Demand\ndemand\n1200.5\n7\n",
        "daily sales\n1 200.5\n7\n",
        "sales\n1,200.5\n7\n",
        "day,sales\n5 Jan 2024,1200.5\n6 Jan 2024,7\n",
        "1200.5\n7",
    ],
)
def test_a_single_value(tmp_path, content):
    assert scenarios(saved(tmp_path, content), ONE) == {(1200.5,): 0.5, (7,): 0.5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("week,sales\n1,5\n2,7\n", "no column is named for demand"),
        ("week,sales\n1,EUR 5\n2,EUR 7\n", "no column is named for demand"),
        ("day,sales\nMon,\nTue,7\n", "row 2, column B: the value is missing"),
        ("n/a\n5\n7\n", "row 1, column A"),
        ("demand\n5\n7\n#N/A\n", "row 4, column A"),
        ("demand\n1,234\n987\n", "may mean"),
    ],
)
def test_faults_in_a_single_value(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        scenarios(saved(tmp_path, content), ONE)


@pytest.mark.parametrize(
    ("content", "message", "count"),
    [
        (DATED + "Average,1095.25,43.625\n", "row 4: the row 'Average' is left out", 2),
        (DATED + "2024-01-07,1,1\n,2191.5,88.25\n", "row 5 is the sum .* left out", 3),
        ("outage,Zürich,New York\nnone,9,9\ntotal,1,2\n", "'total' is read as a scenario", 2),
        ("Zürich,New York,Probability\n1,2,0.1\n3,5,0.9\n", "pass weights='Probability'", 2),
    ],
)
def test_a_doubtful_choice_is_announced(tmp_path, content, message, count):
    with pytest.warns(UserWarning, match=message):
        assert len(scenarios(saved(tmp_path, content), PAIR)) == count


def test_a_gap_in_a_single_column_is_announced(tmp_path):
    with pytest.warns(UserWarning, match="row 3 is empty"):
        scenarios(saved(tmp_path, "demand\n5\n\n7\n8\n"), ONE)
    with pytest.warns(UserWarning, match="row 2 is empty"):
        scenarios(saved(tmp_path, 'demand\n""\n7\n8\n'), ONE)


def test_a_scenario_may_be_called_average(tmp_path):
    content = "harvest,demand\nbelow,2\naverage,2.5\nabove,3\n"
    assert set(scenarios(saved(tmp_path, content), ONE)) == {(2,), (2.5,), (3,)}


def test_indices_that_are_numbers_tuples_or_dates(tmp_path):
    def read(content, *indices):
        return list(scenarios(saved(tmp_path, content), elements(*indices)))

    assert read("day,2,1\n2024-01-05,5,6\n", 1, 2) == [(6, 5)]
    assert read("2,1\n50,60\n", 1, 2) == [(60, 50)]
    assert read("11_2;(1, 12);a b\n5;6;7\n", (1, 12), (11, 2), ("a", "b")) == [(6, 5, 7)]
    assert read("A,a\n5,6\n", "a", "A") == [(6, 5)]
    other = datetime.date(2024, 1, 6)
    assert read(workbook(Data=[[other, DAY], [5, 6]]), DAY, other) == [(6, 5)]


def test_each_ambiguity_has_its_cure(tmp_path):
    def read(content, targets=ONE, **options):
        return set(scenarios(saved(tmp_path, content), targets, **options))

    counts = "1,2\n2,1\n3,3\n"
    with pytest.raises(DataError, match="header=True"):
        read(counts, elements(1, 2))
    assert read(counts, elements(1, 2), header=True) == {(2, 1), (3, 3)}
    assert read(counts, elements(1, 2), header=False) == {(1, 2), (2, 1), (3, 3)}
    assert read("0\n5\n7\n", header=True) == {(5,), (7,)}
    assert read("demand\n1,234\n", decimal=".") == {(1234,)}
    assert read("1,5\n2,5\n", delimiter=";") == {(1.5,), (2.5,)}
    assert read("week,sales\n1,5\n", columns="sales") == {(5,)}
    assert read("z,ny\n1,5\n", PAIR, columns={"New York": "NY", "Zürich": "z"}) == {(1, 5)}
    assert read(workbook(A=[["demand"], [1]], B=[["demand"], [2]]), sheet="b") == {(2,)}
    assert read("Юг,б\n1,5".encode("cp1251"), elements("б", "Юг"), encoding="cp1251") == {(5, 1)}


def test_the_readers_libraries_are_imported_when_needed():
    script = (
        "import sys, pyscpb; pyscpb.Empirical([1, 2])\n"
        "assert not {'openpyxl', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)

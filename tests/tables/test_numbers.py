import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyscpb.core.errors import DataError
from pyscpb.tables.numbers import parse_numbers


def parsed(*cells, **options):
    return parse_numbers(cells, lambda position: f"cell {position}", **options).tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "12": 12,
        "-1.5": -1.5,
        "+.5": 0.5,
        "5.": 5,
        "1,5": 1.5,
        "0,125": 0.125,
        "1e3": 1000,
        "1,234.5": 1234.5,
        "1.234,5": 1234.5,
        "1 234,5": 1234.5,
        "1\u202f234": 1234,
        "1'234.5": 1234.5,
        "1,234,567": 1234567,
        "1.234.567": 1234567,
        "12,34,567": 1234567,
        "1234,567": 1234.567,
        "1,5E+03": 1500,
        "1.234e2": 123.4,
        "−3": -3,
        "3-": -3,
        "(3.5)": -3.5,
        "$1,200.50": 1200.5,
        "-$3": -3,
        "3,5 €": 3.5,
        "7%": 0.07,
        "'12": 12,
        '="12"': 12,
        "１２．５": 12.5,
    }.items(),
)
def test_numbers_as_people_write_them(text, value):
    assert parsed(text) == [value]


@pytest.mark.parametrize(
    "cell",
    [
        *["nan", "inf", "1e999", "1_000", "1,2,3", "1.2.2024", "12 34", "--1", "(-1)", "5k", "."],
        10**400,
    ],
)
def test_what_is_not_a_number_is_refused(cell):
    with pytest.raises(DataError, match=r"cell 1: .* is not a finite number"):
        parsed("1", cell)


@pytest.mark.parametrize("text", ["1,234", "1.234"])
def test_three_digits_after_a_mark_are_ambiguous(text):
    with pytest.raises(DataError, match=r"cell 1: .* may mean .*decimal="):
        parsed("7", text)


def test_other_cells_or_the_caller_settle_the_mark():
    assert parsed("1,234", "2,5") == [1.234, 2.5]
    assert parsed("1,234", "2.5") == [1234, 2.5]
    assert parsed("1.234", decimal=",") == [1234]
    assert parsed("1.234", usual=".") == [1.234]
    with pytest.raises(DataError, match="may mean"):
        parsed("1,234", usual=".")


def test_two_marks_or_two_units_are_refused():
    with pytest.raises(
        DataError, match=r"cell 1: '2,5' needs a decimal comma, but '1.5' at cell 0"
    ):
        parsed("1.5", "2,5")
    with pytest.raises(DataError, match="decimal=','"):
        parsed("1.5", decimal=",")
    for cells in [("5%", "6"), ("4", "$5", "€6")]:
        with pytest.raises(DataError, match="one unit"):
            parsed(*cells, columns=1)


@given(st.integers(-(10**13), 10**13), st.sampled_from([",.", ".,", " ,", "'.", " ."]))
def test_formatted_amounts_read_back(cents, marks):
    assert parsed(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))) == [cents / 100]

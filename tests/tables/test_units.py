"""A row of units is left out, and a scenario with no values never is in silence."""

import pytest

from pyscpb.core.errors import DataError
from tests.tables.building import elements, saved, scenarios, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAIR, ROWS = elements("north", "south"), {(12.5, 8): 0.5, (9, 7): 0.5}


def table(units):
    return f"day,north,south\n{units}\n2024-01-05,12.5,8\n2024-01-06,9,7\n"


@pytest.mark.parametrize(
    "units",
    [
        *(",MW,MW", "yyyy-mm-dd,kg,t", "Unit,EUR/MWh,%", ",m3/s,m³/s", "-,in kWh,-", ",units,"),
        *(",(MW),(MW)", ",[crates],[m3/s]", ",[-],[-]", "date,tonnes per day,$"),
    ],
)
def test_units_are_left_out(tmp_path, units):
    assert scenarios(saved(tmp_path, table(units)), PAIR) == ROWS
    rows = [line.split(",") for line in table(units).splitlines()]
    assert scenarios(saved(tmp_path, workbook(Data=rows)), PAIR) == ROWS


@pytest.mark.parametrize("content", ["demand\nMW\n5\n7", "day,sales\n,MW\nMon,5\nTue,7"])
def test_the_unit_of_a_single_value(tmp_path, content):
    assert scenarios(saved(tmp_path, content), elements()) == {(5,): 0.5, (7,): 0.5}


@pytest.mark.parametrize("row", [",crates,crates", "Monday,closed,closed", "(first),,", ",-,-"])
def test_other_words_are_left_out_with_a_warning(tmp_path, row):
    with pytest.warns(UserWarning, match="row 2, .* left out as a row of units"):
        assert scenarios(saved(tmp_path, table(row)), PAIR) == ROWS


@pytest.mark.parametrize(
    "row",
    [
        *("2024-01-04,MW,MW", "5 Jan,closed,closed", ",n/a,n/a", ",(n/a),(n/a)", "Mon,-,-", "L,,"),
        *(",MW,5", ",12 kg,8 kg", ",(12 kg),(8 kg)", ",EUR 5,EUR 7"),
    ],
)
def test_a_scenario_is_not_taken_for_units(tmp_path, row):
    with pytest.raises(DataError, match="row 2, column B"):
        scenarios(saved(tmp_path, table(row)), PAIR)


def test_an_error_shows_the_headings_and_not_the_units(tmp_path):
    with pytest.raises(DataError, match=r"row 1: .*The headings are 'day', 'north', 'south'"):
        scenarios(saved(tmp_path, table(",MW,MW")), elements("east", "west"))


def test_dashes_in_a_table_without_labels_are_missing_values(tmp_path):
    with pytest.raises(DataError, match="row 2, column A"):
        scenarios(saved(tmp_path, "north,south\n-,-\n1,2\n"), PAIR)


def test_a_row_of_words_does_not_pass_for_the_headings_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="row 2 has no numbers"):
        scenarios(saved(tmp_path, "day,sales\nMon,closed\nTue,5\nWed,7\n"), elements())

import numpy as np
import pandas as pd
import pytest

from pyscpb.core.errors import DataError
from tests.tables.building import elements, scenarios

PAIR = elements("north", "south")
FRAME = pd.DataFrame(
    {"day": pd.date_range("2024-01-05", periods=2), "South": [2, 4], "north": [1, 3]}
)


@pytest.mark.parametrize(
    "data",
    [
        [[1, 2], [3, 4]],
        np.array([[1, 2], [3, 4]]),
        {"south": [2, 4], "demand[north]": ["1", "3"]},
        [{"south": 2, "north": 1}, {"north": 3, "south": 4}],
        np.array([(2, 1), (4, 3)], dtype=[("south", int), ("north", float)]),
        FRAME,
        FRAME.convert_dtypes(),
        pd.DataFrame([[1, 2], [3, 4]]),
    ],
)
def test_rows_stay_whole_and_columns_go_by_name(data):
    assert scenarios(data, PAIR) == {(1, 2): 0.5, (3, 4): 0.5}


@pytest.mark.parametrize("data", [[5, 7, 5, 5], pd.Series([5, 7, 5, 5], name="sales")])
def test_equal_rows_are_one_scenario(data):
    assert scenarios(data, elements()) == {(5,): 0.75, (7,): 0.25}


def test_tuple_indices_match_a_multi_index():
    frame = pd.DataFrame([[1, 2]], columns=pd.MultiIndex.from_tuples([("b", 1), ("a", 2)]))
    assert scenarios(frame, elements(("a", 2), ("b", 1))) == {(2, 1): 1}


def test_weights():
    expected = pytest.approx({(1, 2): 0.25, (3, 4): 0.75})
    assert scenarios(FRAME, PAIR, [1, 3]) == expected
    assert scenarios(FRAME.assign(Days=[10, 30]), PAIR, "days") == expected
    assert scenarios(FRAME, PAIR, [0, 2]) == {(3, 4): 1}
    with pytest.warns(UserWarning, match=r"sum to 0\.8"):
        assert scenarios(FRAME.assign(probability=[0.2, 0.6]), PAIR, "probability") == expected


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        (FRAME.assign(north=[1, np.nan]), None, "row 1 .*column 'north': the value is missing"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), None, "the value is missing"),
        ([[1, 2], [3, np.inf]], None, "not a finite number"),
        ([[1, 2], [3, 4j]], None, "not a finite number"),
        (FRAME.assign(north=FRAME.day), None, "not a finite number"),
        ([[1, 2], [3]], None, "rows differ in length"),
        ({"north": [1], "south": [1, 2]}, None, "equally long"),
        ({"north": FRAME.north, "south": FRAME.South[::-1]}, None, "different indexes"),
        ([1, 2], None, r"1 unnamed columns .* demand\[north\]"),
        ({"a": [1], "b": [2]}, None, r"no column is named for demand\[north\]"),
        ([], None, "empty"),
        (None, None, "not a table"),
        (FRAME, [1, -1], r"weights\[1\]: .* negative"),
        (FRAME, [0, 0], "are 0"),
        (FRAME, [1, 2, 3], "3 weights for 2 rows"),
        (FRAME, "days", "no column is named for days"),
        (FRAME, FRAME.north[::-1], "not in the order"),
    ],
)
def test_faults_are_named(data, weights, message):
    with pytest.raises(DataError, match=message):
        scenarios(data, PAIR, weights)


def test_an_index_that_two_parameters_share_is_ambiguous():
    both = elements("north") + elements("north", name="price")
    with pytest.raises(DataError, match=r"fits both demand\[north\] and price\[north\]"):
        scenarios({"north": [1]}, both)
    assert scenarios({"Price North": [1], "demand_north": [2]}, both) == {(2, 1): 1}

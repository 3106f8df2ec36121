import pytest

from pyscpb.core.errors import DataError
from tests.readers.smps.extensive import optimum
from tests.readers.smps.samples import CORE, EXPLICIT_TIME, OPTIMUM, TIME, read


def test_explicit_periods_need_no_order_in_the_core(tmp_path):
    lines = CORE.splitlines(keepends=True)
    core = "".join(lines[i] for i in (0, 1, 5, 3, 4, 2, 6, 9, 10, 7, 8, 11, 12, 13))
    problem = read(tmp_path, core, EXPLICIT_TIME)
    assert [element.name for element in problem.first_labels.variables] == ["ORDER"]
    assert problem.second_labels.rows == ("DEMAND", "STOCK")
    assert optimum(problem)[0] == pytest.approx(OPTIMUM)


def test_first_period_row_with_a_second_stage_column_moves(tmp_path):
    with pytest.warns(UserWarning, match="second stage: STOCK"):
        problem = read(tmp_path, time=TIME.replace("STOCK", "DEMAND"))
    assert problem.first_labels.rows == ("BUDGET",)
    assert optimum(problem)[0] == pytest.approx(OPTIMUM)


@pytest.mark.parametrize(
    ("time", "old", "new", "message"),
    [
        (TIME, "ENDATA", " SELL DEMAND LAST\nENDATA", "line 5: .*after the one before"),
        (TIME, "    SELL", "*", "must name at least two periods"),
        (TIME, "SELL ", "ORDER", "line 4: .*must start after"),
        (TIME, "STOCK", "STICK", "line 4: .*no row 'STICK'"),
        (TIME, "LATER", "NOW", "line 4: two periods are named"),
        (EXPLICIT_TIME, "    DEMAND", "*", "no period for DEMAND"),
        (EXPLICIT_TIME, "ORDER     NOW", "ORDER SOON", "line 10: 'SOON' is not a period"),
        (EXPLICIT_TIME, "ORDER     NOW", "ORDER LATER", "first stage no column"),
        (EXPLICIT_TIME, "ORDER     NOW", "SELL NOW", "line 11: .*two periods"),
    ],
    ids=range(9),
)
def test_refused(tmp_path, time, old, new, message):
    with pytest.raises(DataError, match=f"shop.tim.*{message}"):
        read(tmp_path, time=time.replace(old, new))

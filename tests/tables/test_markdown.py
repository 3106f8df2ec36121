import pytest

from pyscpb.core.errors import DataError
from pyscpb.results.plans import load_plan
from tests.tables.building import elements, saved, scenarios

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAIR, ROWS = elements("north", "south"), {(12.5, 8): 0.5, (9, 7): 0.5}
TABLES = [
    "north,south\n12.5,8\n9,7\n",
    "north;south\nMW;MW\n12,5;8\n9;7\n",
    "12.5,8\n9,7\n",
    "| north | south |\n|---|---|\n| 12.5 | 8 |\n| 9 | 7 |\n",
    "| day | north | south |\n| - | -: | :-: |\n| Mon | 12.5 | 8 |\n| Tue | 9 | 7 |\n",
    "north | south\n--- | ---:\n12.5 | 8\n9 | 7\n",
]
FENCES = [
    "{}",
    "```\n{}```",
    "```csv\n{}```\n",
    "~~~ text\n{}~~~\n",
    "```csv\n{}",
    "Here are the sales:\n\n```csv\n{}```\n\nAsk if you need more, or other years.\n",
]


@pytest.mark.parametrize("fence", FENCES)
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_table_in_markdown(tmp_path, fence, table, end):
    assert scenarios(saved(tmp_path, fence.format(table).replace("\n", end)), PAIR) == ROWS


@pytest.mark.parametrize("table", ["5\n7\n", "sales\n5\n7\n", "| sales |\n|---|\n| 5 |\n| 7 |\n"])
def test_a_single_column(tmp_path, table):
    assert set(scenarios(saved(tmp_path, f"```\n{table}```\n"), elements())) == {(5,), (7,)}


@pytest.mark.parametrize("rest", ["9,7\n", "\n```\nnorth,south\n9,7\n```\n"])
def test_rows_after_the_fence_are_read(tmp_path, rest):
    assert scenarios(saved(tmp_path, f"```\nnorth,south\n12.5,8\n```\n{rest}"), PAIR) == ROWS


@pytest.mark.parametrize(
    ("content", "row"),
    [
        ("```\nnorth,south\n1,2\n3,x\n```\n", 4),
        ("|north|south|\n|-|-|\n|-|-|\n|1|2|\n", 3),
        ("north|south\n--|--\n1|2\n", 2),
        ("north,south\n1,2\n~~~\n3,4\n", 3),
    ],
)
def test_missing_values_are_not_taken_for_markdown(tmp_path, content, row):
    with pytest.raises(DataError, match=f"row {row}, column"):
        scenarios(saved(tmp_path, content), PAIR)


@pytest.mark.parametrize("table", ["name,value\nx,1.5\n", "|name|value|\n|-|-|\n|x|1.5|\n"])
def test_a_decision_in_markdown(tmp_path, table):
    assert load_plan(saved(tmp_path, f"```\n{table}```\n")) == {"x": 1.5}

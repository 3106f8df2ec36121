"""Comments leave the problem as it is, and names that start like a comment are read."""

import re

import pytest

from pyscpb.core.errors import DataError
from tests.readers.smps.extensive import optimum
from tests.readers.smps.samples import CORE, EXPLICIT_TIME, STOCH, TIME, core_with, read, stoch_of

pytestmark = pytest.mark.filterwarnings("error")

# With at most 7 sold, the shop orders 7.
BOUNDED, OPTIMUM = core_with("BOUNDS\n UP BND       SELL      7"), 7 - 3 * (4 + 7) / 2
SCENARIOS = stoch_of(
    *("SCENARIOS", "SC LOW ROOT 0.5 LATER", "RHS DEMAND 4", "SC TOP LOW 0.5 LATER", "RHS DEMAND 8")
)
COMMENTS = {
    "none": lambda text: text,
    "after a dollar": lambda text: text.replace("\n", " $ at most 5\n"),
    "joined to a dollar": lambda text: re.sub(r"(?m)(\d)$", r"\1   $in 2024", text),
    "an entry after a dollar": lambda text: text.replace("-1\n", "-1             $ DEMAND  9\n"),
    "lines of dollars": lambda text: text.replace("\n", "\n$ note\n    $ period 2\n"),
    "indented stars": lambda text: text.replace("\n", "\n  * period 2\n *****\n  *so it is\n"),
    "data after a star": lambda text: text.replace("\n", "\n*SPARE COST -1\n  * SPARE COST -1\n"),
}
NAMES = [
    {},
    {"SELL": "*SEL"},
    {"ORDER": "*ORDR", "BUDGET": "*BUDGT"},
    {"SELL": "$SEL", "DEMAND": "$DEMND", "BUDGET": "$BUDGT"},
    {"    RHS": "    *RS", "\n RHS": "\n *RS", "BND": "$BD", "LATER": "$LATE", "LOW": "$LO"},
]


def check(tmp_path, texts):
    value, decision = optimum(read(tmp_path, *texts))
    assert (value, *decision) == pytest.approx((OPTIMUM, 7))


@pytest.mark.parametrize("comments", COMMENTS)
@pytest.mark.parametrize("names", NAMES, ids=lambda names: " ".join(names).strip())
def test_comments_and_names_are_told_apart(tmp_path, comments, names):
    for texts in ((BOUNDED, TIME, STOCH), (BOUNDED, EXPLICIT_TIME, SCENARIOS)):
        if EXPLICIT_TIME in texts:
            names = {old: new for old, new in names.items() if old != "LATER"}
        texts = [COMMENTS[comments](text) for text in texts]
        for old, new in names.items():
            texts = [text.replace(old, new) for text in texts]
        check(tmp_path, texts)


def test_fixed_format_with_spaces_in_names(tmp_path):
    texts = [text.replace("SELL", "*Y 2") for text in (BOUNDED, TIME, STOCH)]
    check(tmp_path, [text.replace("\n", " $ a remark that runs past a field\n") for text in texts])


def test_a_starred_column_that_nothing_else_names(tmp_path):
    """Buying late at 1.5 meets the high demand for less than ordering for it does."""
    core = CORE.replace("RHS\n", "    *BUY      COST      1.5            STOCK     -1\nRHS\n")
    value, decision = optimum(read(tmp_path, core))
    assert (value, *decision) == pytest.approx((4 + 1.5 * 4 / 2 - 3 * 6, 4))


def test_a_starred_marker(tmp_path):
    core = BOUNDED.replace("COLUMNS\n", "COLUMNS\n *M 'MARKER' 'INTORG'\n")
    core = core.replace("    SELL      COST", " *M 'MARKER' 'INTEND'\n    SELL      COST")
    assert list(read(tmp_path, core.replace("ENDATA", " PL BND ORDER\nENDATA")).first.integers) == [
        0
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("*SELL COST 2", r"read as columns: \*SELL"),
        ("*BUY COSTS 2", "line 12 is read as a comment"),
        ("*BUY COST 2,5", "line 12 is read as a comment"),
    ],
)
def test_a_doubtful_line_is_announced(tmp_path, line, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, CORE.replace("RHS\n", f"    {line}\nRHS\n"))


def test_an_error_says_how_to_make_the_line_a_comment(tmp_path):
    with pytest.raises(DataError, match=r"line 14: a second RHS set.*move its \* to the first"):
        read(tmp_path, core_with("    *RHS DEMAND 6"))

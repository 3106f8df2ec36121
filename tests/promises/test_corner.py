"""A plan is feasible at the upper end of a bounded demand, which draws almost never come near."""

from tests.promises.checks import CHECKS
from tests.promises.table import crossing


@crossing("corner")
def test_corners_are_tried(case, call):
    CHECKS[call](case)

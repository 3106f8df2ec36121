"""A big-M of 1e9 lets nothing through a switch that is off.

Within a solver's tolerance, the switch would open the cheaper source for nothing.
"""

from tests.promises.checks import CHECKS
from tests.promises.table import crossing


@crossing("big-M")
def test_answers_are_checked(case, call):
    CHECKS[call](case)

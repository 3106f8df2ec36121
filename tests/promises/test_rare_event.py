"""An outage with the probability 1e-5 is in every figure, though no plain sample would hold it.

It makes a sixth of the cost and all of the mean shortage, and it raises the best stock.
"""

from tests.promises.checks import CHECKS
from tests.promises.table import crossing


@crossing("rare event")
def test_rare_events_are_sought(case, call):
    CHECKS[call](case)

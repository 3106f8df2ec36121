"""A run in which HiGHS fails on a master problem that is unbounded."""

from tests.constraints.stocks import stocks
from tests.statistics.limits import PROBLEMS


def test_the_run_goes_on():
    build, holds, optimum = PROBLEMS["cvar"]
    result = build().solve(gap=0.005, seed=109)  # the seed with which HiGHS 1.16 fails
    assert holds(stocks(result))
    assert stocks(result).sum() - optimum <= result.absolute_gap

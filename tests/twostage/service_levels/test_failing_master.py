"""Runs in which HiGHS 1.16 fails on a master: an unbounded one, and one with tiny numbers."""

import pytest

from tests.statistics.limits import PROBLEMS
from tests.twostage.service_levels.stocks import stocks


@pytest.mark.parametrize("seed", [109, 131])
def test_the_run_goes_on(seed):
    build, holds, optimum = PROBLEMS["cvar"]
    result = build().solve(gap=0.005, seed=seed)
    assert holds(stocks(result))
    assert stocks(result).sum() - optimum <= result.absolute_gap

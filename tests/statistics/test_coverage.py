"""A short version of `python -m tests.statistics.coverage`."""

import pytest
import scipy.stats

from tests.statistics.coverage import coverage

SEEDS = {"newsvendor": 30, "long_tail": 30, "shock": 30, "many_products": 10}


@pytest.mark.parametrize("name", SEEDS)
def test_the_gap_and_the_interval_hold_as_often_as_promised(name):
    seeds = SEEDS[name]
    counts = coverage(name, seeds)
    least = scipy.stats.binom.ppf(0.01, seeds, 0.95)  # a true 95% falls short once in 100 times
    assert counts["gap_reached"] == seeds
    assert counts["gap holds"] >= least
    assert counts["interval holds"] >= least

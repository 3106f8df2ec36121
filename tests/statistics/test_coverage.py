"""A short version of `python -m tests.statistics.coverage`."""

import pytest
import scipy.stats

from tests.statistics import limits, surges
from tests.statistics.coverage import coverage

# With 40 seeds, a coverage of 95% passes 99 times in 100, and one of 70% fails 97 times in 100.
SEEDS = dict.fromkeys(["newsvendor", "long_tail", "shock"], 30) | {"many_products": 10}
SEEDS |= dict.fromkeys(["outage", "two_failures", "poisson_count", "mixture"], 40)
SEEDS |= dict.fromkeys(["far_cvar", "modules"], 40)
SEEDS |= dict.fromkeys(["commitment", "cvar_by_block", "exact_price", "student_portfolio"], 6)
SEEDS |= {"trucks": 6, "shared_trucks": 1}


@pytest.mark.parametrize("name", SEEDS)
def test_the_gap_and_the_interval_hold_as_often_as_promised(name):
    seeds = SEEDS[name]
    counts = coverage(name, seeds)
    least = scipy.stats.binom.ppf(0.01, seeds, 0.95)  # a true 95% falls short once in 100 times
    assert counts["gap_reached"] == seeds
    assert counts["gap holds"] >= least
    assert counts["interval holds"] >= least


@pytest.mark.parametrize("name", limits.PROBLEMS)
def test_a_limit_and_its_gap_hold_as_often_as_promised(name):
    counts, least = limits.coverage(name, 10), scipy.stats.binom.ppf(0.01, 10, 0.95)
    assert counts["gap_reached"] == 10
    assert min(counts["limit holds"], counts["gap holds"]) >= least


@pytest.mark.parametrize(
    ("name", "seeds"),
    [("expectation", 6), ("cvar", 4), ("sampled_shock", 4), ("sampled_outage", 2)],
)
def test_every_statement_holds_under_a_rare_surge(name, seeds):
    counts = surges.coverage(name, seeds)
    assert min(counts.values()) >= scipy.stats.binom.ppf(0.01, seeds, 0.95)

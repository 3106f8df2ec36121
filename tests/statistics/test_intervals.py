import math

import numpy as np
import pytest
import scipy.stats

from pyscpb.statistics.intervals import chance_bound, exact_summary, margin_of, summarise
from pyscpb.uncertainty.designs import uniforms


def test_without_jumps_the_margin_is_students():
    means = np.array([1.0, 2.0, 4.0, 7.0])
    high = scipy.stats.ttest_1samp(means, 0, alternative="less").confidence_interval(0.95).high
    assert means.mean() + margin_of(means, 0.0, 100, 0.05) == pytest.approx(high)


def test_a_rare_jump_is_covered_though_sobol_batches_often_agree():
    rng, held, agreed = np.random.default_rng(0), 0, 0
    for _ in range(200):
        batches = np.array([uniforms("sobol", rng, 1024, 1)[:, 0] < 1 / 200 for _ in range(10)])
        summary = summarise(1.0 * batches, 0.95)
        agreed += np.ptp(batches.sum(axis=1)) == 0
        held += abs(summary.mean - 1 / 200) <= summary.margin
    assert agreed > 20  # where Student's interval alone has no width
    assert held >= 183


def test_infeasible_scenarios_are_counted_and_left_out_of_the_mean():
    summary = summarise(np.array([[1.0, math.inf], [3.0, 5.0]]), 0.95)
    assert (summary.mean, summary.infeasible, summary.samples) == (3.0, 0.25, 4)


def test_all_scenarios_give_an_exact_mean():
    summary = exact_summary(np.array([10.0, 20.0]), np.array([0.9, 0.1]))
    assert (summary.mean, summary.margin) == (pytest.approx(11.0), 0.0)


@pytest.mark.parametrize("seen", [0, 3, 50])
def test_the_bound_on_a_chance_is_clopper_and_pearsons(seen):
    expected = scipy.stats.binomtest(seen, 50, alternative="less").proportion_ci(0.95).high
    assert chance_bound(seen, 50, 0.95) == pytest.approx(expected)

"""`multivariate_t` on the points of a design."""

import numpy as np
import pytest
import scipy.stats

from models import portfolio


@pytest.mark.parametrize("seed", range(3))
def test_any_sum_of_the_values_is_a_students_t(seed):
    distribution, weights = portfolio.returns(7), np.random.default_rng(seed).normal(size=7)
    sums = portfolio.build(7)._compile().scenarios((seed,), 4096) @ weights
    expected = scipy.stats.t(
        distribution.df, distribution.loc @ weights, np.sqrt(weights @ distribution.shape @ weights)
    )
    assert scipy.stats.kstest(sums, expected.cdf).statistic < 1.36 / 64


def test_the_values_share_their_divisor():
    distribution, draws = portfolio.returns(7), portfolio.build(7)._compile().scenarios((0,), 4096)
    centred = draws - distribution.loc
    distances = (centred @ np.linalg.inv(distribution.shape) * centred).sum(axis=1) / 7
    assert (
        scipy.stats.kstest(distances, scipy.stats.f(7, distribution.df).cdf).statistic < 1.36 / 64
    )


def test_the_design_beats_independent_draws():
    problem, distribution = portfolio.build(7)._compile(), portfolio.returns(7)
    means = [problem.scenarios((seed,), 1024).sum(axis=1).mean() for seed in range(30)]
    independent = np.sqrt(distribution.shape.sum() * distribution.df / (distribution.df - 2) / 1024)
    assert np.std(means) < independent / 3
    assert not problem.sampler.notes()

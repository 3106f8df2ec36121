"""The two finite distributions that enclose a continuous one, against closed forms."""

import numpy as np
import pytest
import scipy.stats
from pytest import approx

from pyscpb.uncertainty.sources import Marginals, Normal
from pyscpb.uncertainty.splitting import Quadrature


def enclosed(source, inner, function):
    rule = Quadrature.of(source)
    sides = rule.split(rule.nodes(inner)), rule.cells(inner + 3, [0, 1][: source.size])[1]
    return [each.probabilities @ function(each.values) for each in sides]


@pytest.mark.parametrize(
    "distribution",
    [scipy.stats.lognorm(0.8), scipy.stats.norm(1, 3), scipy.stats.uniform(0, 2), scipy.stats.t(5)],
)
def test_a_concave_function_is_enclosed_ever_more_closely(distribution):
    source, widths = Marginals((distribution,)), []
    expected = distribution.expect(ub=1.3) + 1.3 * distribution.sf(1.3)
    for inner in (1, 3, 12, 48):
        assert enclosed(source, inner, np.ravel) == approx([distribution.mean()] * 2, abs=1e-7)
        low, high = enclosed(source, inner, lambda values: values[:, 0].clip(max=1.3))
        assert low - 1e-7 <= expected <= high + 1e-7
        widths.append(high - low)
    assert widths[-1] < 0.003 * distribution.std()


def test_the_cheaper_of_two_correlated_prices():
    """Clark's (1961) formula for the least of two normal values with one mean."""
    source = Normal.of(np.array([5.0, 5.0]), np.array([[1.0, 0.6], [0.6, 2.0]]))
    expected = 5 - np.sqrt(1 + 2 - 2 * 0.6) * scipy.stats.norm.pdf(0)
    low, high = enclosed(source, 16, lambda values: values.min(axis=1))
    assert expected - 0.03 < low <= expected <= high < expected + 0.03


def test_a_heavy_tail_is_recognised():
    assert not Quadrature.of(Marginals((scipy.stats.pareto(1.5),))).has_thin_tails

import cloudpickle
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from pyscpb.uncertainty.sources import Finite, Marginals

LEVELS = ndtr(np.linspace(-6.5, 6.5, 4001))


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


class TwoBlocks(stats.rv_continuous):
    def _pdf(self, x):
        return np.where((x < 1) | (x > 9), 0.5, 0.0)

    def _cdf(self, x):
        return (np.minimum(x, 1) + np.maximum(x - 9, 0)) / 2


def quantiles(distribution, levels=LEVELS):
    return Marginals([distribution]).transform(levels[:, None])[:, 0]


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(0.1), stats.beta(2, 5), stats.t(3), stats.truncnorm(-1, 2), stats.laplace(5, 2)],
)
def test_tabulated_quantiles_are_scipys(distribution):
    values = quantiles(distribution)
    assert values == pytest.approx(distribution.ppf(LEVELS), rel=1e-7, abs=1e-7)
    assert distribution.support()[0] <= values.min() <= values.max() <= distribution.support()[1]


@pytest.mark.parametrize(
    "distribution", [stats.poisson(3, loc=0.1), stats.poisson(1e5), stats.geom(0.01)]
)
def test_discrete_quantiles_are_scipys(distribution):
    levels = np.append(np.random.default_rng(0).random(2000), [1e-12, 1 - 1e-12])
    assert np.array_equal(quantiles(distribution, levels), distribution.ppf(levels))


def test_a_density_alone_is_enough():
    assert quantiles(Ramp(a=0, b=1)(loc=1, scale=2)) == pytest.approx(1 + 2 * LEVELS**0.5, abs=1e-5)


def test_no_draw_falls_into_a_gap():
    levels = np.linspace(0.001, 0.999, 1000)
    mixture = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=9, b=10)])
    for distribution in (mixture, TwoBlocks(a=0, b=10)()):
        assert quantiles(distribution, levels) == pytest.approx(
            2 * levels + 8 * (levels > 0.5), abs=1e-6
        )


def test_a_large_family_keeps_each_members_parameters():
    scales = np.arange(1.0, 301)
    distributions = [stats.gamma(1, scale=scale) for scale in scales]
    assert Marginals(distributions).transform(np.full((1, 300), 0.5))[0] == pytest.approx(
        scales * np.log(2)
    )


def test_a_finite_box_needs_every_corner():
    def box(*rows):
        found = Finite(np.array(rows, dtype=float), np.full(len(rows), 1 / len(rows))).box()
        return found and np.array(found).tolist()

    assert box([3], [1], [2]) == [[1], [3]]
    assert box([0, 5], [1, 5]) == [[0, 5], [1, 5]]
    assert box([0, 0], [0, 1], [1, 0], [1, 1]) == [[0, 0], [1, 1]]
    assert box([0, 0], [0, 1], [1, 0], [1, 0]) is None


def test_a_histograms_box_leaves_out_empty_bins():
    distribution = stats.rv_histogram(([0, 1, 0], [0, 1, 2, 3]))()
    assert np.ravel(Marginals([distribution]).box()) == pytest.approx([1, 2])


def test_each_cell_of_a_table_draws_its_own_row():
    table = Finite(np.array([[3.0], [0], [1]]), np.array([0.005, 0.9, 0.095]))
    values, edges = table.cells()
    assert (values.ravel().tolist(), np.diff(edges)) == (
        [0, 1, 3],
        pytest.approx([0.9, 0.095, 0.005]),
    )
    assert (table.transform(edges[:-1, None] + 1e-3) == values).all()


def test_a_workers_copy_of_a_normal_keeps_its_parameters():
    source = Marginals([stats.truncate(stats.Normal(mu=100, sigma=20), lb=100)])
    (copy,) = cloudpickle.loads(cloudpickle.dumps(source)).distributions
    assert copy.icdf(0.5) == pytest.approx(100 + 20 * ndtri(0.75))
    assert copy.ccdf(120) == pytest.approx(2 * ndtr(-1))

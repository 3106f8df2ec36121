import numpy as np
import pytest
from scipy import stats

from pyscpb.uncertainty.designs import DESIGNS, SOBOL_DIMENSIONS, uniforms


@pytest.mark.parametrize(("design", "count"), [("lhs", 37), ("sobol", 64)])
def test_each_stratum_has_one_point(design, count):
    points = uniforms(design, np.random.default_rng(0), count, 5)
    assert (np.sort((points * count).astype(int), axis=0) == np.arange(count)[:, None]).all()


def test_sobol_also_stratifies_a_pair():
    points = uniforms("sobol", np.random.default_rng(0), 64, 2)
    assert len({tuple(cell) for cell in (points * 8).astype(int)}) == 64


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("count", [1, 5, 8])
def test_each_point_alone_is_uniform_in_the_square(design, count):
    rng = np.random.default_rng(0)
    last = np.array([uniforms(design, rng, count, 2)[-1] for _ in range(1000)])
    counts = np.histogram2d(*last.T, bins=5, range=[(0, 1), (0, 1)])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_stratified_means_are_unbiased_and_tighter():
    rng, errors = np.random.default_rng(0), {}
    for design in DESIGNS:
        means = [np.exp(uniforms(design, rng, 256, 3).sum(axis=1)).mean() for _ in range(200)]
        errors[design] = stats.sem(means)
        assert np.mean(means) == pytest.approx((np.e - 1) ** 3, abs=4 * errors[design])
    assert 9 * errors["sobol"] < 3 * errors["lhs"] < 1.5 * errors["independent"]


def test_dimensions_past_sobols_are_still_uniform():
    points = uniforms("sobol", np.random.default_rng(0), 2, SOBOL_DIMENSIONS + 1000)
    assert 0 < points.min() <= points.max() < 1
    assert stats.kstest(points[0, SOBOL_DIMENSIONS:], "uniform").pvalue > 1e-4

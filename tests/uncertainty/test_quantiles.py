"""Quantiles far into both tails, and what they cost, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from pyscpb.uncertainty.sources import Marginals

pytestmark = pytest.mark.filterwarnings("error")

# Powers of two, so that 1 minus each is exact. The last is 9e-13.
TAILS = 2.0 ** -np.arange(2, 41)
BODY = np.linspace(0.001, 0.999, 1000)


def quantiles(distribution, levels):
    return Marginals([distribution]).transform(levels[:, None])[:, 0]


class Logistic(stats.rv_continuous):
    def _pdf(self, x):
        return special.expit(x) * special.expit(-x)


class Lomax(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * (1 + x) ** -4.0


def normal_mixture(means, deviations, weights):
    means, deviations, weights = map(np.array, (means, deviations, weights))
    components = [stats.Normal(mu=m, sigma=s) for m, s in zip(means, deviations, strict=True)]
    return (
        stats.Mixture(components, weights=weights),
        lambda x: special.ndtr((x[:, None] - means) / deviations) @ weights / weights.sum(),
        lambda x: special.ndtr((means - x[:, None]) / deviations) @ weights / weights.sum(),
    )


MIXTURES = [
    normal_mixture([100, 160], [20, 10], [0.9, 0.1]),
    normal_mixture([100, 5000], [20, 1], [1 - 1e-5, 1e-5]),
    normal_mixture([-1e4, 0, 1e4], [1, 1, 300], [1e-9, 1 - 2e-9, 1e-9]),
    normal_mixture([0, 3, 9], [1, 1, 1], [0.333333] * 3),
]


@pytest.mark.parametrize(
    ("distribution", "cdf", "survival"),
    [
        (Logistic()(), special.expit, lambda x: special.expit(-x)),
        (Lomax(a=0)(), lambda x: -np.expm1(-3 * np.log1p(x)), lambda x: (1 + x) ** -3.0),
        (stats.gamma(2), lambda x: special.gammainc(2, x), lambda x: (1 + x) * np.exp(-x)),
        (stats.Normal(), special.ndtr, lambda x: special.ndtr(-x)),
        *MIXTURES,
    ],
)
def test_both_tails_of_a_continuous_distribution(distribution, cdf, survival):
    assert cdf(quantiles(distribution, TAILS)) == pytest.approx(TAILS, rel=1e-3, abs=0)
    assert survival(quantiles(distribution, 1 - TAILS)) == pytest.approx(TAILS, rel=1e-3, abs=0)
    assert cdf(quantiles(distribution, BODY)) == pytest.approx(BODY, abs=1e-7)


class Halving(stats.rv_discrete):
    def _pmf(self, k):
        return 0.5 ** (k + 1.0) * (1 - 1e-13)  # as if rounded


@pytest.mark.parametrize("mean", [1e-7, 0.02, 3, 400, 1e6, 1e11])
def test_both_tails_of_a_poisson_count(mean):
    low, high = (quantiles(stats.poisson(mean), levels) for levels in (TAILS, 1 - TAILS))
    assert (special.pdtr(low, mean) >= TAILS * (1 - 1e-4)).all()
    assert (special.pdtr(low - 1, mean) <= TAILS * (1 + 1e-4))[low > 0].all()
    assert (special.pdtrc(high, mean) <= TAILS * (1 + 1e-4)).all()
    assert (special.pdtrc(high - 1, mean) >= TAILS * (1 - 1e-4))[high > 0].all()


def test_a_power_tail_of_counts():
    # Beyond k, Zipf with the power a has the mass (k + 1/2)**(1 - a) / ((a - 1) zeta(a)).
    count = (1.5 * special.zeta(2.5) * TAILS[-1]) ** (-1 / 1.5)
    assert quantiles(stats.zipf(2.5), 1 - TAILS[-1:]) == pytest.approx(count, abs=2)


def test_probabilities_that_fall_short_of_one_end_the_search():
    found = quantiles(Halving()(), 1 - np.array([1.5 * 2.0**-35, 2.0**-53]))
    assert found[0] == 34
    assert 40 <= found[1] <= 60


def test_large_families_without_a_formula():
    means = np.append(1e11, np.arange(1.0, 300))
    counts = Marginals([stats.poisson(mean) for mean in means]).transform(np.full((1, 300), 0.5))
    assert (
        counts[0].tolist() == means.tolist()
    )  # the median of a Poisson distribution of integer mean
    shifts = np.arange(300.0)
    angles = Marginals([stats.vonmises(2, loc=shift) for shift in shifts])
    assert angles.transform(np.full((1, 300), 0.5))[0] == pytest.approx(shifts, abs=1e-9)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(0) or original(*given))
    return calls


def test_von_mises_is_inverted_for_all_levels_at_once(monkeypatch):
    calls = counted(monkeypatch, type(stats.vonmises), "_cdf")
    values = quantiles(stats.vonmises(4.25, loc=1), BODY)
    assert len(calls) < 1000  # a search for each level of the table takes 40,000
    orders = np.arange(1, 40)
    series = np.sin(np.outer(values - 1, orders)) @ (special.iv(orders, 4.25) / orders)
    cdf = 0.5 + (values - 1 + 2 * series / special.i0(4.25)) / (2 * np.pi)
    assert cdf == pytest.approx(BODY, abs=1e-7)


class Blocks(stats.rv_continuous):
    def _pdf(self, x):
        return np.where((x < 1) | (x > 9), 0.5, 0.0)


class Pole(stats.rv_continuous):
    def _pdf(self, x):
        return 0.5 / np.sqrt(x)


@pytest.mark.parametrize(
    ("kind", "end", "exact"),
    [(Blocks, 10, 2 * BODY + 8 * (BODY > 0.5)), (Pole, 1, BODY**2)],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_awkward_density_is_integrated_once(monkeypatch, kind, end, exact):
    calls = counted(monkeypatch, stats.rv_continuous, "_cdf_single")
    assert quantiles(kind(a=0, b=end)(), BODY) == pytest.approx(exact, abs=1e-7)
    assert len(calls) < 200  # a search for each level of the table takes 40,000 quadratures


@pytest.mark.parametrize("mixture", [mixture for mixture, _, _ in MIXTURES])
def test_a_mixture_is_drawn_from_its_table_alone(monkeypatch, mixture):
    source, rng = Marginals([mixture]), np.random.default_rng(0)
    source.transform(np.array([[0.5]]))
    calls = counted(monkeypatch, stats.Mixture, "_sum")
    levels = np.sort(np.append(rng.random(10_000), special.ndtr(rng.uniform(-7, 7, 10_000))))
    assert (np.diff(source.transform(levels[:, None])[:, 0]) >= 0).all()
    assert not calls


def test_a_mixture_of_bounded_and_transformed_components():
    half = stats.truncate(stats.Normal(mu=10, sigma=2), lb=10)
    distribution = stats.Mixture([stats.Uniform(a=0, b=1), half], weights=[0.75, 0.25])
    levels = np.append(BODY[BODY != 0.75], 1 - TAILS[1:])
    beyond = 10 - 2 * special.ndtri(2 * (1 - levels))
    assert quantiles(distribution, levels) == pytest.approx(
        np.where(levels < 0.75, levels / 0.75, beyond)
    )

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyscpb.core.errors import ModelError
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.empirical import Empirical
from pyscpb.uncertainty.sampler import Sampler
from tests.tables.building import elements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAIR = elements("a", "b")
MIXTURE = stats.Mixture([stats.Normal(), stats.Normal(mu=10)], weights=[0.9, 0.1])


class Parabola(stats.rv_continuous):
    def _pdf(self, x):
        return 6 * x * (1 - x)


class Lorentz(stats.rv_continuous):
    def _pdf(self, x):
        return 1 / (np.pi * (1 + x * x))


def sampler(distribution, targets=PAIR):
    return Sampler(tuple(sources_for(distribution, targets)), tuple(e.name for e in targets))


def draws(source, seed=0):
    return source.draw(np.random.default_rng(seed), 2**14)


@pytest.mark.parametrize(
    ("distribution", "means", "variances", "covariance"),
    [
        (stats.norm(3, 2), 3, 4, 0),
        (stats.norm([1, 5], scale=[1, 2]), [1, 5], [1, 4], 0),
        (stats.gamma([2, 3]), [2, 3], [2, 3], 0),
        (stats.poisson([2, 30]), [2, 30], [2, 30], 0),
        (stats.Normal(mu=[1, 5], sigma=2), [1, 5], 4, 0),
        (stats.Uniform(a=0, b=6), 3, 3, 0),
        (MIXTURE, 1, 10, 0),
        (stats.rv_histogram(([1, 1], [0, 3, 6])), 3, 3, 0),
        (stats.rv_discrete(values=([0.5, 2.5], [0.5, 0.5])), 1.5, 1, 0),
        (Parabola(a=0, b=1), 0.5, 0.05, 0),
        (stats.multivariate_normal([1, 2], [[4, 1], [1, 1]]), [1, 2], [4, 1], 1),
        (stats.dirichlet([1, 1]), 0.5, 1 / 12, -1 / 12),
        ({"B": stats.expon(scale=2), "demand[a]": 7}, [7, 2], [0, 4], 0),
        ({"b": Empirical([0, 2]), "a": lambda rng, size: rng.normal(5, 1, size)}, [5, 1], 1, 0),
        ([stats.norm(1, 1), stats.norm(loc=2, scale=3)], [1, 2], [1, 9], 0),
        (lambda rng, size: rng.normal([1, 2], 1, (size, 2)), [1, 2], 1, 0),
        (lambda rng, size: {"b": rng.normal(2, 1, size), "a": np.ones(size)}, [1, 2], [0, 1], 0),
    ],
)
def test_moments_also_after_pickling(distribution, means, variances, covariance):
    source = sampler(distribution)
    values = draws(source)
    error = 4 * np.sqrt(np.max(variances) / len(values))
    assert values.mean(axis=0) == pytest.approx(np.broadcast_to(means, 2), abs=error)
    assert values.var(axis=0) == pytest.approx(np.broadcast_to(variances, 2), rel=0.05)
    assert np.cov(values.T)[0, 1] == pytest.approx(covariance, abs=0.03 * np.max(variances))
    assert np.array_equal(draws(cloudpickle.loads(cloudpickle.dumps(source))), values)


def test_threads_draw_the_same_numbers():
    distributions = [stats.beta(2, 3), MIXTURE, Parabola(a=0, b=1), stats.poisson(4)]
    shared, alone = (sampler(distributions, elements(*"abcd")) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        for seed, values in enumerate(pool.map(lambda seed: draws(shared, seed), range(8))):
            assert np.array_equal(values, draws(alone, seed))


def test_small_discrete_distributions_are_enumerated():
    values, weights = sampler([stats.binom(2, 0.5, loc=0.1), 7]).enumerate()
    assert values == pytest.approx(np.array([[0.1, 7], [1.1, 7], [2.1, 7]]))
    assert weights == pytest.approx([0.25, 0.5, 0.25])
    assert sampler(stats.randint(0, np.array([3, 5]))).scenario_count == 15
    assert sampler(stats.poisson(3)).scenario_count is None


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no Binomial")
def test_newer_discrete_distributions_are_enumerated():
    assert sampler(stats.Binomial(n=2, p=0.5)).scenario_count == 9
    assert sampler(stats.Binomial(n=[2, 4], p=0.5)).scenario_count == 15


def test_neighbouring_marginals_share_a_source():
    distributions = [stats.norm(0, 1), stats.gamma(2), 3, stats.norm(0, 1)]
    assert [source.size for source in sources_for(distributions, elements(*"abcd"))] == [2, 1, 1]


def test_keys_keep_their_type_and_may_be_components():
    assert draws(sampler({"1": 5, 1: 6}, elements(1, "1")))[0].tolist() == [6, 5]
    model = pyo.ConcreteModel()
    model.demand = pyo.Param(["a", "b"], mutable=True, initialize=0)
    given = pyo.ComponentMap([(model.demand["b"], 5), (model.demand["a"], 6)])
    assert draws(sampler(given))[0].tolist() == [6, 5]


def test_a_small_variance_survives_beside_a_huge_one():
    deviations = np.array([1e-6, 1e6, 1.0])
    covariance = (0.5 + 0.5 * np.eye(3)) * np.outer(deviations, deviations)
    distribution = stats.multivariate_normal(np.zeros(3), covariance, allow_singular=True)
    (source,) = sources_for(distribution, elements(*"abc"))
    assert source.factor @ source.factor.T == pytest.approx(covariance, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.norm, "no parameters yet"),
        (stats.Normal, "no parameters yet"),
        (stats.multivariate_normal, "no parameters yet"),
        (stats.norm(0, [1, -1]), r"demand\[b\] has invalid parameters"),
        (stats.norm(np.nan, 1), "invalid parameters"),
        (stats.poisson(np.inf), "invalid parameters|no finite mean"),
        (stats.binom(3, 1.5), "invalid parameters"),
        (stats.Normal(sigma=-1), "invalid parameters"),
        (stats.norm([1, 2, 3]), "3 values, and 2 are needed"),
        (stats.multivariate_normal([0, 0, 0]), "3 dimensions, and 2 are needed"),
        (stats.multivariate_normal([0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (stats.cauchy(), "no finite mean"),
        (stats.zipf(1.5), "no finite mean"),
        (Lorentz(), "no finite mean"),
        (stats.make_distribution(stats.pareto)(b=0.9), "no finite mean"),
        (stats.multivariate_t([0, 0], df=1), "no finite mean"),
        ({"a": 1}, r"no key is named for demand\[b\]"),
        ({"a": 1, "b": 2, "c": 3}, "the key 'c'"),
        ({"a": 1, "b": np.nan}, "finite"),
        ([stats.norm(0, 1)], "1 distributions for the 2 values"),
        ([3, 4], "pyscpb.Empirical"),
        ("history.csv", "pyscpb.Empirical"),
        (lambda rng, size: rng.normal(size=size), r"shape \(size, 2\)"),
        (lambda rng, size: rng.normal(size=(2, size)), r"shape \(size, 2\)"),
        (lambda size: 1, r"sampler\(rng, size\)"),
        (lambda rng, size: np.full((size, 2), np.nan), "gave nan"),
        (lambda rng, size: np.random.default_rng(1).random((size, 2)), "same draws for every rng"),
    ],
)
@pytest.mark.filterwarnings("ignore:covariance is not symmetric")
def test_faults_name_the_parameter(distribution, message):
    with pytest.raises(ModelError, match=message) as caught:
        sources_for(distribution, PAIR)
    assert "demand[" in str(caught.value)


OWN_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (lambda rng, size: OWN_GENERATOR.random(size), "cannot be repeated"),
        (lambda rng, size: rng.standard_cauchy(size), "Cauchy"),
    ],
)
def test_doubts_are_warnings(distribution, message):
    with pytest.warns(UserWarning, match=message):
        sources_for(distribution, elements())


@pytest.mark.parametrize(
    "distribution",
    [
        stats.lognorm(3),
        stats.truncate(stats.make_distribution(stats.cauchy)(), -9, 9),
        lambda rng, size: rng.lognormal(0, 1.5, size),
        lambda rng, size: rng.normal(size=size) + 1000 * (rng.random(size) < 0.005),
        lambda rng, size: rng.random(size) < 0.001,
        lambda rng, size: np.ones(size),
    ],
)
def test_long_tails_and_rare_jumps_are_no_cause_for_alarm(distribution):
    sources_for(distribution, elements())


def test_a_distribution_that_returns_a_tuple_keeps_its_variables_apart():
    values = draws(sampler(stats.normal_inverse_gamma(mu=100, lmbda=2, a=6, b=10)))
    # The second is inverse gamma, of mean b / (a - 1), and that over lmbda is the first's variance.
    assert values.mean(axis=0) == pytest.approx([100, 2], abs=0.04)
    assert values[:, 0].var() == pytest.approx(1, rel=0.06)


def test_poisson_binomial_counts_with_a_row_of_trials_each():
    values, weights = sampler(stats.poisson_binom([[0.1, 0.2], [0.5, 1]], loc=[0, 10])).enumerate()
    assert weights @ values == pytest.approx([0.3, 11.5])
    assert weights[values[:, 0] == 2].sum() == pytest.approx(0.02)

import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from scipy import stats

from pyscpb import Empirical, GaussianCopula
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.identity import identity
from tests.support import ROOT
from tests.tables.building import elements

GAMMA = stats.make_distribution(stats.gamma)
WEIBULL = stats.make_distribution(stats.weibull_min)
EYE = np.eye(2)


def identified(distribution, size=1):
    (source,) = sources_for(distribution, elements(*range(size)))
    parts = identity(source)
    if parts is None:
        return None
    assert all(type(part) in (str, float, np.ndarray) for part in parts)
    return repr([part.tolist() if isinstance(part, np.ndarray) else part for part in parts])


def rarely(peak):
    return stats.Mixture([stats.Normal(), stats.Normal(mu=peak)], weights=[1 - 1e-9, 1e-9])


# Each makes a distribution from a number, and has this many values.
FAMILIES = [
    (lambda t: stats.gamma(t), 1),
    (lambda t: stats.gamma(2, t), 1),
    (lambda t: stats.gamma(2, scale=[1, t]), 2),
    (lambda t: stats.poisson(t), 1),
    (lambda t: stats.bernoulli(1e-9 * t), 1),
    (lambda t: stats.rv_histogram(([1e9, 0, 1], [0, 1, t, 9]), density=False), 1),
    (lambda t: stats.rv_histogram(([1, 1], [0, 1, 9]), density=t == 3), 1),
    (lambda t: GaussianCopula([stats.rv_discrete(values=([0, t], [0.5, 0.5]))], 0), 1),
    (lambda t: GaussianCopula([stats.norm(0, 1), stats.expon(0, 1)], 1 / t), 2),
    (lambda t: Empirical([1, t]), 1),
    (rarely, 1),
    (lambda t: stats.Normal(mu=[0, t]), 2),
    (lambda t: stats.truncate(stats.Normal(), ub=t + 5), 1),
    (lambda t: stats.truncate(stats.Normal(mu=t), lb=0), 1),
    (lambda t: t * GAMMA(a=2), 1),
    (lambda t: GAMMA(a=2) + t, 1),
    (lambda t: WEIBULL(c=t), 1),
    (lambda t: stats.exp(stats.Normal(mu=t)), 1),
    (lambda t: stats.Uniform(a=1, b=2) ** t, 1),
    (lambda t: t ** stats.Uniform(a=1, b=2), 1),
    (lambda t: t / stats.Uniform(a=1, b=2), 1),
    (lambda t: abs(stats.Normal(mu=t)), 1),
    (lambda t: stats.order_statistic(stats.Normal(), r=t, n=9), 1),
    (lambda t: stats.multivariate_normal([0, 0], [[t, 1], [1, 1]]), 2),
    (lambda t: stats.multivariate_t([0, 0], df=t), 2),
    (lambda t: stats.dirichlet([1, t]), 2),
    (lambda t: stats.multinomial(t, [0.5, 0.5]), 2),
    (lambda t: stats.multivariate_hypergeom([4, 4], t), 2),
    (lambda t: stats.wishart(t, EYE), 4),
    (lambda t: stats.invwishart(t + 5, EYE), 4),
    (lambda t: stats.normal_inverse_gamma(0, 1, t, 1), 2),
    (lambda t: stats.matrix_normal(EYE, colcov=t), 4),
    (lambda t: stats.random_table([t, 2], [1, 1, t]), 6),
    (lambda t: stats.vonmises_fisher([0, 1], t), 2),
    (lambda t: stats.gaussian_kde([1.0, 2, 4], bw_method=t), 1),
    (lambda t: stats.gaussian_kde([1.0, 2, 4], weights=[1, 1, t]), 1),
]


def test_a_distribution_is_told_from_every_other():
    found = [identified(make(t), size) for make, size in FAMILIES for t in (3, 5)]
    assert None not in found
    assert len(set(found)) == len(found)


def test_another_process_finds_the_same():
    program = (
        "from tests.uncertainty.test_identity import FAMILIES, identified\n"
        "for make, size in FAMILIES: print(identified(make(3), size))"
    )
    there = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=ROOT)
    assert there.splitlines() == [identified(make(3), size) for make, size in FAMILIES]


@pytest.mark.parametrize(
    "spellings",
    [
        [stats.gamma(2), stats.gamma(a=2.0), stats.gamma(2, -0.0, 1), stats.gamma(scale=1, a=2)],
        [stats.poisson(3), stats.poisson(mu=np.int64(3), loc=0)],
        [stats.Normal(), stats.Normal(sigma=1, mu=0)],
        [2 * stats.Normal(), stats.Normal() * 2.0 + 0],
        [rarely(3), cloudpickle.loads(cloudpickle.dumps(rarely(3)))],
    ],
)
def test_spelling_does_not_matter(spellings):
    assert len({identified(distribution) for distribution in spellings} - {None}) == 1
    assert None not in map(identified, spellings)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


class Histogram(stats.rv_histogram):
    pass


class Estimate(stats.gaussian_kde):
    pass


class Flat:
    __make_distribution_version__ = "1.16.0"
    parameters = {}  # noqa: RUF012
    support = (0, 1)

    def pdf(self, x):
        return np.ones_like(x)


@pytest.mark.parametrize(
    "distribution",
    [
        lambda rng, size: rng.random(size),
        Ramp(a=0, b=1),
        Ramp(a=0, b=1, name="uniform"),
        Histogram(([1, 1], [0, 1, 2])),
        Estimate([1.0, 2, 4]),
        GaussianCopula([Ramp(a=0, b=1)], 0),
    ],
)
def test_code_has_no_identity(distribution):
    assert identified(distribution) is None


@pytest.mark.skipif(
    not hasattr(stats, "Binomial"), reason="this SciPy wraps only its own distributions"
)
def test_code_inside_a_mixture_has_no_identity():
    own = stats.make_distribution(Flat())()
    assert identified(stats.Mixture([stats.Normal(), own + 1])) is None

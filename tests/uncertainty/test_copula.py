import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyscpb.core.errors import ModelError
from pyscpb.uncertainty.copula import GaussianCopula
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.sampler import Sampler
from tests.tables.building import elements

TRIO = elements("a", "b", "c")
DISTRIBUTIONS = {"a": stats.gamma(2), "b": stats.uniform(1, 2), "c": stats.Normal(mu=5)}
MATRIX = pd.DataFrame([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]], list("abc"), list("abc"))
TURNED = list("cab")


@pytest.mark.parametrize(
    ("marginals", "correlation"),
    [
        (list(DISTRIBUTIONS.values()), MATRIX.to_numpy()),
        ({key: DISTRIBUTIONS[key] for key in TURNED}, MATRIX.loc[TURNED, TURNED].to_numpy()),
        (DISTRIBUTIONS, MATRIX.loc[list("bca"), TURNED]),
        (DISTRIBUTIONS, MATRIX.loc[TURNED, TURNED].reset_index(drop=True)),
    ],
)
def test_marginals_and_rank_correlations(marginals, correlation):
    sources = sources_for(GaussianCopula(marginals, correlation), TRIO)
    draws = Sampler(tuple(sources), tuple("abc")).draw(np.random.default_rng(0), 2**14)
    for column, distribution in zip(draws.T, DISTRIBUTIONS.values(), strict=True):
        assert stats.kstest(column, distribution.cdf).statistic < 0.01
    spearman = 6 / np.pi * np.arcsin(MATRIX.to_numpy() / 2)
    assert stats.spearmanr(draws).statistic == pytest.approx(spearman, abs=0.01)


def test_the_box_needs_every_corner():
    def source(correlation):
        copula = GaussianCopula([stats.uniform(1, 2), stats.bernoulli(0.01)], correlation)
        return sources_for(copula, TRIO[:2])[0]

    assert np.array(source(0.5).box()).tolist() == [[1, 0], [3, 1]]
    assert source(1).box() is None


@pytest.mark.parametrize(
    ("marginals", "correlation", "message"),
    [
        (DISTRIBUTIONS, -0.9, "contradict each other"),
        (DISTRIBUTIONS, 1.2, "between -1 and 1"),
        (DISTRIBUTIONS, np.nan, "between -1 and 1"),
        (DISTRIBUTIONS, 4 * MATRIX, "not covariances"),
        (DISTRIBUTIONS, np.tril(MATRIX), "symmetric"),
        (DISTRIBUTIONS, np.eye(2), "3 by 3"),
        (DISTRIBUTIONS, "high", "matrix of numbers"),
        (DISTRIBUTIONS, MATRIX.rename(index={"c": "d"}, columns={"c": "d"}), r"demand\[c\]"),
        (DISTRIBUTIONS | {"b": stats.cauchy()}, 0, r"demand\[b\] has no finite mean"),
        (DISTRIBUTIONS | {"b": 3}, 0, r"marginal of demand\[b\]"),
        ([stats.norm(0, 1)] * 2, 0, "2 marginals for the 3 values"),
        (stats.norm(0, 1), 0, "a list of SciPy distributions"),
    ],
)
def test_faults_are_named(marginals, correlation, message):
    with pytest.raises(ModelError, match=message):
        sources_for(GaussianCopula(marginals, correlation), TRIO)


def test_a_poisson_binomial_marginal_also_after_pickling():
    copula = GaussianCopula([stats.poisson_binom([0.1, 0.2], loc=5), stats.norm(0, 1)], 0)
    (source,) = pickle.loads(pickle.dumps(sources_for(copula, TRIO[:2])))
    levels = (np.arange(100) + 0.5) / 100
    counts = source.marginals.transform(np.column_stack([levels, levels]))[:, 0]
    assert counts.tolist() == [5] * 72 + [6] * 26 + [7] * 2

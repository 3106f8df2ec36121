"""pandas data is matched to the elements by its labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyscpb import Empirical, GaussianCopula
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.labels import Element
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.sampler import Sampler

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def elements(*indices):
    tuples = [index if isinstance(index, tuple) else (index,) for index in indices]
    return [Element(f"demand[{','.join(map(str, index))}]", "demand", index) for index in tuples]


SITES = elements("north", "south", "east")
MEAN = pd.Series({"east": 10.0, "north": 1000.0, "south": 100.0})
SPREAD = pd.Series({"south": 2.0, "east": 1.0, "north": 3.0})
GRID = elements(*((site, year) for site in ("south", "north") for year in (2026, 2025)))
TABLE = pd.DataFrame({2025: {"north": 10, "south": 20}, 2026: {"north": 30, "south": 40}})


def draws(distribution, targets):
    sampler = Sampler(tuple(sources_for(distribution, targets)), tuple(e.name for e in targets))
    return sampler.draw(np.random.default_rng(0), 2**12)


def means(distribution, targets=SITES):
    return pytest.approx(draws(distribution, targets).mean(axis=0).tolist(), rel=0.005)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(MEAN, 0.07 * MEAN),
        stats.norm(loc=MEAN.to_frame("mean"), scale=1),
        stats.norm(MEAN.to_frame().T, 1),
        stats.norm(MEAN.rename(lambda site: f"demand[{site}]"), SPREAD),
        stats.norm(pd.concat([MEAN, pd.Series({"west": np.nan})]), 1),
        stats.norm(MEAN.astype("Float64"), 1),
        stats.poisson(MEAN),
        stats.binom(2 * MEAN.astype(int), 0.5),
        stats.gamma(SPREAD, scale=MEAN / SPREAD),
        stats.Normal(mu=MEAN, sigma=1),
        stats.truncate(stats.Normal(mu=MEAN, sigma=1), lb=0),
        stats.exp(stats.Normal(mu=np.log(MEAN), sigma=0.01)),
        2 * stats.Normal(mu=MEAN / 2, sigma=1),
        MEAN.map(lambda mean: stats.norm(mean, 1)),
        pd.Series({"south": 100, "east": stats.Normal(mu=10), "north": Empirical([900, 1100])}),
        GaussianCopula(MEAN.map(stats.poisson), 0.5),
        stats.poisson_binom([0.5, 0.5], loc=MEAN - 1),
        Empirical(
            {"N": [1000], "S": [100], "E": [10]},
            columns=pd.Series({"east": "E", "north": "N", "south": "S"}),
        ),
    ],
)
def test_labels_that_are_the_indices(distribution):
    assert means(distribution) == [1000, 100, 10]


def test_each_parameter_goes_by_its_own_labels():
    assert draws(stats.norm(MEAN, SPREAD), SITES).std(axis=0) == pytest.approx([3, 2, 1], rel=0.01)


def test_the_users_distribution_is_left_as_it_was():
    distribution = stats.Normal(mu=MEAN, sigma=1)
    sources_for(distribution, SITES)
    assert distribution.mean().tolist() == MEAN.tolist()


@pytest.mark.parametrize("table", [TABLE, TABLE.T, TABLE.stack(), TABLE.T.stack().swaplevel()])
def test_two_indices(table):
    assert means(stats.norm(table, 1), GRID) == [40, 20, 30, 10]
    assert means(table.map(stats.poisson), GRID) == [40, 20, 30, 10]


@pytest.mark.parametrize(
    ("spread", "expected"),
    [({2026: 1, 2025: 2}, [1, 2, 1, 2]), ({"south": 1, "north": 2}, [1, 1, 2, 2])],
)
def test_a_series_beside_a_table(spread, expected):
    deviations = draws(stats.norm(TABLE, pd.Series(spread)), GRID).std(axis=0)
    assert deviations == pytest.approx(expected, rel=0.01)


def test_a_slice_goes_by_what_varies():
    assert means(stats.norm(TABLE[2025], 1), [GRID[1], GRID[3]]) == [20, 10]


def test_row_numbers_are_labels_only_if_they_are_the_indices():
    distribution = stats.norm(pd.Series([10, 20, 30]), 1)
    assert means(distribution, elements(1, 2, 3)) == [10, 20, 30]
    assert means(distribution, elements(2, 0, 1)) == [30, 10, 20]
    with pytest.raises(ModelError, match="3 values, and 2 are needed"):
        sources_for(distribution, elements(1, 2))


def test_unrelated_labels_keep_their_order():
    assert means(stats.norm(MEAN, 1), elements(1, 2, 3)) == [10, 1000, 100]


@pytest.mark.parametrize("make", [stats.poisson, lambda mean: mean.map(stats.poisson)])
def test_labels_that_are_indices_only_in_part(make):
    for faulty in (MEAN.rename({"north": "nord"}), MEAN.rename({"north": "east"}), MEAN[:1]):
        with pytest.raises(ModelError, match=r"no label is named for demand\[north\]"):
            sources_for(make(faulty), SITES)
    with pytest.warns(UserWarning, match="taken in order"):
        in_place = make(pd.Series({"north": 10, "south": 20, "orient": 30}))
        assert means(in_place) == [10, 20, 30]
    with pytest.warns(UserWarning, match="taken in order"):
        assert means(make(pd.Series({2: 10, 4: 20, 7: 30})), elements(1, 2, 3)) == [10, 20, 30]


def test_an_array_beside_a_series_goes_with_it():
    with pytest.warns(UserWarning, match="`loc` is labelled by index and `scale` is not"):
        values = draws(stats.norm(MEAN, 0.1 * MEAN.to_numpy()), SITES)
    assert values.std(axis=0) == pytest.approx([100, 10, 1], rel=0.01)


def test_a_copulas_matrix_is_in_the_order_of_its_series():
    matrix = [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]  # east and north
    values = draws(GaussianCopula(MEAN.map(lambda mean: stats.norm(mean, 1)), matrix), SITES)
    assert np.corrcoef(values.T)[0] == pytest.approx([1, 0, 0.8], abs=0.01)


def test_a_copulas_numbered_matrix_goes_by_numbered_indices():
    matrix = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    values = draws(GaussianCopula([stats.norm(0, 1)] * 3, matrix), elements(1, 2, 0))
    assert np.corrcoef(values.T)[0] == pytest.approx([1, 0, 0.8], abs=0.01)


def test_weights_that_share_some_labels_with_the_rows():
    with pytest.warns(UserWarning, match="some labels but not all"):
        Empirical(MEAN, weights=SPREAD.rename({"north": "west"}))

"""The value that a random Param holds has no effect, but it can show that something is amiss."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyscpb
from pyscpb.readers.pyomo.definition import Definition
from pyscpb.uncertainty.means import mean_captions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MEAN = pd.Series({"apples": 30.0, "pears": 500.0, "plums": 8.0})
FRUIT = ["pears", "plums", "apples"]


def grocer(**values):
    m = pyo.ConcreteModel()
    m.wanted = pyo.Param(FRUIT, mutable=True, **values)
    m.bought = pyo.Var(FRUIT, bounds=(0, 1000))
    m.rushed = pyo.Var(FRUIT, bounds=(0, None))
    m.served = pyo.Constraint(FRUIT, rule=lambda m, f: m.bought[f] + m.rushed[f] >= m.wanted[f])
    m.cost = pyo.Objective(expr=sum(m.bought[f] + 2 * m.rushed[f] for f in FRUIT))
    return m, Definition.split(m, [m.bought])


def test_a_series_is_matched_by_label_in_a_solve():
    m, _ = grocer(initialize=MEAN.to_dict())
    program = pyscpb.TwoStageProgram.from_model(m, [m.bought])
    program.random(m.wanted, stats.randint(MEAN - 1, MEAN + 2))
    program.solve()
    assert m.bought.extract_values() == pytest.approx(MEAN.to_dict())  # the medians


@pytest.mark.parametrize(
    "make",
    [
        lambda mean: stats.multivariate_normal(mean, np.eye(3)),
        lambda mean: stats.multivariate_t(mean, df=5),
        lambda mean: stats.Normal(mu=mean, sigma=mean / 10),
        lambda mean: stats.Normal() + mean.to_numpy(),
        lambda mean: stats.gamma(4, scale=mean.to_numpy() / 4),
        lambda mean: pyscpb.GaussianCopula([stats.poisson(each) for each in mean], 0.3),
        lambda mean: pyscpb.Empirical(np.array([mean - 1, mean + 1])),
    ],
)
def test_means_in_another_order(make):
    m, definition = grocer(initialize=MEAN.to_dict())
    with pytest.warns(UserWarning, match=r"wanted\[pears\] the mean 30, .* value 500.*other order"):
        definition.add_random(m.wanted, make(MEAN))
    for harmless in (MEAN[FRUIT], 2 * MEAN):
        Definition.split(m, [m.bought]).add_random(m.wanted, make(harmless))


def captions(distribution, **values):
    m, definition = grocer(**values)
    definition.add_random(m.wanted, distribution)
    problem = definition.compile()
    return mean_captions(problem.sampler, problem.param_values)


def test_captions_give_the_mean_and_the_value():
    distributions = [
        stats.gamma(2, scale=3),
        stats.binom(4, 0.25),
        lambda rng, size: np.full(size, 1 / 3),
    ]
    assert captions(distributions, initialize=MEAN.to_dict()) == [
        "mean 6, Param value 500",
        "mean 1, Param value 8",
        "mean about 0.333, Param value 30",
    ]
    assert captions(stats.dirichlet([1, 1, 2])) == ["mean 0.25", "mean 0.25", "mean 0.5"]
    distributions = [
        stats.vonmises(2, loc=7),
        stats.rv_histogram(([1, 3], [0, 2, 4])),
        stats.Normal(mu=2),
    ]
    assert captions(distributions) == ["mean about 7", "mean 2.5", "mean 2"]


def test_describe_shows_each_mean_beside_its_value():
    m, _ = grocer(initialize=MEAN.to_dict())
    program = pyscpb.TwoStageProgram.from_model(m, [m.bought])
    program.random(m.wanted, stats.norm([40, 50, 60]))
    lines = [line for line in program.describe().splitlines() if " enters " in line]
    assert lines[0].startswith("  wanted[pears]")
    assert lines[0].endswith("(mean 40, Param value 500)")


def test_a_distribution_whose_moments_fail_is_still_drawn():
    class Flat(stats.rv_continuous):
        def _ppf(self, level):
            return level

        def _munp(self, order):
            raise NotImplementedError

    assert (
        captions(Flat(a=0, b=1), initialize=MEAN.to_dict())[0] == "mean about 0.5, Param value 500"
    )


@pytest.mark.parametrize("values", [{"initialize": 1}, {}])
def test_a_changed_value_is_warned_about_once(values):
    m, definition = grocer(**values)
    definition.add_random(m.wanted, stats.poisson(5))
    definition.compile()
    definition.compile()
    m.wanted["plums"] = 9
    with pytest.warns(UserWarning, match=r"parameter wanted\[plums\] has changed.*replace=True"):
        definition.compile()
    definition.compile()

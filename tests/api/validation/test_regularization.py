"""`regularize="auto"`, on problems whose true costs are known."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from tests.programs import must_serve, newsvendor
from tests.statistics import histories
from tests.statistics.histories import capacities, demands, products, stocks_of


def fund(rows):
    """Stakes in assets whose returns all have the mean 0, and a fee. None is best."""
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(rows.shape[1])
    m.rate, m.stake = (
        pyo.Param(m.assets, mutable=True, initialize=0),
        pyo.Var(m.assets, bounds=(-1, 1)),
    )
    m.long, m.short = (pyo.Var(m.assets, within=pyo.NonNegativeReals) for _ in range(2))
    m.size = pyo.Constraint(m.assets, rule=lambda m, a: m.stake[a] == m.long[a] - m.short[a])
    fees = 0.1 * sum(m.long[a] + m.short[a] for a in m.assets)
    m.cost = pyo.Objective(expr=10 + fees - sum(m.rate[a] * m.stake[a] for a in m.assets))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stake])
    program.random(m.rate, pyscpb.Empirical(rows))
    return m, program


def test_noise_is_not_taken_for_a_signal():
    rows = np.random.default_rng(0).normal(size=(20, 40))
    m, program = fund(rows)
    plain, result = program.solve(cross_validate=False), program.solve(regularize="auto")
    stakes = stocks_of(result)
    assert np.abs(stakes).sum() < 0.7 * np.abs(stocks_of(plain)).sum()
    assert [each.value for each in m.stake.values()] == stakes.tolist()
    assert result.details["regularize"] in str(result) and result.method == "auto"

    on_history = 10 + 0.1 * np.abs(stakes).sum() - rows.mean(axis=0) @ stakes
    optimum = 10 - (np.abs(rows.mean(axis=0)) - 0.1).clip(min=0).sum()
    assert result.objective.mean == approx(on_history)
    assert result.absolute_gap == approx(on_history - optimum, rel=1e-3)
    assert result.out_of_sample.low <= 10 + 0.1 * np.abs(stakes).sum() <= result.out_of_sample.high


def test_without_a_sample_the_optimum_stays():
    result = newsvendor(pyscpb.Empirical([60, 100, 140])).program.solve(regularize="auto")
    assert (result["order"], result.details["regularize"]) == (100, "the history's optimum")
    assert "no history is a sample" in result.notes[-1]


def test_integers_stay_whole_and_a_risk_is_the_criterion():
    m, program = products(demands(0, 30, 3))
    m.stock.domain = pyo.NonNegativeIntegers
    result = program.solve(regularize="auto", risk=pyscpb.CVaR(0.8))
    assert result.details["regularize"] in ("the history's optimum", "the mean-value solution")
    assert not (stocks_of(result) % 1).any() and result.settings["risk"]["level"] == 0.8


def test_the_decision_is_feasible_in_every_row():
    rows = demands(0, 20, 1)
    result = must_serve(pyscpb.Empirical(rows)).program.solve(regularize="auto")
    assert result["order"] == approx(rows.max())


def test_a_chance_constraint_is_tightened_until_it_is_confirmed():
    rows = demands(0, 120, 1, 10)
    result = capacities(rows, 0.8)[1].solve(regularize="auto")
    level, stock = result.constraints["met"], result["stock[1]"]
    assert level.limit == 0.8 <= level.out_of_sample.low and "unconfirmed" not in result.details
    assert 0.8 < stats.norm(100, 10).cdf(stock) < 0.97
    assert level.estimate.mean == approx(np.mean(rows <= stock + 1e-6))
    assert result.absolute_gap == approx(stock - np.sort(rows.ravel())[95], abs=0.2)
    assert (result.details["regularize"], result.status) == ("tightened limits", "finished")


def test_too_few_rows_confirm_nothing():
    rows = demands(0, 40, 12, 10)
    result = capacities(rows, 0.95)[1].solve(regularize="auto")
    assert stocks_of(result) == approx(rows.max(axis=0))
    assert str(result).startswith("This decision is not confirmed to meet met.")
    start, _, needed = result.notes[-1].partition(" That would take about ")
    assert start == "met cannot be confirmed on new data from 40 rows."
    # The largest of n values in each of 12 columns cover a new row with the chance (n/(n+1))^12.
    assert 233 < int(needed.split()[0].replace(",", "")) < 1000


@pytest.mark.parametrize("kind", ["expectation", "cvar"])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_limit_on_a_mean_or_a_tail_is_tightened(kind, flipped):
    program = histories.limited_shortage(demands(0, 200, 1), kind, flipped)[1]
    plain, result = program.solve(cross_validate=False), program.solve(regularize="auto")
    level = result.constraints["limit"]
    assert level.limit == plain.constraints["limit"].limit and "unconfirmed" not in result.details
    assert plain["stock[1]"] < result["stock[1]"] < plain["stock[1]"] + 15
    assert histories.true_limited(result, kind) < histories.LIMITS[kind]


def test_a_limit_that_cannot_be_tightened_enough():
    rows = demands(0, 30, 1)
    m, program = histories.limited_shortage(rows, "expectation")
    most = program.solve(cross_validate=False)["stock[1]"] + 1
    m.stock.setub(most)
    result = program.solve(regularize="auto")
    assert result["stock[1]"] <= most + 1e-6 and result.details["unconfirmed"] == ["limit"]
    assert "cannot be confirmed" in result.notes[-1]


def test_a_tail_of_too_few_rows_gets_no_verdict():
    program = histories.limited_shortage(demands(0, 20, 1), "cvar")[1]
    assert "will not" not in str(program.solve())
    assert program.solve(regularize="auto").notes[-1].endswith("would take at least 25 rows.")


def test_a_range_keeps_its_own_limits_and_its_price():
    m, program = products(demands(0, 30, 1))
    m.spare = pyo.Constraint(expr=(10, m.stock[1] - m.demand[1], 14))
    program.expectation_constraint(m.spare)
    plain, result = program.solve().constraints["spare"], program.solve(regularize="auto")
    level = result.constraints["spare"]
    assert (level.sense, level.limit, level.price) == ("<=", 14, plain.price)
    # The mean of n demands is within 2 of the truth with 95% confidence from n = (1.96 * 20 / 2)².
    assert int(result.notes[-1].split()[-2].replace(",", "")) >= 384

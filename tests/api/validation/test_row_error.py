"""Backtests, comparisons, the VSS and the EVPI allow for the sampling of a history's rows."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from tests.statistics import histories, policies
from tests.statistics.histories import cost_of_products, demands, products

LOW, HIGH = ({"stock[1]": stock, "stock[2]": stock} for stock in (100, 125))
DIFFERENCE = cost_of_products(np.full(2, 100)) - cost_of_products(np.full(2, 125))


def width(estimate):
    return estimate.high - estimate.low


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


@pytest.fixture(scope="module")
def shop():
    return products(demands(0, 30, 2))


def test_a_backtest_has_the_interval_of_its_rows(shop):
    (m, program), rows = shop, demands(1, 400, 2)
    short = (rows - 100).clip(min=0)
    for found, values in (
        (program.evaluate(LOW, scenarios=rows), 200 + 10 * short.sum(axis=1)),
        (program.evaluate(LOW, scenarios=rows, of=m.short[2]), short[:, 1]),
    ):
        assert found.mean == approx(values.mean())
        assert 1 < width(found) / (2 * 1.96 * stats.sem(values)) < 1.3
    assert not width(program.evaluate(LOW, scenarios=pyscpb.Empirical(rows, exact=True)))
    assert not width(program.evaluate(LOW, scenarios=rows[:9]))
    assert not width(program.evaluate(LOW))


def test_backtests_of_rows_that_are_alike(shop):
    histories_of = [demands(seed, 150, 2, correlation=0.8) for seed in range(40)]
    found = [shop[1].compare(LOW, HIGH, scenarios=rows) for rows in histories_of]
    assert sum(holds(each, DIFFERENCE) for each in found) >= stats.binom.ppf(0.01, 40, 0.95)


def test_a_backtest_of_cvar(shop):
    rows, risk = demands(1, 100, 2), histories.WORST_FIFTH
    fresh = np.sort(200 + 10 * (demands(2, 100_000, 2) - 100).clip(min=0).sum(axis=1))
    assert holds(shop[1].evaluate(LOW, scenarios=rows, risk=risk), fresh[-20_000:].mean())
    assert shop[1].evaluate(LOW, scenarios=rows[:12], risk=risk).high == np.inf


def test_a_comparison_on_the_programs_own_history(shop):
    rows, found = demands(0, 30, 2), shop[1].compare(LOW, HIGH)
    differences = (10 * (rows - 100).clip(0, 25) - 25).sum(axis=1)
    assert found.mean == approx(differences.mean()) and holds(found, DIFFERENCE)
    assert 1 < width(found) / (2 * 1.96 * stats.sem(differences)) < 2


def test_a_comparison_beside_a_declared_distribution():
    """That distribution is known, so it adds no error."""
    m, program = products(demands(0, 30, 2))
    rows = demands(0, 30, 1)
    program.random(m.demand, {1: pyscpb.Empirical(rows), 2: stats.norm(100, 20)}, replace=True)
    alone = products(rows)[1].compare({"stock[1]": 100}, {"stock[1]": 125})
    assert width(program.compare(LOW, HIGH)) == approx(width(alone), rel=0.2)


def test_the_vss_and_the_evpi_reach_to_their_true_values():
    """Of 40 products, the rows flatter the optimum by more than their own error."""
    rows = demands(0, 15, 40)
    worth = products(rows)[1].value_of_information()
    cost = cost_of_products(histories.stocks_of(worth.result))
    assert holds(worth.vss, cost_of_products(rows.mean(axis=0)) - cost)
    assert holds(worth.evpi, cost - 40 * 100)
    assert worth.evpi.mean == approx(worth.result.objective.mean - rows.mean(axis=0).sum())
    assert "On new data, the VSS is about" in str(worth)


def test_a_backtest_of_a_policy():
    program = histories.inventory_from(policies.DEMAND.rvs(12, random_state=0))
    result = program.solve(cross_validate=False)
    paths = policies.DEMAND.rvs((50, policies.PERIODS), random_state=1)
    found = program.evaluate(result, scenarios=paths)
    totals = program.simulate(result, scenarios=paths).groupby("path").objective.sum()
    assert found.mean == approx(totals.mean()) and holds(found, policies.true_cost(program, result))
    assert 1 < width(found) / (2 * 1.96 * stats.sem(totals)) < 2


def test_a_results_file_is_compared_as_the_result_is(shop, tmp_path):
    (result := shop[1].solve()).save(tmp_path / "plan.json")
    found = shop[1].compare(result, LOW)
    assert shop[1].compare(tmp_path / "plan.json", LOW) == found
    assert width(found) > width(shop[1].compare(result.decision, LOW))

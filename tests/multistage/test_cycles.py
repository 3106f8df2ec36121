"""Horizons that repeat for ever, against published values and value iteration."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from models import battery
from tests.multistage import for_ever
from tests.multistage.markets import LEVELS, Battery

SURELY = {"confidence": 0.9999, "workers": 1}


@pytest.mark.parametrize("periods", [1, 3])
def test_the_reservoir(periods):
    result = for_ever.reservoir(periods)[1].solve(gap=1e-5, **SURELY)
    assert result.details["bound"] == approx(for_ever.RESERVOIR_OPTIMUM, abs=2e-3)
    assert result.details["bound"] <= for_ever.RESERVOIR_OPTIMUM + 1e-6
    assert result.objective.low - 1e-4 <= for_ever.RESERVOIR_OPTIMUM <= result.objective.high + 1e-4


@pytest.fixture(scope="module")
def stocked():
    m, program = for_ever.inventory()
    return m, program, program.solve(gap=0.002, **SURELY)


def test_the_inventory_orders_up_to_its_level(stocked):
    _, program, result = stocked
    assert result.status == "gap_reached" and result.details["bound"] <= for_ever.INVENTORY_OPTIMUM
    assert result["order[1]"] == approx(for_ever.INVENTORY_LEVEL, rel=0.02)
    cost, again = (
        for_ever.inventory_cost(result["order[1]"]),
        program.evaluate(result, 512, **SURELY),
    )
    assert result.objective.low <= cost <= result.objective.high and again.low <= cost <= again.high


def test_a_simulation_goes_round_the_cycle(stocked, tmp_path):
    _, program, result = stocked
    result.save(tmp_path / "policy.json")
    table = program.simulate(tmp_path / "policy.json", scenarios=[[100], [300], [50]], cycles=3)
    assert table.cycle.tolist() == [0, 1, 2] and table.order[1:].tolist() == approx([100, 300])
    assert table.objective[2] == approx(0.95**2 * (35 * 300 + result["order[1]"] - 50))
    assert len(program.simulate(result, 5, cycles=4)) == 20
    with pytest.raises(pyscpb.ModelError, match=r"simulate\(result, scenarios"):
        program.evaluate(result, scenarios=[[100]])


def test_the_last_period_hands_its_state_to_the_next_pass(stocked):
    """Below the level, a unit of stock saves buying one in the next pass."""
    found = stocked[1].cost_to_go(stocked[2], 1, {"stock[1]": 100})
    assert found.value == approx(0.95 * (for_ever.INVENTORY_OPTIMUM - 3500), rel=0.005)
    assert found.slopes == approx({"stock[1]": -0.95 * 35}, rel=0.01)


def test_a_checkpoint_resumes_and_another_opening_state_gets_its_own_bound(tmp_path):
    (m, program), settings = for_ever.reservoir(), {"checkpoint": tmp_path / "work", "gap": 1e-3}
    m.start = 15
    full = program.solve(**settings)
    assert program.solve(**settings).details["bound"] >= full.details["bound"] - 1e-9
    m.start = 10
    assert (
        0.998 < program.solve(**settings).details["bound"] / for_ever.RESERVOIR_OPTIMUM <= 1 + 1e-7
    )


def repeated_battery(process, hours, discount):
    m = battery.model(hours)
    m.profit.expr = m.profit.expr - battery.END_PRICE * (m.charge[hours] - 10)
    program = pyscpb.MultistageProgram.from_model(m, time=m.hours)
    program.initial_state(m.start, m.charge)
    program.repeat(discount)
    program.random(m.price, process)
    return program


def by_value_iteration(prices, chances, first, discount):
    """`prices` has a row for each hour. `first` are the chances of the very first hour's."""
    later = np.zeros((len(first), len(LEVELS)))
    for _ in range(120):
        later = discount * later
        for own in prices[::-1]:
            best = Battery.best(own, later)
            later = chances @ best
    return float(first @ best[:, 2])


def test_a_chain_wraps_round():
    values, chances = np.array([30.0, 60, 110]), np.array([[7, 2, 1], [3, 4, 3], [1, 3, 6]]) / 10
    program = repeated_battery(pyscpb.MarkovChain(values, chances, [1, 0, 0]), 3, 0.8)
    result = program.solve(gap=1e-3, **SURELY)
    optimum = by_value_iteration([values] * 3, chances, np.eye(3)[0], 0.8)
    assert result.status == "gap_reached" and result.objective.low <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-7) <= result.details["bound"] <= optimum * 1.001


@pytest.mark.parametrize(("log", "gap"), [(False, 0.03), (True, 0.15)])
def test_a_price_process_goes_on_from_pass_to_pass(log, gap):
    market = Battery(3, log)
    grid = market.grid[::4]
    chances = stats.norm.pdf(grid, battery.PERSISTENCE * grid[:, None], market.spread)
    chances /= chances.sum(axis=1, keepdims=True)
    prices = [market.prices(grid, hour) for hour in range(3)]
    optimum = by_value_iteration(prices, chances, chances[len(grid) // 2], 0.7)
    result = repeated_battery(market.process(), 3, 0.7).solve(gap=gap, **SURELY)
    assert result.status == "gap_reached"
    assert result.objective.low <= optimum <= result.details["bound"]


def test_a_demand_process_is_a_state_of_the_cycle():
    """Each order follows the forecast, which leaves the cost of independent demands' noise."""
    process = pyscpb.Autoregressive(400, 0.5, stats.uniform(-40, 80))
    result = for_ever.inventory(process)[1].solve(gap=0.003, **SURELY)
    safety = 80 * (15 - 0.05 * 35) / 16 - 40
    period = ((safety + 40) ** 2 + 15 * (40 - safety) ** 2) / 160
    optimum = 35 * (400 + safety) + (period + 0.95 * 35 * 400) / 0.05
    assert result.status == "gap_reached"
    assert result.details["bound"] <= optimum <= result.objective.high


def test_nested_risk_has_the_bound_of_its_value_iteration():
    """With CVaR at 2/3 and a share of 1, each period has its worst outcome."""
    volumes, later = np.arange(5, 15.1, 2.5), np.zeros(5)
    for _ in range(300):
        costs = []
        for inflow, demand in ((0, 7.5), (5, 5), (10, 2.5)):
            out = volumes[:, None] + inflow - volumes
            own = (demand - out).clip(min=0) + 10 * (out - demand).clip(min=0) + 0.9 * later
            costs.append(np.where(out < 0, np.inf, own).min(axis=1))
        later = np.max(costs, axis=0)
    result = for_ever.reservoir()[1].solve(risk=pyscpb.NestedCVaR(2 / 3, 1), gap=1e-3)
    assert 0.99 * later[2] < result.details["bound"] <= later[2] * (1 + 1e-7)


def test_a_state_without_a_start_is_named():
    m = battery.model(4)
    program = pyscpb.MultistageProgram.from_model(m, time=m.hours)
    program.random(m.price, stats.norm(70, 9))
    program.repeat(0.9)
    with pytest.raises(pyscpb.ModelError, match=r"charge would begin anew.*initial_state"):
        program.solve()
    with pytest.raises(pyscpb.ModelError, match=r"discount must be .* below"):
        program.repeat(1)


def test_a_cycle_that_gains_without_limit_is_refused():
    m, program = for_ever.inventory()
    m.cost.expr = m.order[1] - 2 * m.left[1] + 3 * m.owed[1]
    with pytest.raises(pyscpb.UnboundedError):
        program.solve()


def test_random_costs_are_bounded_in_hindsight_pass_by_pass():
    prices = stats.uniform(30, 80).ppf((np.arange(400) + 0.5) / 400)
    even = np.full(400, 1 / 400)
    optimum = by_value_iteration([prices] * 2, np.tile(even, (400, 1)), even, 0.7)
    result = repeated_battery(stats.uniform(30, 80), 2, 0.7).solve(gap=0.1, **SURELY)
    assert result.status == "gap_reached"
    assert result.objective.low <= optimum <= result.details["bound"]

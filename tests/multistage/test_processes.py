"""Autoregressions in costs, sides and coefficients, against dynamic programs and closed forms."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from pyscpb import Autoregressive
from tests.multistage.markets import Battery, Reservoir

SURELY = {"confidence": 0.9999, "workers": 1}


def encloses(result, optimum, slack=1e-4):
    """Tell whether the optimum lies between the bound and the far end of the interval."""
    ends = result.details["bound"], result.objective.low, result.objective.high
    return min(ends) - slack * abs(optimum) <= optimum <= max(ends) + slack * abs(optimum)


@pytest.fixture(scope="module")
def traded():
    battery = Battery(8)
    program = battery.program()
    return battery, program, program.solve(gap=0.02, **SURELY)


def test_a_linear_price_is_bounded_as_it_was_declared(traded):
    battery, program, result = traded
    assert result.status == "gap_reached" and result.details["bound"] >= battery.optimum
    assert result.objective.low <= battery.true_profit(program, result) <= result.objective.high
    assert "on a lattice" in program.describe()


def test_a_log_price_has_a_sure_bound():
    battery = Battery(8, log=True)
    result = battery.program().solve(gap=0.02, **SURELY)
    assert result.status == "gap_reached" and result.details["bound"] >= battery.optimum
    assert encloses(result, battery.optimum)


@pytest.mark.parametrize("power", [0.9, -0.6])
@pytest.mark.parametrize("need", [3, -3])
def test_the_lattices_higher_mean_is_taken_off_a_log_prices_bound(power, need):
    """The amount is fixed, so the cost is its multiple of the sum of the mean prices."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(5)
    m.price, m.bought = pyo.Param(m.T, mutable=True, initialize=1), pyo.Var(m.T)
    m.met = pyo.Constraint(m.T, rule=lambda m, t: m.bought[t] == need - 1)
    m.cost = pyo.Objective(expr=sum(m.price[t] * (m.bought[t] + 1) for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.price, Autoregressive(10, power, stats.norm(0.1, 0.4), 0.3, log=True))
    weights = power ** np.arange(5)
    logs = 0.3 * power * weights + 0.1 * weights.cumsum() + 0.08 * (weights**2).cumsum()
    optimum, bound = need * 10 * np.exp(logs).sum(), program.solve(gap=0.05).details["bound"]
    assert optimum - (1e-4 if need > 0 else 0.02) * abs(optimum) <= bound <= optimum


def test_an_inflow_and_a_correlated_price():
    reservoir = Reservoir(5)
    result = reservoir.program().solve(gap=0.05, **SURELY)
    assert result.status == "gap_reached" and encloses(result, reservoir.optimum, 1e-3)


def test_the_user_gives_and_sees_real_prices(traded, tmp_path):
    battery, program, result = traded
    result.save(tmp_path / "policy.json")
    prices = [20.0, 30.0, 150.0, 160.0, 170.0, 180.0, 10.0, 10.0]
    table = program.simulate(result, scenarios=[prices])
    assert table.price.tolist() == prices
    found = battery.program().decide(tmp_path / "policy.json", {"price": prices[:3]})
    assert [found[f"charge[{t}]"] for t in (1, 2, 3)] == approx(table.charge[:3].tolist())
    profit = program.evaluate(result, scenarios=[prices]).mean
    assert profit == approx(table.objective.sum())


def test_a_policy_needs_the_process_that_it_follows(traded):
    with pytest.raises(pyscpb.ModelError, match=r"follows the Autoregressive of price\[1\]"):
        Battery(8).program(stats.norm(70, 9)).evaluate(traded[2])


def test_a_policy_of_format_version_3_opens():
    """It buys at a price far below any later mean, and sells at one far above."""
    saved = Path(__file__).with_name("policy_version_3.json")
    assert json.loads(saved.read_text())["policy"]["format_version"] == 3
    program = Battery(3).program()
    assert program.decide(saved, {"price": [5]})["bought[1]"] == approx(5)
    assert program.decide(saved, {"price": [130]})["drawn[1]"] == approx(5)


def newsvendor(process, periods=4, in_bound=False):
    """Stock is ordered before its period's demand, and is worth its price afterwards."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.demand = pyo.Param(m.T, mutable=True, initialize=100)
    m.order = pyo.Var(m.T, bounds=(0, 1000))
    m.sold = pyo.Var(m.T, bounds=lambda m, t: (None, m.demand[t] if in_bound else None))
    m.held = pyo.Constraint(m.T, rule=lambda m, t: m.sold[t] <= m.order[t])
    if not in_bound:
        m.wanted = pyo.Constraint(m.T, rule=lambda m, t: m.sold[t] <= m.demand[t])
    m.cost = pyo.Objective(expr=sum(m.order[t] - 4 * m.sold[t] for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T, before=[m.order])
    program.random(m.demand, process)
    return program


FRACTILE = stats.norm.ppf(0.75)


@pytest.mark.parametrize("in_bound", [False, True])
def test_a_demand_is_a_state_and_each_order_follows_its_forecast(in_bound):
    program = newsvendor(Autoregressive(100, 0.7, stats.norm(0, 10), last=20), in_bound=in_bound)
    result = program.solve(gap=0.002, **SURELY)
    means = 100 + 20 * 0.7 ** np.arange(1, 5)
    assert result.status == "gap_reached"
    assert encloses(result, (4 * 10 * stats.norm.pdf(FRACTILE) - 3 * means).sum(), 0)
    order = program.decide(result, {"demand": [110, 90]})["order[3]"]
    assert order == approx(93 + 10 * FRACTILE, abs=3)
    assert "carried as a state" in program.describe()


def log_optimum(periods=4, power=0.7, spread=0.2):
    """A lognormal newsvendor gains 4 E[D] Φ(fractile - spread)."""
    variances = spread**2 * np.cumsum(power ** (2 * np.arange(periods)))
    return -4 * stats.norm.cdf(FRACTILE - spread) * (100 * np.exp(variances / 2)).sum()


def test_a_log_value_of_which_more_is_better_keeps_its_cuts_valid():
    program = newsvendor(Autoregressive(100, 0.7, stats.norm(0, 0.2), log=True))
    result = program.solve(gap=0.005, **SURELY)
    assert result.status == "gap_reached"
    assert result.details["bound"] <= log_optimum() <= result.objective.high


def test_a_negative_coefficient_in_logarithms_is_bounded_in_hindsight():
    program = newsvendor(Autoregressive(100, -0.5, stats.norm(0, 0.2), log=True))
    result = program.solve(max_samples=5000, **SURELY)
    assert result.details["bound"] <= log_optimum(power=-0.5) <= result.objective.high


def test_cuts_that_are_tangents_of_a_concave_cost_bound_nothing():
    """The cost is the sum of the values, which is concave in the one before."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.need, m.bought = pyo.Param(m.T, mutable=True, initialize=1), pyo.Var(m.T)
    m.met = pyo.Constraint(m.T, rule=lambda m, t: m.bought[t] >= m.need[t])
    m.cost = pyo.Objective(expr=sum(m.bought.values()))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.need, Autoregressive(100, 0.5, stats.norm(0, 0.6), log=True))
    result = program.solve(gap=0.1, **SURELY)
    optimum = (100 * np.exp(0.18 * np.cumsum(0.25 ** np.arange(3)))).sum()
    assert result.details["bound"] <= optimum <= result.objective.high


def test_a_yield_multiplies_a_variable_beside_independent_noise():
    """Each period buys need / yield, at a cost of 1."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.share, m.need = (pyo.Param(m.T, mutable=True, initialize=1) for _ in range(2))
    m.bought = pyo.Var(m.T, bounds=(0, None))
    m.met = pyo.Constraint(m.T, rule=lambda m, t: m.share[t] * m.bought[t] >= m.need[t])
    m.cost = pyo.Objective(expr=sum(m.bought.values()))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.share, Autoregressive(0.5, 0.5, stats.norm(0, 0.2), log=True))
    program.random(m.need, stats.uniform(5, 10))
    result = program.solve(gap=0.02, **SURELY)
    optimum = (20 * np.exp(0.02 * np.cumsum(0.25 ** np.arange(3)))).sum()
    assert result.status == "gap_reached" and encloses(result, optimum, 0)


def test_a_planner_who_gains_without_limit_leaves_no_gap_and_a_reason():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(6)
    m.price = pyo.Param(m.T, mutable=True, initialize=1)
    m.bought, m.stock = (pyo.Var(m.T, bounds=(0, None)) for _ in range(2))
    m.flow = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.bought[t] - 1
    )
    m.cost = pyo.Objective(expr=sum(m.price[t] * m.bought[t] for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.price, Autoregressive(10, 0.3, stats.norm(0, 1), log=True))
    result = program.solve(max_samples=20_000)
    assert result.gap is None and "gains without limit" in str(result)


def test_a_level_that_must_be_kept_is_learnt_from_a_bounded_process():
    """Nothing may run short, so the store holds the most that the second period can take."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(2)
    m.use = pyo.Param(m.T, mutable=True, initialize=1)
    m.spare = pyo.Var(m.T, bounds=(0, None))
    m.bought = pyo.Var(m.T, bounds=(0, 100))
    m.enough = pyo.Constraint(expr=m.bought[1] == m.use[2] + m.spare[2])
    m.cost = pyo.Objective(expr=m.bought[1] + m.spare[1] + 1e-3 * m.use[1])
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.use, Autoregressive(20, 0.5, stats.uniform(-4, 8)))
    result = program.solve(**SURELY)
    assert program.decide(result, {"use": [22]})["bought[1]"] == approx(25, abs=0.01)


def test_a_checkpoint_resumes_on_its_lattice(tmp_path):
    program, settings = Battery(4).program(), {"checkpoint": tmp_path / "work", **SURELY}
    first = program.solve(gap=None, max_samples=1000, **settings)
    again = program.solve(gap=0.03, **settings)
    assert again.samples >= first.samples and again.status == "gap_reached"
    assert Battery(4).optimum <= again.details["bound"] <= first.details["bound"] + 1e-9


def test_nested_risk_and_integers_take_a_process():
    program = Battery(4).program()
    cautious = program.solve(risk=pyscpb.NestedCVaR(0.8, 0.7), max_samples=5000)
    assert cautious.details.get("bound") is None  # splitting a price would add to the risk
    assert cautious.gap is None and cautious.objective.low <= Battery(4).optimum
    m = program._definition._timeline.layout.models["model"]
    m.bought.domain = m.drawn.domain = pyo.Integers  # which changes no optimum
    assert encloses(program.solve(gap=0.05, **SURELY), Battery(4).optimum)


def test_with_two_stages_it_is_the_distribution_of_a_path():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(["north", "south"], range(3), mutable=True, initialize=1)
    m.stock, m.short = pyo.Var(bounds=(0, 1000)), pyo.Var(bounds=(0, None))
    m.met = pyo.Constraint(expr=m.stock + m.short >= sum(m.demand["south", :]))
    m.cost = pyo.Objective(expr=m.stock + 4 * m.short + 1e-9 * sum(m.demand["north", :]))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    with pytest.raises(pyscpb.ModelError, match="Either part of the index"):
        program.random(m.demand, Autoregressive(100, 0.5, stats.norm(0, 10)))
    program.random(m.demand, Autoregressive(100, [0.1, 0.5], stats.norm(0, 10), last=[0, 8]))
    spread = 10 * np.sqrt(1.75**2 + 1.5**2 + 1)
    assert program.solve(gap=1e-4)["stock"] == approx(307 + spread * FRACTILE, abs=1)


def test_a_fitted_chain_is_valued_on_paths_that_it_has_not_seen():
    battery = Battery(8)
    paths = battery.prices(np.random.default_rng(0).permutation(battery.deviations(1024, 1)))
    program = battery.program(pyscpb.MarkovChain.fit(paths))
    result = program.solve(confidence=0.999)
    true = battery.true_profit(program, result)
    assert 0.95 * battery.optimum < true <= battery.optimum
    assert result.out_of_sample.low <= true <= result.out_of_sample.high
    assert result.out_of_sample.samples == 205 and "On new data" in str(result)


def test_each_error_about_dependence_names_its_cure():
    battery, history = Battery(4), Battery(300).prices(Battery(300).deviations(2, 0))[0]
    with pytest.raises(pyscpb.ModelError, match=r"Autoregressive\.fit\(history\)"):
        battery.program(pyscpb.Empirical(history))
    with pytest.raises(pyscpb.ModelError, match=r"Autoregressive\.fit\(history\)"):
        battery.program(stats.multivariate_normal([70] * 4, np.eye(4) + 1)).solve()
    program = battery.program()
    m = program._definition._timeline.layout.models["model"]
    m.profit.expr += m.price[1] * m.drawn[3]
    with pytest.raises(pyscpb.ModelError, match=r"MarkovChain\.fit\(paths\)"):
        program.solve()

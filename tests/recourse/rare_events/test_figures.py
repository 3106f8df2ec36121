"""Rare events that cost nothing are found for service levels and indicators."""

import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx
from scipy.optimize import brentq

import pyscpb
from tests.statistics import surges
from tests.statistics.known import normal_excess


def watched(outage, count=1):
    """The cost ignores the outages and the tide, which only the Expressions and `spill` show."""
    m, units = pyo.ConcreteModel(), range(count)
    m.demand, m.tide = (pyo.Param(mutable=True, initialize=0) for _ in range(2))
    m.out = pyo.Param(units, mutable=True, initialize=0)
    m.stock, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.spill, m.flood = pyo.Var(units), pyo.Var(bounds=(0, None))
    m.served = pyo.Constraint(expr=m.stock + m.short >= m.demand)
    m.spilt = pyo.Constraint(units, rule=lambda m, k: m.spill[k] == m.demand + 1e7 * m.out[k])
    m.flooded = pyo.Constraint(expr=m.flood >= m.tide - 4.5)
    m.cost = pyo.Objective(expr=m.stock + 4 * m.short + 0.01 * m.flood)
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, scipy.stats.uniform(50, 100))
    program.random(m.tide, scipy.stats.norm())
    program.random(m.out, outage)
    return m, program


@pytest.mark.parametrize("count", [1, 30])
def test_each_indicator_has_its_own_events(count):
    m, program = watched(scipy.stats.bernoulli(1e-5), count)
    found = program.evaluate({"stock": 125}, of=[m.spill, m.flood], confidence=0.9999)
    for k in range(count):
        assert 150 < found[f"spill[{k}]"].low <= 200 <= found[f"spill[{k}]"].high
    assert found["flood"].mean == approx(normal_excess(4.5, 0, 1), rel=0.2)


@pytest.mark.parametrize(
    "outage", [scipy.stats.bernoulli(1e-5), lambda rng, size: rng.random(size) < 1e-5]
)
def test_the_indicators_of_a_solve_count_an_event_that_costs_nothing(outage):
    m, program = watched(outage)
    result = program.solve(gap=0.01, indicators=[m.spill], confidence=0.99)
    assert 130 < result.indicators["spill[0]"].low <= 200 <= result.indicators["spill[0]"].high


def test_a_surge_counts_in_a_mean_at_the_default_gap():
    problem = surges.expectation()
    result = problem.program.solve()
    assert surges.shortage(result["stock"]) <= 12
    assert problem.of(result) - problem.optimum <= result.absolute_gap < 0.005 * problem.optimum


@pytest.mark.parametrize(("name", "stock"), [("expectation", 105), ("cvar", 150)])
def test_a_decision_that_is_short_only_by_the_surge_misses_its_limit(name, stock):
    program = surges.PROBLEMS[name]().program
    with pytest.warns(UserWarning, match="misses a limit"):
        program.evaluate({"stock": stock})
    with pytest.warns(UserWarning, match="The second decision misses a limit"):
        program.compare({"stock": 400}, {"stock": stock})
    with pytest.raises(pyscpb.InfeasibleError, match="has no gap"):
        program.certify({"stock": stock}, gap=0.01)


def test_a_limit_with_room_is_reported_with_the_surge():
    result = surges.expectation().program.certify({"stock": 200}, gap=0.5, confidence=0.999)
    level = result.constraints["mean"].estimate
    assert 0 < level.low <= surges.shortage(200) <= level.high  # all of it is from the surge


def test_a_surge_counts_against_a_chance_constraint():
    """It takes a tenth of the failures that are allowed."""
    m, program = surges.surging_shop()
    m.covered.activate()
    program.chance_constraint(m.covered, 0.9999)
    result = program.solve(gap=0.02)
    least = brentq(lambda x: scipy.stats.norm(*surges.USUAL).sf(x) + 1e-5 - 1e-4, 100, 300)
    assert least <= result["stock"] <= 1.03 * least


def test_a_surge_inside_a_sampler_counts_in_a_mean():
    """It makes 1 of the mean shortage of 12 that is allowed."""
    m, program = surges.surging_shop(
        lambda rng, size: rng.normal(100, 20, size) + 1e5 * (rng.random(size) < 1e-5)
    )
    m.served.activate()
    m.mean.activate()
    program.expectation_constraint(m.mean)
    stock = program.solve(gap=0.02)["stock"]
    assert 11 < normal_excess(stock, 100, 20) + 1e-5 * (100_100 - stock) <= 12

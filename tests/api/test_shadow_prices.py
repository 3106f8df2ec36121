"""Shadow prices against finite differences of optima that are found independently."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
import scipy.stats

import pyscpb
from tests.programs import tuned
from tests.statistics.known import normal_excess, stocking

MEANS, DEVIATIONS = np.array([100.0, 60, 80]), np.array([20.0, 15, 30])
COSTS, PRICES, VOLUMES = np.array([4.0, 6, 30]), np.array([10.0, 15, 25]), np.array([1.0, 2, 1.5])


def shelf(demand, sign=1, curved=False, opening=False):
    """Three products share a shelf, and the last loses money.

    With `sign=-1` the loss is minimised.
    """
    m, products = pyo.ConcreteModel(), range(3)
    m.demand = pyo.Param(products, mutable=True, initialize=dict(enumerate(MEANS)))
    m.room = pyo.Param(mutable=True, initialize=200)
    m.stock, m.short = pyo.Var(products, bounds=(0, None)), pyo.Var(products, bounds=(0, None))
    m.open = pyo.Var(within=pyo.Binary if opening else pyo.Reals, bounds=(0, 1))
    m.space = pyo.Constraint(expr=sum(VOLUMES[p] * m.stock[p] for p in products) <= m.room)
    m.least = pyo.Constraint(expr=m.stock[0] >= 10)
    m.licence = pyo.Constraint(expr=m.stock[1] <= 500 * m.open)
    m.served = pyo.Constraint(products, rule=lambda m, p: m.stock[p] + m.short[p] >= m.demand[p])
    lost = [m.short[p] ** 2 / 10 if curved else m.short[p] for p in products]
    gain = (
        sum(PRICES[p] * (m.demand[p] - lost[p]) - COSTS[p] * m.stock[p] for p in products)
        - 20 * opening * m.open
    )
    m.objective = pyo.Objective(expr=sign * gain, sense=pyo.maximize if sign > 0 else pyo.minimize)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock, m.open])
    program.random(m.demand, demand)
    return m, program


def best_gain(room, least=0.0, curved=False):
    def loss(stock):
        short = normal_excess(stock, MEANS, DEVIATIONS)
        if curved:  # the second moment of the shortage
            short = (
                DEVIATIONS**2 * scipy.stats.norm.sf(stock, MEANS, DEVIATIONS)
                + (MEANS - stock) * short
            ) / 10
        return (COSTS @ stock + PRICES @ short) / 100

    fits = {"type": "ineq", "fun": lambda stock: room - VOLUMES @ stock}
    bounds = [(10, None), (0, None), (least, None)]
    return (
        -100
        * scipy.optimize.minimize(
            loss, [80, 40, 10], bounds=bounds, constraints=fits, tol=1e-13
        ).fun
    )


@pytest.mark.parametrize(
    "variant", [{}, {"sign": -1}, {"opening": True}, {"curved": True, "sign": -1}], ids=str
)
def test_sampled_prices_are_within_three_percent(variant):
    m, program = shelf(scipy.stats.norm(MEANS, DEVIATIONS), **variant)
    result, sign, curved = program.solve(), variant.get("sign", 1), "curved" in variant
    rate = sign * (best_gain(201, curved=curved) - best_gain(199, curved=curved)) / 2
    assert result.duals == {"space": pytest.approx(rate, rel=0.03), "least": 0, "licence": 0}
    assert m.dual[m.space] == result.duals["space"]
    if not curved:
        forced = sign * (best_gain(200, 0.01) - best_gain(200)) / 0.01
        assert (
            m.rc[m.stock[2]] == result.reduced_costs["stock[2]"] == pytest.approx(forced, rel=0.03)
        )
        assert result.reduced_costs["stock[0]"] == 0


@pytest.mark.parametrize("tuning", [{}, {"exact_extensive_form": 0}])
@pytest.mark.parametrize("risk", [None, pyscpb.CVaR(0.8, 2, mean_weight=0.5)])
def test_exact_prices_are_the_slopes_of_the_optimum(tuning, risk):
    m, program = shelf(
        pyscpb.Empirical(np.random.default_rng(0).normal(MEANS, DEVIATIONS, (30, 3)))
    )
    m.room = 150
    result = tuned(program, **tuning).solve(risk=risk)
    m.room = 150.001
    rate = (program.solve(risk=risk).objective.mean - result.objective.mean) / 0.001
    assert result.duals["space"] == pytest.approx(rate, rel=1e-4) and rate > 0


def test_a_concave_row_and_a_service_level_keep_the_users_signs():
    m, program = shelf(
        pyscpb.Empirical(np.random.default_rng(0).normal(MEANS, DEVIATIONS, (30, 3)))
    )
    m.size = pyo.Param(mutable=True, initialize=-8100)
    m.ball, m.service = (
        pyo.Constraint(expr=-(m.stock[0] ** 2) >= m.size),
        pyo.Constraint(expr=m.short[2] <= 70),
    )
    program.expectation_constraint(m.service)
    result = program.solve()
    m.size = -8099
    rate = program.solve().objective.mean - result.objective.mean
    assert result.duals["ball"] == pytest.approx(rate, rel=1e-2) and rate < 0


def test_a_decision_that_was_not_optimised_has_none():
    program = shelf(scipy.stats.norm(MEANS, DEVIATIONS))[1]
    assert program.certify({"stock": [90, 50, 0], "open": 1}, gap=0.5).duals == {}


@pytest.mark.parametrize("method", ["auto", "saa"])
@pytest.mark.parametrize("start", [None, {"stock": {0: 90}}])
def test_a_cap_that_binds_from_the_start_has_its_price(method, start):
    """The slope at the cap is 1 − 4 P(demand > 90)."""
    m, program = stocking([1], [4], budget=90)
    program.random(m.demand, scipy.stats.uniform(50, 100))
    assert program.solve(method, start=start).duals["budget"] == pytest.approx(-1.4, abs=0.05)

"""Limits under continuous distributions, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
import scipy.stats

import pyscpb
from tests.twostage.service_levels.stocks import NORMAL, shop, shortage, stock_for, stocks


def assert_certified(result, optimum, gap=0.005):
    assert result.status == "gap_reached"
    assert optimum <= result.objective.high
    assert result.objective.mean - optimum <= result.absolute_gap <= gap * result.objective.mean


def test_a_mean_shortage():
    result = shop().asking("expectation", "mean").solve(gap=0.005)
    assert stock_for(2) == pytest.approx(118.05, abs=0.005)
    assert_certified(result, stock_for(2))
    level = result.constraints["mean[1]"]
    assert (
        level.estimate.low <= shortage(stocks(result))[0] <= level.estimate.high <= level.limit == 2
    )
    assert level.price == pytest.approx(-1 / NORMAL.sf(stock_for(2)), rel=0.03)
    assert "mean[1]: mean 1.9" in str(result) and "at most 2, price -5." in str(result)


@pytest.mark.parametrize("rows", ["covered", "none_short"])
@pytest.mark.parametrize(("products", "each"), [(1, 132.90), (5, 146.37)])
def test_a_joint_chance(rows, products, each):
    result = shop(products).asking("chance", rows).solve(gap=0.005)
    best = NORMAL.ppf(0.95 ** (1 / products))
    assert best == pytest.approx(each, abs=0.01)
    assert_certified(result, products * best)
    level = result.constraints[rows]
    assert (
        level.limit
        == 0.95
        <= level.estimate.low
        <= NORMAL.cdf(stocks(result)).prod()
        <= level.estimate.high
    )
    assert level.price == pytest.approx(NORMAL.cdf(best) / 0.95 / NORMAL.pdf(best), rel=0.2)


def test_each_row_by_itself():
    result = shop(3).asking("chance", "covered", probability=0.9, joint=False).solve(gap=0.005)
    assert_certified(result, 3 * NORMAL.ppf(0.9))
    assert list(result.constraints) == [f"covered[{p}]" for p in (1, 2, 3)]
    assert (NORMAL.cdf(stocks(result)) >= 0.9).all()


def test_products_that_differ_share_a_joint_chance_unevenly():
    deviations = np.array([3.0, 20.0, 40.0])
    distribution = scipy.stats.norm(100, deviations)
    result = shop(3, distribution).asking("chance", "covered").solve(gap=0.005)
    best = scipy.optimize.minimize(
        lambda z: 300 + deviations @ z,
        np.full(3, 2.5),
        constraints={
            "type": "ineq",
            "fun": lambda z: 100 * (scipy.stats.norm.logcdf(z).sum() - np.log(0.95)),
        },
    )
    assert_certified(result, best.fun)
    assert distribution.cdf(stocks(result)).prod() >= 0.95


def test_cvar_takes_the_tail_on_the_side_that_breaks_the_row():
    result = shop().asking("cvar", "covered", level=0.9).solve(gap=0.002)
    assert_certified(
        result, 100 + 20 * scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.9)) / 0.1, 0.002
    )
    assert result.constraints["covered[1]"].price == pytest.approx(-1)


def test_a_portfolio_under_a_cvar_limit_matches_its_cone_program():
    means, deviations = np.array([0.01, 0.04, 0.07, 0.1]), np.array([0.01, 0.06, 0.12, 0.22])
    covariance = np.outer(deviations, deviations) * (0.3 + 0.7 * np.eye(4))
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(range(4), mutable=True, initialize=dict(enumerate(means)))
    m.share = pyo.Var(range(4), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.total = pyo.Expression(expr=sum(m.gain[k] * m.share[k] for k in range(4)))
    m.floor = pyo.Constraint(expr=m.total >= -0.1)
    m.objective = pyo.Objective(expr=m.total, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.share])
    program.random(m.gain, scipy.stats.multivariate_normal(means, covariance))
    program.cvar_constraint(m.floor)
    result = program.solve(gap=0.005)

    def room(shares):
        depth = scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.95)) / 0.05
        return means @ shares - depth * np.sqrt(shares @ covariance @ shares) + 0.1

    limits = [{"type": "ineq", "fun": room}, {"type": "eq", "fun": lambda shares: shares.sum() - 1}]
    best = (
        -scipy.optimize.minimize(
            lambda shares: -100 * means @ shares,
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints=limits,
            tol=1e-12,
        ).fun
        / 100
    )
    assert result.status == "gap_reached" and room(stocks(result)) >= 0
    assert 0 <= best - means @ stocks(result) <= result.absolute_gap <= 0.005 * best
    assert result.constraints["floor"].limit == -0.1 and result.constraints["floor"].price < 0


def test_emergency_purchases_at_a_tie_are_mixed():
    """Each unit bought saves one that is short, so at the multiplier 3 all scenarios tie."""
    store = shop(emergency=3)
    program = store.asking("expectation", "mean")
    result = program.solve(gap=0.005)
    stock = NORMAL.isf(1 / 3)
    assert result.status == "gap_reached"
    assert result.objective.mean - (stock + 3 * (shortage(stock) - 2)) <= result.absolute_gap
    assert result.constraints["mean[1]"].price == pytest.approx(-3, rel=1e-3)
    short = program.evaluate(result, 50_000, of=store.model.short[1])
    assert 1.9 < short.low < short.high < 2
    bare = program.evaluate(result.decision)
    assert bare.mean == pytest.approx(
        stocks(result)[0] + 3 * (shortage(stocks(result)[0]) - 2), rel=1e-3
    )


def test_a_purchase_without_a_limit_does_not_run_off():
    store = shop(emergency=3, most=50)
    m = store.model
    m.on_average = pyo.Constraint(expr=m.stock[1] + m.bought[1] >= m.demand[1])
    store.program.expectation_constraint(m.on_average)
    result = store.program.solve(gap=0.005)
    assert result.objective.mean == pytest.approx(50 + 3 * 50, rel=0.005)
    assert result.constraints["on_average"].estimate.low >= 0


def test_the_dearest_scenarios_are_given_up_where_recourse_can_keep_a_chance_constraint():
    result = shop(emergency=3).asking("chance", "none_short").solve(gap=0.01, max_samples=500_000)
    last = NORMAL.ppf(0.95)
    stock = NORMAL.ppf(0.95 - 1 / 3)
    best = stock + 3 * NORMAL.expect(lambda demand: demand - stock, lb=stock, ub=last)
    assert best <= result.objective.mean <= 1.005 * best
    assert result.constraints["none_short"].estimate.low >= 0.95
    assert result.objective.mean - best <= result.absolute_gap


def test_several_kinds_in_one_program():
    store = shop(2)
    m = store.model
    m.first, m.second = pyo.Constraint(expr=m.short[1] <= 2), pyo.Constraint(expr=m.short[2] <= 0)
    m.tail = pyo.Constraint(expr=m.short[1] <= 80)
    store.program.chance_constraint(m.second)
    store.program.expectation_constraint(m.first)
    store.program.cvar_constraint(m.tail)
    result = store.program.solve(gap=0.005)
    assert_certified(result, stock_for(2) + NORMAL.ppf(0.95))
    assert list(result.constraints) == ["second", "first", "tail"]
    assert result.constraints["tail"].price == 0


@pytest.mark.parametrize(
    ("call", "rows", "best"), [("expectation", "mean", 117), ("chance", "covered", 133)]
)
def test_whole_stock(call, rows, best):
    result = shop(domain=pyo.Integers, limit=2.25).asking(call, rows).solve(gap=0.005)
    assert shortage(117) < 2.25 < shortage(116)
    assert (stocks(result)[0], result.status) == (best, "gap_reached")
    assert all(each.price is None for each in result.constraints.values())


def test_a_count_stops_at_its_quantile():
    distribution = scipy.stats.poisson(20)
    result = shop(demand=distribution).asking("chance", "covered").solve(gap=0.005)
    assert (
        stocks(result)[0] == pytest.approx(distribution.ppf(0.95))
        and result.status == "gap_reached"
    )


def test_a_rare_outage_counts_in_a_mean():
    store = shop(
        limit=1.0, demand=scipy.stats.rv_discrete(values=([100, 200_100], [1 - 1e-5, 1e-5]))
    )
    m = store.model
    m.noise = pyo.Param(mutable=True, initialize=0)
    m.served[1].set_value(m.stock[1] + m.short[1] >= m.demand[1] + m.noise)
    store.program.random(m.noise, scipy.stats.uniform(0, 1))
    result = store.asking("expectation", "mean").solve(gap=0.01)
    assert 1e-5 * (200_100.5 - stocks(result)[0]) <= 1.0
    assert stocks(result)[0] == pytest.approx(100_100.5, rel=0.02)


def test_a_mean_that_must_be_met_exactly():
    store = shop()
    m = store.model
    m.balance = pyo.Constraint(expr=m.stock[1] == m.demand[1] + 5)
    store.program.expectation_constraint(m.balance)
    result = store.program.solve(gap=0.005)
    assert stocks(result)[0] == pytest.approx(105, rel=0.002) and result.status == "gap_reached"


def test_a_convex_row_on_average():
    store = shop()
    m = store.model
    m.near = pyo.Constraint(expr=(m.stock[1] - m.demand[1]) ** 2 <= 500)
    store.program.expectation_constraint(m.near)
    result = store.program.solve(gap=0.1)
    assert_certified(result, 90, 0.1)


@pytest.mark.parametrize(
    ("call", "rows", "best"),
    [("expectation", "mean", r"3\.9\d* against a limit of 2"), ("chance", "covered", r"0\.69")],
)
def test_a_limit_that_cannot_be_met_names_the_best_level(call, rows, best):
    assert (shortage(110), NORMAL.cdf(110)) == pytest.approx((3.956, 0.6915), abs=1e-3)
    with pytest.raises(pyscpb.InfeasibleError, match=f"{rows}.* at best {best}"):
        shop(most=110).asking(call, rows).solve()


def test_certify_bounds_the_gap_of_a_given_decision():
    program = shop().asking("expectation", "mean")
    result = program.certify({"stock[1]": 125}, gap=0.07)
    assert result.decision == {"stock[1]": 125} and result.status == "gap_reached"
    assert 125 - stock_for(2) <= result.absolute_gap <= 8
    with pytest.raises(pyscpb.InfeasibleError, match=r"no gap.*at best 7.9"):
        program.certify({"stock[1]": 100})
    with pytest.warns(UserWarning, match="misses a limit: the mean of mean.1. is 7.9"):
        assert program.evaluate({"stock[1]": 100}).mean == pytest.approx(100)


def test_a_hard_row_against_an_unbounded_distribution_points_to_these_calls():
    store = shop()
    store.model.covered.activate()
    assert "chance_constraint()" in str(store.program.solve(max_samples=5000)).splitlines()[0]

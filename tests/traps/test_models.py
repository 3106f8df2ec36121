"""Mistakes and unusual forms in users' models, from the model to the result."""

import datetime
import logging
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from tests.programs import UNIFORM, must_serve, newsvendor, profit

BEST_ORDER, BEST_PROFIT = 110, 1200  # the 0.6 quantile of a demand between 50 and 150


def assert_best(result, name="order", factor=1.0):
    assert result.status == "gap_reached"
    assert profit(result.decision[name]) >= BEST_PROFIT * (1 - 1e-3)
    assert result.objective.mean == approx(factor * BEST_PROFIT, rel=3e-3)


@pytest.mark.parametrize("mistake", ["immutable", "unused", "frozen"])
def test_a_random_parameter_that_cannot_vary_is_refused(mistake):
    shop = newsvendor()
    shop.second.limit = pyo.Param(initialize=90, mutable=mistake != "immutable")
    if mistake != "unused":
        shop.second.row = pyo.Constraint(expr=shop.second.sold <= pyo.value(shop.second.limit))
    cure = "mutable=True" if mistake == "immutable" else r"value\("
    with pytest.raises(pyscpb.ModelError, match=f"limit.*{cure}"):
        shop.program.random(shop.second.limit, UNIFORM)
        shop.program.solve()


def test_describe_shows_where_a_partly_frozen_parameter_enters():
    shop = newsvendor()
    second = shop.second
    second.frozen = pyo.Constraint(expr=second.sold <= 2 * pyo.value(second.demand))
    second.triple = pyo.Expression(expr=3 * second.demand)
    second.derived = pyo.Constraint(expr=second.sold <= second.triple)
    (line,) = [line for line in shop.program.describe().splitlines() if "demand enters" in line]
    assert "wanted" in line and "derived" in line and "frozen" not in line


def test_the_first_stage_cannot_use_a_random_parameter():
    shop = newsvendor()
    shop.first.peek = pyo.Constraint(expr=shop.first.order <= shop.second.demand)
    with pytest.raises(pyscpb.ModelError, match=r"peek.*demand"):
        shop.program.solve()


@pytest.mark.parametrize("sign", [1, -1])
def test_everything_is_in_the_users_sense(sign):
    program = newsvendor(sign=sign).program
    result = program.solve()
    assert_best(result, factor=sign)
    assert result.objective.low < result.objective.mean < result.objective.high
    assert sign * result.history[-1].bound >= BEST_PROFIT
    found = program.recourse({"order": 80}, {"demand": 100})
    assert found.value == approx(sign * 2000)
    assert found.subgradient == approx({"order": sign * 25})
    assert found.duals == approx({"in_stock": sign * 25, "wanted": 0})


def test_mixed_senses_are_refused():
    shop = newsvendor()
    shop.first.profit.sense = pyo.minimize
    with pytest.raises(pyscpb.ModelError, match=r"(?i)negat"):
        shop.program.solve()


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: y <= x,
        lambda x, y: x >= y,
        lambda x, y: x - y >= 0,
        lambda x, y: -x <= -y,
        lambda x, y: y == x,
        lambda x, y: x == y,
        lambda x, y: (0, x - y, 1000),
        lambda x, y: pyo.inequality(-1000, y - x, 0),
        lambda x, y: (0, y, x),
    ],
)
def test_every_form_of_a_row_gives_the_same_subgradient(row):
    shop = newsvendor()
    shop.second.in_stock.set_value(row(shop.first.order, shop.second.sold))
    found = shop.program.recourse({"order": 80}, {"demand": 100})
    assert (found.value, found.subgradient["order"]) == approx((2000, 25))


def test_random_values_in_every_place():
    rows = [(25, 0.1, 0.9, 1.0, 60), (30, 0.2, 0.7, 1.25, 100), (20, 0.0, 1.0, 2.0, 90)]
    m = pyo.ConcreteModel()
    m.p = pyo.Param(["price", "loss", "yield", "use", "cap"], mutable=True, initialize=0.5)
    m.x = pyo.Var(bounds=(0, 500))
    m.y = pyo.Var(bounds=(0, m.p["cap"] * (1 + m.p["loss"])))
    m.row = pyo.Constraint(expr=m.p["use"] * m.y <= m.p["yield"] * (1 - m.p["loss"]) * m.x)
    m.gain = pyo.Objective(expr=m.p["price"] * (1 - m.p["loss"]) * m.y - 5 * m.x, sense="maximize")
    program = pyscpb.TwoStageProgram.from_model(m, [m.x])
    program.random(m.p, pyscpb.Empirical(rows))
    price, loss, crop, use, cap = np.array(rows).T
    rate, most = crop * (1 - loss) / use, cap * (1 + loss)
    gains = [np.mean(price * (1 - loss) * np.minimum(rate * x, most)) - 5 * x for x in most / rate]
    result = program.solve()
    assert (result.status, result.objective.mean) == ("optimal", approx(max(gains)))


def test_units_expressions_blocks_and_a_dat_file(tmp_path):
    kg, abstract = pyo.units.kg, pyo.AbstractModel()
    abstract.price = pyo.Param(units=1 / kg)
    abstract.demand = pyo.Param(mutable=True, units=kg)
    abstract.order = pyo.Var(bounds=(0, 500), units=kg)
    (tmp_path / "shop.dat").write_text("param price := 25;\nparam demand := 100;\n")
    m = abstract.create_instance(str(tmp_path / "shop.dat"))
    m.shop = pyo.Block()
    m.shop.sold = pyo.Var(within=pyo.NonNegativeReals, units=pyo.units.g)
    m.shop.kilos = pyo.Expression(expr=pyo.units.convert(m.shop.sold, kg))
    m.shop.in_stock = pyo.Constraint(expr=m.shop.kilos <= m.order)
    m.shop.wanted = pyo.Constraint(expr=m.shop.kilos <= m.demand)
    m.shop.closed = pyo.Constraint(expr=m.shop.kilos <= 0 * kg)
    m.shop.closed.deactivate()
    m.profit = pyo.Objective(expr=m.price * m.shop.kilos - 10 / kg * m.order, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.order])
    program.random(m.demand, UNIFORM)
    assert_best(program.solve())


def test_fixed_and_unused_variables_are_exported():
    shop = newsvendor()
    shop.first.given, shop.first.idle = pyo.Var(), pyo.Var(bounds=(3, 4))
    shop.first.given.fix(7)
    result = shop.program.solve()
    assert_best(result)
    assert result.decision["given"] == shop.first.given.value == 7
    assert 3 <= result.decision["idle"] <= 4


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
def test_odd_indices_survive_saving(tmp_path, suffix):
    keys = [1, "1", ("a", 2), datetime.date(2030, 1, 2), "a,2", 'say "x"', "it's", "São Paulo"]
    shop = newsvendor(pyscpb.Empirical([100.0]))
    shop.first.keys_ = pyo.Set(initialize=keys, dimen=None)
    shop.first.x = pyo.Var(shop.first.keys_)
    for place, key in enumerate(keys):
        shop.first.x[key].bounds = (place, place + 0.5)  # a mix-up breaks a bound
    result = shop.program.solve()
    assert len(result.decision) == len(keys) + 1
    result.save(path := tmp_path / f"plan.{suffix}")
    by_index = {"order": 100, "x": {key: place for place, key in enumerate(keys)}}
    for plan in (path, by_index, result.to_frame()):
        assert shop.program.evaluate(plan).mean == approx(1500)
    if suffix == "json":
        assert pyscpb.load_result(path).variables == result.variables


def test_history_is_drawn_by_whole_rows():
    shop = newsvendor(None)
    shop.second.returns = pyo.Param(mutable=True, initialize=0)
    shop.second.wanted.set_value(shop.second.sold <= shop.second.demand - shop.second.returns)
    history = pyscpb.Empirical([[100 + k, k] for k in range(50)])
    shop.program.random([shop.second.demand, shop.second.returns], history)
    assert shop.program.solve().objective.mean == approx(1500)
    table = shop.program.simulate({"order": 100}, 20)
    assert (table["demand"] - table["returns"] == 100).all()


@pytest.mark.parametrize(
    "distribution",
    [
        scipy.stats.multivariate_normal([1, 2]),
        scipy.stats.norm(np.nan, 1),
        lambda rng, size: rng.random((size, 2)),
        lambda rng, size: np.full(size, np.nan),
        lambda rng, size: np.where(rng.random(size) < 1e-3, np.inf, 100),
    ],
)
def test_a_bad_distribution_names_its_parameter(distribution):
    with pytest.raises(pyscpb.ModelError, match="demand"):
        newsvendor(distribution).program.solve()


def test_a_negative_demand_is_shown():
    with pytest.raises(pyscpb.Error, match=r"(?s)demand = -\d.*[Tt]runcat"):
        newsvendor(scipy.stats.norm(100, 60)).program.solve()


def test_a_draw_outside_the_domain_that_breaks_the_model_is_shown():
    shop = newsvendor()
    shop.second.area = pyo.Param(mutable=True, initialize=1, within=pyo.NonNegativeReals)
    shop.second.room = pyo.Constraint(expr=shop.second.sold <= 99 * pyo.sqrt(shop.second.area))
    with pytest.raises(pyscpb.Error, match=r"(?s)area = -\d.*[Tt]runcat"):
        shop.program.random(shop.second.area, scipy.stats.norm(1, 1))
        shop.program.solve()


@pytest.mark.parametrize(
    "demand", [scipy.stats.halfcauchy(), lambda rng, size: abs(rng.standard_cauchy(size))]
)
def test_a_distribution_without_a_mean_does_not_pass_in_silence(demand):
    with warnings.catch_warnings(), pytest.raises((pyscpb.Error, UserWarning), match="mean"):
        warnings.simplefilter("error")
        newsvendor(demand).program.solve()


def test_bounded_demand_is_covered_at_its_worst():
    result = must_serve(UNIFORM).program.solve()
    assert result.decision["order"] == approx(150, rel=1e-6)
    assert (result.status, result.infeasibility) == ("gap_reached", None)


def test_unbounded_demand_gets_a_bound_on_the_chance_of_failure():
    demand = scipy.stats.expon(50, 10)
    result = must_serve(demand, most=None).program.solve(gap=0.05)
    assert demand.sf(result.decision["order"]) <= result.infeasibility < 0.01


def test_a_second_stage_that_no_decision_can_satisfy():
    with pytest.raises(pyscpb.InfeasibleError, match=r"(?s)served.*demand = 1[2-5]\d"):
        must_serve(UNIFORM, most=120).program.solve()


def test_an_unbounded_second_stage():
    shop = newsvendor()
    shop.second.gift = pyo.Var(within=pyo.NonNegativeReals)
    shop.second.profit.expr += shop.second.gift
    with pytest.raises(pyscpb.UnboundedError, match=r"demand = .*gift"):
        shop.program.solve()


def test_an_empty_first_stage():
    shop = newsvendor()
    shop.first.plenty = pyo.Constraint(expr=shop.first.order >= 600)
    with pytest.raises(pyscpb.InfeasibleError, match="plenty"):
        shop.program.solve()


def test_an_unbounded_first_stage_set_solves_unless_the_objective_is_unbounded():
    shop = newsvendor()
    shop.first.order.setub(None)
    assert_best(shop.program.solve())
    shop.first.profit.expr = shop.first.order
    with pytest.raises(pyscpb.UnboundedError, match="order"):
        shop.program.solve()


@pytest.mark.parametrize(
    "component",
    [
        lambda x, m: pyo.Constraint(expr=m.sold**2 <= 10 * m.crates),
        lambda x, m: pyo.Constraint(expr=m.pair[0] == m.sold**2),
        lambda x, m: pyo.Constraint(expr=m.sold <= x**2),
        lambda x, m: pyo.Constraint(expr=m.sold * x <= 9000),
    ],
)
def test_what_is_not_convex_is_named(component):
    shop = newsvendor()
    shop.second.crates, shop.second.pair = pyo.Var(within=pyo.Integers), pyo.Var([0, 1])
    shop.second.odd = component(shop.first.order, shop.second)
    with pytest.raises(pyscpb.ModelError, match=r"odd|crates"):
        shop.program.solve()


def test_a_wave_is_refused():
    shop = newsvendor()
    shop.second.profit.expr += 300 * pyo.sin(shop.first.order / 5)
    with pytest.raises(pyscpb.ModelError, match=r"profit.*sin"):
        shop.program.solve()


def test_a_cut_that_a_later_value_contradicts_withdraws_the_certificate(ipopt, monkeypatch):
    shop = newsvendor()
    shop.second.profit.expr += 300 * pyo.sin(shop.first.order / 5)
    # As if the probes had missed the wave.
    monkeypatch.setattr("pyscpb.readers.pyomo.convexity.terms.counterexample", lambda *_: None)
    with pytest.warns(UserWarning, match="not convex"):
        result = shop.program.solve(gap=0.05, max_samples=300)
    assert (result.status, result.absolute_gap) == ("finished", None)


def test_an_optimum_of_zero_ends_with_an_absolute_gap():
    shop = newsvendor()
    shop.first.profit.expr -= BEST_PROFIT
    result = shop.program.solve()
    assert (result.status, result.gap) == ("gap_reached", None)
    assert BEST_PROFIT - profit(result.decision["order"]) <= result.absolute_gap < 2


def test_costs_in_the_billions():
    assert_best(newsvendor(cost=1e7, price=2.5e7).program.solve(), factor=1e6)


def test_a_decision_at_zero_loads_without_a_warning(caplog):
    shop = newsvendor(cost=30)
    shop.first.order.domain = pyo.NonNegativeReals
    with caplog.at_level(logging.WARNING), warnings.catch_warnings():
        warnings.simplefilter("error")
        result = shop.program.solve(start={"order": -1e-9})
        assert shop.program.evaluate({"order": -1e-9}).mean == approx(0, abs=1e-6)
    assert 0 <= shop.first.order.value == result.decision["order"] < 1e-6
    assert not caplog.records

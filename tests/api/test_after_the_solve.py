"""Indicators, backtests, what-ifs, the objective's parts, and values by variable."""

import logging

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from models import supply_chain, unit_commitment
from pyscpb.api.cli import main

WEEKS = pd.DataFrame(
    {"north": [60.0, 140, 100, 60], "south": [20.0, 10, 90, 20]}, index=list("abcd")
)
PLAN = {"order": {"north": 100, "south": 50}}


def shops(demand=None):
    m = pyo.ConcreteModel()
    m.shops = pyo.Set(initialize=["north", "south"])
    m.demand = pyo.Param(m.shops, mutable=True, initialize=75)
    m.order = pyo.Var(m.shops, bounds=(0, 500), doc="Cases ordered")
    m.sold, m.idle = pyo.Var(m.shops, bounds=(0, None)), pyo.Var()
    m.in_stock = pyo.Constraint(m.shops, rule=lambda m, s: m.sold[s] <= m.order[s])
    m.wanted = pyo.Constraint(m.shops, rule=lambda m, s: m.sold[s] <= m.demand[s])
    m.budget = pyo.Constraint(expr=sum(m.order.values()) <= 400)
    m.sales = pyo.Expression(m.shops, rule=lambda m, s: 25 * m.sold[s])
    m.purchases = pyo.Expression(expr=10 * sum(m.order.values()))
    m.total = pyo.Expression(expr=sum(m.sales.values()) - m.purchases - 7)
    m.fill = pyo.Expression(m.shops, rule=lambda m, s: m.sold[s] / m.demand[s])
    m.sold_out = pyo.Expression(expr=pyo.Expr_if(m.sold["north"] >= m.order["north"] - 1e-6, 1, 0))
    m.profit = pyo.Objective(expr=m.total, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.order])
    program.random(m.demand, demand or scipy.stats.uniform(50, 100))
    return m, program


def holds(estimate, value):
    return (
        estimate.low - 1e-9 <= value <= estimate.high + 1e-9
        and estimate.high - estimate.low < 0.02 * abs(value)
    )


def test_the_mean_of_a_variable_or_an_expression():
    m, program = shops()
    assert holds(program.evaluate(PLAN, of=m.sold["north"]), 87.5)
    assert holds(program.evaluate(PLAN, of="sold_out"), 0.5)
    fill = program.evaluate(PLAN, of=m.fill)
    assert list(fill) == ["fill[north]", "fill[south]"] and fill["south"] is fill["fill[south]"]
    assert holds(fill["north"], 0.5 + np.log(1.5)) and holds(fill["south"], 0.5 * np.log(3))
    both = program.evaluate(PLAN, of=[m.purchases, m.total])
    assert both["purchases"].mean == 1500 and holds(both["total"], 25 * 137.5 - 1507)


def test_a_backtest_is_exact_and_keeps_its_rows():
    m, program = shops()
    profits = 25 * np.minimum(WEEKS, [100, 50]).sum(axis=1) - 1507
    estimate = program.evaluate(PLAN, scenarios=WEEKS)
    assert estimate.low == estimate.high == pytest.approx(profits.mean())
    other = {"order": [60, 20]}
    gain = profits.mean() - (25 * np.minimum(WEEKS, [60, 20]).sum(axis=1) - 807).mean()
    assert program.compare(PLAN, other, scenarios=WEEKS).mean == pytest.approx(gain)
    table = program.simulate(PLAN, variables=[m.fill, m.wanted, "purchases"], scenarios=WEEKS)
    assert table.index.tolist() == list("abcd") and table["objective"].tolist() == pytest.approx(
        profits.tolist()
    )
    assert table["fill[south]"].tolist() == pytest.approx([1, 1, 50 / 90, 1])
    assert table["wanted[south]"].tolist() == pytest.approx([25, 25, 0, 25])
    with pytest.raises(pyscpb.DataError, match=r"no column is named for demand\[south\]"):
        program.evaluate(PLAN, scenarios=WEEKS[["north"]])


def test_a_backtest_may_leave_the_distributions_support():
    m = pyo.ConcreteModel()
    m.least, m.x = pyo.Param(mutable=True, initialize=2), pyo.Var(bounds=(0, 1))
    m.y = pyo.Var(within=pyo.NonNegativeReals, bounds=(m.least, None))
    m.tie, m.cost = pyo.Constraint(expr=m.y >= m.x - 9), pyo.Objective(expr=m.y)
    program = pyscpb.TwoStageProgram.from_model(m, [m.x])
    program.random(m.least, scipy.stats.uniform(1, 2))
    assert program.evaluate({"x": 0}, scenarios=[-4.0]).mean == 0


def test_replacing_a_distribution_whole_or_in_part():
    m, program = shops(scipy.stats.multivariate_normal([100, 70], [[4, 1], [1, 4]]))
    with pytest.raises(pyscpb.ModelError, match="replace=True"):
        program.random(m.demand["south"], scipy.stats.uniform(0, 10))
    program.random(m.demand["south"], scipy.stats.uniform(0, 10), replace=True)
    means = program.evaluate(PLAN, of=m.demand)
    assert holds(means["north"], 100) and holds(means["south"], 5)
    program.random(m.demand, pyscpb.Empirical(WEEKS), replace=True)
    assert program.evaluate(PLAN).mean == pytest.approx(
        program.evaluate(PLAN, scenarios=WEEKS).mean
    )


@pytest.mark.parametrize("demand", [None, pyscpb.Empirical(WEEKS)])
def test_the_parts_add_up_to_the_objective(demand):
    m, program = shops(demand)
    result = program.solve(indicators=[m.fill, "sold_out"])
    order = result[m.order].to_numpy()
    sold = (
        np.minimum(WEEKS, order).mean().sum() if demand else (order - (order - 50) ** 2 / 200).sum()
    )
    assert list(result.parts) == ["sales", "purchases", "other terms"]
    assert holds(result.parts["sales"], 25 * sold)
    assert [result.parts[name].mean for name in ("purchases", "other terms")] == pytest.approx(
        [-10 * order.sum(), -7]
    )
    for split in (result.parts, result.stages):
        assert sum(each.mean for each in split.values()) == pytest.approx(result.objective.mean)
    assert list(result.indicators) == ["fill[north]", "fill[south]", "sold_out"]
    assert "Parts: sales" in str(result)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m, p: p.evaluate(PLAN, of=m.idle), "idle has no value in a scenario"),
        (lambda m, p: p.evaluate(PLAN, of=m.wanted), "no value of the Constraint wanted"),
        (lambda m, p: p.simulate(PLAN, variables=m.budget), "first stage.*result.duals"),
        (lambda m, p: p.simulate(PLAN, variables=m.shops), "no value of the Set shops"),
        (lambda m, p: p.evaluate(PLAN, of=m.fill, risk=pyscpb.CVaR()), "Leave one out"),
        (lambda m, p: p.solve(indicators=["solt"]), r"solt is not .* sold"),
        (lambda m, p: p.evaluate(pyo.ComponentMap([(m.total, 3)])), "not the Expression total"),
    ],
)
def test_an_error_says_what_is_unsupported(ask, message):
    with pytest.raises(pyscpb.ModelError, match=message):
        ask(*shops())


def test_values_by_variable():
    m = pyo.ConcreteModel()
    m.sites, m.years = pyo.Set(initialize=["a", "b"]), pyo.RangeSet(2030, 2031)
    m.pairs = pyo.Set(within=m.sites * m.years, initialize=[("a", 2030), ("b", 2031)])
    m.site = pyo.Block(
        m.sites, rule=lambda b, s: setattr(b, "built", pyo.Var(m.years, bounds=(ord(s), None)))
    )
    m.link, m.spare, m.late = pyo.Var(m.pairs, bounds=(3, 4)), pyo.Var(bounds=(1, 2)), pyo.Var()
    m.row = pyo.Constraint(expr=m.late >= m.spare)
    m.cost = pyo.Objective(expr=sum(m.site[:].built[:]) + sum(m.link.values()) + m.late)
    result = pyscpb.TwoStageProgram.from_model(m, [m.site, m.link, m.spare]).solve()
    assert result[m.spare] == result["spare"] == 1 and result[m.link["b", 2031]] == 3
    assert result[m.link].index.names == result["site.built"].index.names == ["sites", "years"]
    assert result["site.built"]["b", 2030] == 98 and result[m.site[:].built[:]].equals(
        result["site.built"]
    )
    assert (
        result[m.site["a"].built].to_dict()
        == result["site[a].built"].to_dict()
        == {2030: 97, 2031: 97}
    )
    frame = result.to_frame()
    assert list(frame.columns) == [
        "name",
        "value",
        "variable",
        "index_1",
        "index_2",
        "sites",
        "years",
    ]
    assert frame["years"][0] == 2030 and "link" in result and "late" not in result
    with pytest.raises(KeyError, match=r"late is not a first-stage variable.*of="):
        result[m.late]


def test_the_value_of_information_reuses_a_result_and_keeps_to_a_limit():
    program = shops()[1]
    result = program.solve()
    worth = program.value_of_information(result=result, time_limit=60)
    assert worth.result is result and worth.evpi.low < 600 < worth.evpi.high < 620
    assert np.isnan(program.value_of_information(result=result, time_limit=1e-9).evpi.mean)


def test_the_log_is_a_table(caplog):
    result = shops()[1].solve(log=True)
    lines = [record.getMessage().split() for record in caplog.records if record.name == "pyscpb"]
    assert lines[0] == ["phase", "samples", "estimate", "bound", "gap", "time"]
    assert lines[-1][0] == "certificate" and lines[-1][4] in str(result)
    assert logging.getLogger("pyscpb").level == logging.NOTSET


def test_a_large_model_is_told_within_a_screen():
    assert len(unit_commitment.build().describe().splitlines()) <= 24
    program = supply_chain.build()
    assert len(program.describe().splitlines()) <= 24 and "200 values enter" in program.describe()
    lines = str(program.solve(gap=0.02)).splitlines()
    assert len(lines) <= 10 and "supply  160 values" in lines[2]


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(f"from {__name__} import shops\nprogram = shops()[1]\n")
    WEEKS.stack().rename_axis(["week", "shop"]).rename("cases").to_csv("weeks.csv")
    assert main(["solve", "m.py", "--indicator", "fill", "--log", "--output", "plan.json"]) == 0
    assert "Indicators: fill[north]" in capsys.readouterr().out
    flags = ["--history", "weeks.csv", "--scenario-column", "week", "--value-column", "cases"]
    assert main(["evaluate", "m.py", "plan.json", "--of", "sold[south]", *flags]) == 0
    assert capsys.readouterr().out == "sold[south]: 35\n"

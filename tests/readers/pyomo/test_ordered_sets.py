"""SOS sets, `Piecewise` and transformed disjunctions, against costs worked out by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import gdp
from pytest import approx

import pyscpb

DEMANDS = np.array([12.0, 35.0, 70.0])
BREAKS, PRICES = [0, 10, 40, 100], [0, 60, 150, 210]  # concave: a discount on quantity


def shop():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=30)
    m.stock, m.rushed, m.paid = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100)), pyo.Var()
    m.met = pyo.Constraint(expr=m.stock + m.rushed >= m.demand)
    return m


def program_of(m, first_stage):
    program = pyscpb.TwoStageProgram.from_model(m, first_stage)
    program.random(m.demand, pyscpb.Empirical(DEMANDS))
    return program


def curve(m, variable, form):
    options = {"pw_pts": BREAKS, "f_rule": PRICES, "pw_constr_type": "EQ", "pw_repn": form}
    m.curve = pyo.Piecewise(m.paid, variable, **options)


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "MC", "INC", "BIGM_SOS1"])
def test_a_piecewise_cost_in_the_second_stage(form):
    m = shop()
    curve(m, m.rushed, form)
    m.cost = pyo.Objective(expr=2.2 * m.stock + m.paid)
    program = program_of(m, [m.stock])

    def cost(stock):
        return 2.2 * stock + np.interp((DEMANDS - stock).clip(min=0), BREAKS, PRICES).mean()

    result = program.solve()
    assert (result.status, result.objective.mean) == ("optimal", approx(min(map(cost, range(101)))))
    assert program.evaluate({"stock": 20}).mean == approx(cost(20))
    assert not any("switch" in name for name in program.simulate(result, 4).columns)


def test_a_piecewise_cost_in_the_first_stage(tmp_path):
    m = shop()
    curve(m, m.stock, "SOS2")
    m.cost = pyo.Objective(expr=m.paid + 5 * m.rushed)
    program = program_of(m, [m.stock, m.paid, m.curve])
    result = program.solve(checkpoint=tmp_path / "run.json")
    assert (result.decision["stock"], result.objective.mean) == (approx(70), approx(180))
    assert m.stock.value == approx(70)
    assert len(result.decision) == len(result.variables) == 2 + len(BREAKS)
    result.save(tmp_path / "plan.csv")
    assert program.evaluate(tmp_path / "plan.csv").mean == approx(180)
    assert program.certify(result).absolute_gap == approx(0, abs=1e-6)
    assert program.value_of_information().vss.mean > 0
    assert list(program.recourse(result, {"demand": 80}).subgradient) == list(result.decision)


def test_a_decision_that_breaks_its_set_is_refused_by_the_sets_name():
    m = shop()
    m.source = pyo.Var([1, 2], bounds=(0, np.int64(50)))
    m.total = pyo.Constraint(expr=m.stock == m.source[1] + m.source[2])
    m.one_source = pyo.SOSConstraint(var=m.source, sos=1)
    m.cost = pyo.Objective(expr=m.source[1] + 1.2 * m.source[2] + 9 * m.rushed)
    program = program_of(m, [m.stock, m.source])
    assert program.solve().decision == approx({"stock": 50, "source[1]": 50, "source[2]": 0})
    assert program.evaluate({"stock": 40, "source": [0, 40]}).mean == approx(48 + 90)
    with pytest.raises(pyscpb.InfeasibleError, match=r"one_source at source\[2\]"):
        program.evaluate({"stock": 70, "source": [50, 20]})


def test_members_without_bounds_may_be_large_or_negative():
    """Without its set this second stage is unbounded."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=30)
    m.stock, m.leg = pyo.Var(bounds=(0, 1)), pyo.Var([1, 2])
    m.spread = pyo.Constraint(expr=m.leg[1] - m.leg[2] == 1e4 * m.demand + m.stock)
    m.one_leg = pyo.SOSConstraint(var=m.leg, sos=1)
    m.cost = pyo.Objective(expr=m.leg[1] + 3 * m.leg[2])
    assert program_of(m, [m.stock]).solve().objective.mean == approx(
        -3 * (1e4 * DEMANDS.mean() + 1)
    )


def test_the_weights_give_the_order_and_a_fixed_member_counts():
    m = shop()
    m.part = pyo.Var("abc", bounds=(0, 100))
    m.part["a"].fix(1)
    m.parts = pyo.Constraint(expr=m.rushed == m.part["b"] + m.part["c"])
    m.pair = pyo.SOSConstraint(var=m.part, sos=2, weights={"a": 1, "b": 3, "c": 2})
    m.cost = pyo.Objective(expr=9 * m.stock + m.part["b"] + 2 * m.part["c"])
    assert program_of(m, [m.stock]).solve().objective.mean == approx(2 * DEMANDS.mean())


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_transformed_disjunction(transformation):
    m = shop()
    m.lot = gdp.Disjunction(expr=[[m.rushed == 0], [m.rushed >= 40]])
    m.cost = pyo.Objective(expr=2 * m.stock + 3 * m.rushed)
    pyo.TransformationFactory(transformation).apply_to(m)

    def cost(stock):
        return 2 * stock + 3 * np.where(stock < DEMANDS, np.maximum(DEMANDS - stock, 40), 0).mean()

    assert program_of(m, [m.stock]).solve().objective.mean == approx(min(map(cost, range(101))))

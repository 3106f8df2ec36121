"""Text for people shows rounding noise as 0, and numbers that are truly small as they are."""

import dataclasses
import re

import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from pyscpb.core.stage.labels import Element
from pyscpb.results.record import ConstraintLevel, Estimate, Fan, Progress, RiskFigures
from tests.results.builders import result

NOISE = 0.1 + 0.2 - 0.3
NOTHING = Estimate(NOISE, -3 * NOISE, 5 * NOISE)
EXPONENT = r"\de[-−]\d"


def texts(shown, folder):
    shown.save(folder / "plan.html")
    page = re.sub("<[^>]*>", " ", (folder / "plan.html").read_text(encoding="utf-8"))
    return "\n".join([str(shown), repr(shown), shown._repr_html_(), page])


def test_no_figure_of_a_result_shows_noise(tmp_path):
    noisy = result(
        decision={"x[1]": 5000.0, "x[2]": 9e-13, "y": -NOISE},
        variables=(Element("x[1]", "x", (1,)), Element("x[2]", "x", (2,))),
        objective=NOTHING,
        gap=NOISE,
        absolute_gap=2e-12,
        percentiles=tuple(NOISE * k for k in range(101)),
        history=tuple(Progress(k, 0.0, k * NOISE, -NOISE, "finish") for k in (1, 2)),
        stages={"first stage": Estimate(70, 70, 70), "second stage": Estimate(-70, -70, -70)},
        parts={"penalty": NOTHING},
        indicators={"shortage": NOTHING},
        constraints={"balance": ConstraintLevel(NOTHING, 0.0, NOISE)},
        duals={"budget": -NOISE},
        settings={"risk": {"level": 0.9, "weight": 1}},
        risk=RiskFigures(NOTHING, NOTHING, NOTHING),
        fans=(Fan("stock", ("1", "2"), ((0.0,) * 5, (NOISE,) * 5)),),
    )
    assert not re.search(EXPONENT, texts(noisy, tmp_path))
    assert "cost 0, within 0% of optimal" in str(noisy)
    noisy.save(tmp_path / "plan.json")
    assert pyscpb.load_result(tmp_path / "plan.json") == noisy


@pytest.mark.parametrize(("cash", "rate"), [(1e12, 2.5e-9), (1e-18, 2.5e-18)])
def test_small_numbers_in_units_of_their_own_are_shown(cash, rate):
    cost = Estimate(cash, cash, cash)
    text = str(result(decision={"cash": cash, "rate": rate}, objective=cost))
    assert re.search(r"rate +2\.5e-", text) and "cost 0" not in text


def test_a_huge_element_does_not_hide_a_small_one():
    variables = (Element("x[cash]", "x", ("cash",)), Element("x[rate]", "x", ("rate",)))
    shown = result(decision={"x[cash]": 1e12, "x[rate]": 0.05}, variables=variables)
    assert re.search(r"x\[rate\] +0\.05\n?", str(shown))


def shop(demand):
    """Whole numbers cost nothing here, since the demands are whole."""
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(range(4), bounds=(1, 9))
    m.rush = pyo.Var(range(4), within=pyo.NonNegativeIntegers, bounds=(0, 50))
    m.demand = pyo.Param(range(4), mutable=True, initialize=0)
    m.served = pyo.Constraint(range(4), rule=lambda m, k: m.rush[k] >= m.demand[k])
    m.room = pyo.Constraint(range(4), rule=lambda m, k: m.rush[k] <= 50 * m.stock[k])
    prices = [0.7, 0.6, 0.1, 0.3]
    m.cost = pyo.Objective(expr=sum(prices[k] * m.rush[k] + m.stock[k] for k in range(4)))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    for k in range(4):
        program.random(m.demand[k], demand)
    return program


def test_whole_numbers_that_cost_nothing_are_said_to():
    notes = shop(scipy.stats.randint(1, 4)).solve().notes
    assert [note for note in notes if "cost no more than fractions" in note]


def test_a_mean_of_zero_is_described_as_zero():
    assert "(mean 0, " in shop(pyscpb.Empirical([0.1, 0.2, -0.3])).describe()
    assert "(mean 2e-18, " in shop(pyscpb.Empirical([1e-18, 3e-18])).describe()


def test_a_conflict_shows_no_noise_of_the_decision():
    m = pyo.ConcreteModel()
    m.stock, m.sold = pyo.Var(bounds=(0, 9)), pyo.Var()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.served = pyo.Constraint(expr=m.sold >= m.demand)
    m.held = pyo.Constraint(expr=m.sold <= m.stock)
    m.cost = pyo.Objective(expr=m.stock)
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, pyscpb.Empirical([1, 2]))
    with pytest.raises(pyscpb.InfeasibleError, match=r"stock = 0\b"):
        program.evaluate({"stock": NOISE})


def test_a_gain_of_nothing_is_zero():
    gains = pyscpb.ValueOfInformation(NOTHING, dataclasses.replace(NOTHING, high=4.0), {}, result())
    assert not re.search(EXPONENT, str(gains)) and "(VSS): 0\n" in str(gains)

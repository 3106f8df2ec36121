"""Questions about decisions, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from models import farmer
from tests.programs import UNIFORM, must_serve, newsvendor, profit


def holds(estimate, value, width):
    return estimate.low <= value <= estimate.high < estimate.low + width


@pytest.mark.parametrize("sign", [1, -1])
def test_evaluate_and_compare(sign):
    program = newsvendor(sign=sign).program
    assert holds(program.evaluate({"order": 100}), sign * profit(100), 3)
    # Pairing removes most of the noise.
    found = program.compare({"order": 101}, {"order": 100})
    assert holds(found, sign * (profit(101) - profit(100)), 0.1)
    assert program.compare({"order": 9}, {"order": 9}).mean == 0


def test_infeasible_scenarios_are_left_out_only_on_request():
    program = must_serve(pyscpb.Empirical([10.0, 20.0, 30.0, 40.0])).program
    with pytest.raises(pyscpb.InfeasibleError, match=r"25%.*demand = 40"):
        program.evaluate({"order": 30})
    found = program.evaluate({"order": 30}, conditional=True)
    assert (found.mean, found.infeasible) == approx((20 - 300, 0.25))
    plans, risk = ({"order": 40}, {"order": 20}), pyscpb.CVaR(0.5, 1)
    # On the scenarios that both survive, the plans differ by their cost alone.
    assert program.compare(*plans, risk=risk, conditional=True).mean == approx(-400)


def test_the_farmers_value_of_information():
    found = farmer.build(textbook=True).value_of_information()
    assert (found.vss.mean, found.evpi.mean) == approx((1150, 7015.56), abs=0.005)
    assert list(found.mean_value_decision.values()) == approx([120, 80, 300])
    assert "1,150" in str(found)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_newsvendors_value_of_information(sign):
    found = newsvendor(sign=sign).program.value_of_information()
    assert holds(found.vss, profit(110) - profit(100), 3)
    assert holds(found.evpi, 15 * 100 - profit(110), 4)


def test_foresight_respects_whole_numbers():
    shop = newsvendor(pyscpb.Empirical([1.5, 3.25]))
    shop.first.order.domain = pyo.Integers
    # Foresight orders 2 or 3 and earns 17.5 or 45. Without it, 2 earns 17.5 or 30, 3 7.5 or 45.
    assert shop.program.value_of_information().evpi.mean == approx(5)


def test_a_mean_plan_that_can_fail_makes_the_vss_infinite():
    assert must_serve(UNIFORM).program.value_of_information(256).vss.mean == math.inf


@pytest.mark.parametrize("variables", [None, [], "sold"])
def test_each_row_of_a_simulation(variables):
    table = newsvendor().program.simulate({"order": 90}, 50, variables)
    sold = np.minimum(table["demand"], 90).to_numpy()
    assert list(table) == ["demand", "objective", "sold"][: 2 if variables == [] else 3]
    assert len(table) == 50 and table["demand"].between(50, 150).all()
    assert table["objective"].to_numpy() == approx(25 * sold - 900)
    assert variables == [] or table["sold"].to_numpy() == approx(sold)


@pytest.mark.parametrize("variables", [None, []])
def test_a_simulation_marks_infeasible_scenarios(variables):
    with pytest.warns(UserWarning, match="infeasible"):
        table = must_serve(UNIFORM).program.simulate({"order": 100}, 16, variables)
    assert (table["objective"].isna() == (table["demand"] > 100)).all()


def test_the_recourse_of_a_poor_harvest():
    program, plan = farmer.build(), {"acres": [170, 80, 250]}
    found = program.recourse(plan, {"yields": {"wheat": 2, "corn": 2.4, "beets": 16}})
    assert found.value == approx(-157_720)
    chosen = [found.solution[name] for name in ("sold[wheat]", "bought[corn]", "sold[beets]")]
    assert chosen == approx([140, 48, 4000])
    assert list(found.subgradient.values()) == approx([-170 * 2, -210 * 2.4, -36 * 16])
    with pytest.raises(pyscpb.ModelError, match=r"no value for yields\[corn\]"):
        program.recourse(plan, {"yields[wheat]": 2})


def test_an_infeasible_recourse_names_its_rows():
    with pytest.raises(pyscpb.InfeasibleError, match="served"):
        must_serve(UNIFORM).program.recourse({"order": 10}, {"demand": 20})


def test_describe():
    text = farmer.build(textbook=True).describe()
    assert "First stage: 3 variables, 1 row" in text and "HiGHS" in text and "Scenarios: 3" in text
    assert "yields[corn] enters the coefficient of acres[corn] in feed[corn]" in text

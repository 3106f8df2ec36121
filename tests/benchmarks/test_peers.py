"""The peers solve the same problems as pyscpb does."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.second_stage import SecondStage
from tests.benchmarks.instances import problem, program
from tests.benchmarks.peers import extensive
from tests.benchmarks.peers.loops import INTERFACES, PersistentHighs
from tests.benchmarks.peers.scenario import scenario_model


def total_cost(model, decision, scenarios):
    recourse = SecondStage(model).solve_many(decision, scenarios).values.mean()
    return Functions(model.first).cost(decision)[0] + recourse


@pytest.mark.parametrize(("name", "sizes"), [("capacity", {}), ("paper_a", {"n": 5})])
def test_the_extensive_form_values_its_decision_as_we_do(name, sizes):
    model = program(name, **sizes)._compile()
    scenarios = extensive.sample(model, 4)
    optimum, decision = extensive.solve(model, scenarios)
    assert total_cost(model, decision, scenarios) == pytest.approx(optimum, rel=1e-6)


def test_a_scenario_model_has_the_optimum_of_its_extensive_form():
    scenarios = extensive.sample(problem("capacity"), 1)
    model = scenario_model(problem("capacity"), scenarios[0])
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(
        extensive.solve(problem("capacity"), scenarios)[0]
    )


@pytest.mark.parametrize("interface", INTERFACES)
def test_the_persistent_loop_gives_our_values_and_valid_cuts(smps, interface):
    model = problem("lands")
    oracle, own = PersistentHighs(model, interface), SecondStage(model)
    here, there = np.array([3.1, 4.2, 2.3, 3.4]), np.array([2.0, 5.0, 4.0, 2.0])
    for scenario in extensive.sample(model, 4):
        value, slope = oracle(here, scenario)
        assert value == pytest.approx(own.solve(here, scenario).value)
        assert value + slope @ (there - here) <= own.solve(there, scenario).value + 1e-9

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
from tests.multistage import brazil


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


@pytest.fixture
def novomodelo(smps):
    pytest.importorskip("novomodelo")
    pytest.importorskip("pyarrow")
    from tests.benchmarks.peers import novomodelo

    return novomodelo


def test_novomodelo_nears_the_published_optimum_from_below(novomodelo):
    _, bound = novomodelo.lower_bounds(3, "level1", threads=1, seconds=60, iterations=100)[-1]
    assert (1 - 1e-4) * brazil.PUBLISHED_OPTIMUM <= bound <= brazil.PUBLISHED_OPTIMUM


def test_novomodelo_has_our_optimum_in_a_drought(novomodelo, monkeypatch):
    """A year with a fifth of the water uses every tier of the deficit."""
    monkeypatch.setattr(brazil.data(), "history", brazil.data().history[:1] / 5)
    own = brazil.historical(12).solve(gap=1e-8, workers=1, cross_validate=False)
    _, bound = novomodelo.lower_bounds(12, "dynamic", threads=1, seconds=60, iterations=100)[-1]
    assert bound == pytest.approx(own.objective.mean, rel=1e-6)

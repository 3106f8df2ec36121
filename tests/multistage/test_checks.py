"""Every stage of a policy keeps the user's rows, whoever has solved it."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from pyscpb.core.deadline import NEVER
from pyscpb.multistage import stage_solver
from pyscpb.solvers.compiled import machine_code
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.oracle import Failure
from tests.multistage.known import hydro_thermal
from tests.multistage.switched import duty, lot_sizing

FOLDER = Path(__file__).parent / "policies"
TWO_DEMANDS = pyscpb.Empirical([2, 9])


def assert_no_goods_without_a_setup(paths):
    assert paths["made"].notna().all() and paths["made"].max() > 0
    assert (paths["made"][paths["setup"] == 0] <= 1e-6).all()


@pytest.mark.parametrize("big_m, low, width", [(1e7, 2, 7), (1e6, 0.2, 0.6), (1e12, 2, 7)])
def test_a_policy_pays_for_its_setups(big_m, low, width):
    """The first demand forces a setup, and a setup in each period is always feasible."""
    program, mean = lot_sizing(big_m, scipy.stats.uniform(low, width)), low + width / 2
    result = program.solve(max_samples=2000, workers=1)
    assert result.status != "gap_reached" and result.objective.high >= 20 + 3 * mean
    assert result.details["bound"] <= 60 + 3 * mean
    assert program.evaluate(result, 128, workers=1).high >= 20 + 3 * mean
    assert program.decide(result, {"demand": [mean]})["setup[1]"] == 1
    assert_no_goods_without_a_setup(program.simulate(result, 64))


@pytest.mark.parametrize("storage", [None, 20])
@pytest.mark.parametrize("demand", [1e-4, 5, 5000])
def test_a_value_off_the_tree_needs_a_setup_too(demand, storage):
    program = lot_sizing(1e9, TWO_DEMANDS, storage)
    now = program.decide(program.solve(workers=1), {"demand": [demand]})
    assert now["setup[1]"] == 1 and now["made[1]"] - now["stock[1]"] == approx(demand)


def test_a_tightened_big_m_raises_the_bound():
    """Nothing beyond 9 + 20 can be made at once, so the relaxation pays 20 for each 29 or so."""
    result = lot_sizing(1e9, TWO_DEMANDS, storage=20).solve("sddp", max_samples=2000, workers=1)
    assert 16.5 + 0.9 * 20 * 16.5 / 29 <= result.details["bound"] <= 16.5 + 20 * 16.5 / 29


def test_a_rare_state_of_a_chain_counts_in_the_tightening():
    """Without any storage, each period makes its own demand."""
    rare = [1 - 1e-5, 1e-5]
    chain = pyscpb.MarkovChain([2, 5000], [rare, rare], rare)
    result = lot_sizing(1e9, chain, storage=0).solve(workers=1)
    assert result.objective.mean == approx(3 * (20 + np.dot(rare, [2, 5000])))


@pytest.mark.parametrize("method", ["extensive", "sddp"])
def test_a_big_m_does_not_drown_a_running_sum(method):
    result = duty().solve(method, workers=1)
    assert result.objective.mean == approx(6) and result.details["bound"] <= 6 + 1e-6


def test_a_stored_policy_that_rounded_its_setups_decides_feasibly():
    program, stored = (
        lot_sizing(1e7, scipy.stats.uniform(2, 7)),
        FOLDER / "unchecked_lot_sizing.json",
    )
    assert pyscpb.load_result(stored).objective.mean < 20
    assert_no_goods_without_a_setup(program.simulate(stored, 64))


def test_a_stored_tree_that_breaks_a_row_is_repaired():
    """It covers nothing ahead, so the need is covered late."""
    program, stored = duty(), FOLDER / "unchecked_duty.json"
    assert pyscpb.load_result(stored).objective.mean == 0
    assert program.decide(stored, {"need": [2, 6]})["late[2]"] == approx(6)
    assert program.evaluate(stored, workers=1).mean == approx(5 * 4)
    assert program.compare(stored, stored, workers=1).mean == 0


def test_a_tree_without_cuts_is_repaired_too():
    program, result = duty(), pyscpb.load_result(FOLDER / "unchecked_duty.json")
    stages = [{**stage, "nodes": []} for stage in result.policy["stages"]]
    tree = dataclasses.replace(result, policy={**result.policy, "stages": stages})
    assert program.evaluate(tree, workers=1).mean == approx(5 * 4)


def spoil_highs(monkeypatch, values=1.0, variables=1.0):
    solve = HighsOracle.solve

    def wrong(*arguments):
        found = solve(*arguments)
        return dataclasses.replace(
            found, value=values * found.value, variables=variables * found.variables
        )

    monkeypatch.setattr(machine_code, "runner", lambda deadline: None)
    monkeypatch.setattr(HighsOracle, "solve", wrong)


def test_a_wrong_decision_is_solved_again_and_then_an_error(monkeypatch):
    program = hydro_thermal()
    result, inflows = program.solve(workers=1), {f"inflow[{t}]": [10, 70] for t in (1, 2, 3)}
    spoil_highs(monkeypatch, variables=0.99)
    paths = program.simulate(result, scenarios=pd.DataFrame(inflows))
    assert (paths["hydro"] + paths["thermal"]).tolist() == approx([150] * 6)

    def fails(*arguments):
        raise Failure("no solution passed")

    monkeypatch.setattr(stage_solver, "solve_rescaled", fails)
    with pytest.raises(pyscpb.SolverError, match="no solution passed"):
        program.decide(result, {"inflow": [10]})


def test_a_wrong_value_makes_no_cut_beside_a_big_m(monkeypatch):
    """The relaxation makes each demand at 1, and pays next to nothing for its setups."""
    spoil_highs(monkeypatch, values=1.5)
    result = lot_sizing(1e9, TWO_DEMANDS).solve("sddp", max_samples=50, workers=1)
    assert result.details["bound"] == approx(16.5, abs=1e-4)


def test_a_quadratic_row_is_checked():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(2)
    m.room = pyo.Param(m.T, mutable=True, initialize=1)
    m.x = pyo.Var(m.T)
    m.disc = pyo.Constraint(m.T, rule=lambda m, t: m.x[t] ** 2 <= m.room[t])
    m.cost = pyo.Objective(expr=-sum(m.x.values()))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.room, pyscpb.Empirical([1, 4]))
    graph, [policy] = program._with_policies(program.solve(workers=1))
    level, node = policy.tree[1], graph.nodes[1]
    too_far = level.variables * [[1.0], [1.01]]
    posed = np.zeros(2, dtype=int), np.zeros((2, 0)), node.features_of(level.values)
    variables, solved_again = policy.checked(node, *posed, too_far, NEVER)
    assert list(solved_again) == [1]
    assert (variables * graph.variable_units(1)).ravel() == approx([1, 2], abs=1e-5)

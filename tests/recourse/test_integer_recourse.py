"""Integer second stages through every call of a program."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from models import server_location
from pyscpb.recourse.preparation import prepared
from pyscpb.recourse.second_stage import SecondStage
from tests.programs import PAPER_METHODS, numbers, tuned
from tests.statistics.whole import HIRED, LOAD, OWNED, depot_cost, fleet, trucks

DEMAND = scipy.stats.gamma(6, scale=100 / 6)


def listed_fleet(demands=(50.0, 90.0, 130.0)):
    """With four trucks owned, 0, 1 and 3 are hired. Five are best, at 300 + 150 × 2 / 3."""
    return fleet([pyscpb.Empirical(demands)])


def test_evaluate_compare_and_certify():
    program = fleet([DEMAND])[1]
    estimate, difference = (
        program.evaluate({"owned": [3]}),
        program.compare({"owned": [3]}, {"owned": [5]}),
    )
    assert estimate.low <= depot_cost(3, DEMAND) <= estimate.high < estimate.low * 1.01
    assert difference.low <= depot_cost(3, DEMAND) - depot_cost(5, DEMAND) <= difference.high
    gap = depot_cost(3, DEMAND) - min(depot_cost(owned, DEMAND) for owned in range(12))
    assert gap <= program.certify({"owned": [3]}, gap=0.01).absolute_gap <= 1.3 * gap


def test_recourse_has_a_solution_and_no_duals():
    found = fleet([DEMAND])[1].recourse({"owned": [3]}, {"demand": [101]})
    assert found == pyscpb.Recourse(
        3 * HIRED, {"owned[0]": None}, {"hired[0]": 3}, {"carried[0]": None}
    )


def test_simulate_hires_whole_trucks():
    table = fleet([DEMAND])[1].simulate({"owned": [3]}, samples=200)
    hired = np.ceil(table["demand[0]"] / LOAD - 3).clip(lower=0)
    assert table["hired[0]"].tolist() == hired.tolist()
    assert table["objective"].to_numpy() == approx(3 * OWNED + HIRED * hired.to_numpy())


def test_smps_files_keep_the_integers(tmp_path):
    listed_fleet()[1].write_smps(tmp_path)
    result = pyscpb.read_smps(tmp_path).solve()
    assert (result.status, result.objective.mean) == ("optimal", approx(400))


@pytest.mark.parametrize("method", ["auto", "extensive", pyscpb.SAA(48)], ids=str)
def test_the_result_says_what_integrality_costs(method, tmp_path):
    result = listed_fleet()[1].solve(method)
    assert result.decision == {"owned[0]": 5}
    # In one scenario of three, two trucks are hired where one and a half would do.
    assert result.details["integrality"]["mean"] == approx(HIRED / 2 / 3)
    result.save(tmp_path / "plan.html")
    for text in (str(result), (tmp_path / "plan.html").read_text(encoding="utf-8")):
        assert "whole numbers in the second stage cost 25 more" in text


def test_the_value_of_information():
    found = listed_fleet((40.0, 80.0, 180.0))[1].value_of_information()
    # Four trucks cost 240 + 250, the mean's five 300 + 200, and foresight 60 × 15 / 3.
    assert (found.vss.mean, found.evpi.mean) == (approx(10), approx(190))


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_papers_methods_point_to_auto(method):
    program = fleet([DEMAND], pyo.NonNegativeReals)[1]
    with pytest.raises(
        pyscpb.ModelError, match=r'hired\[0\] must be whole numbers. Use method="auto"'
    ):
        program.solve(method)


def pairs(odd_share):
    """Goods leave in pairs, so an odd demand needs a spare to be bought beforehand."""
    m = pyo.ConcreteModel()
    m.odd, m.noise = (pyo.Param(mutable=True, initialize=0) for _ in range(2))
    m.spare, m.used = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    m.pairs = pyo.Var(within=pyo.NonNegativeIntegers)
    m.at_hand = pyo.Constraint(expr=m.used <= m.spare)
    m.exact = pyo.Constraint(expr=2 * m.pairs + m.used == 4 + m.odd)
    m.cost = pyo.Objective(expr=5 * m.spare + (1 + m.noise) * m.pairs)
    program = pyscpb.TwoStageProgram.from_model(m, [m.spare])
    program.random(m.odd, scipy.stats.bernoulli(odd_share))
    program.random(m.noise, scipy.stats.uniform())
    return m, program


@pytest.mark.parametrize("odd_share", [0.3, 1e-4])
def test_a_plan_that_fails_only_in_whole_numbers_is_cut_off(odd_share):
    program = pairs(odd_share)[1]
    result = program.solve(gap=0.01)
    assert (result.status, result.decision) == ("gap_reached", {"spare": 1})
    with pytest.raises(
        pyscpb.InfeasibleError, match="no whole numbers of used, pairs when odd = 1"
    ):
        program.evaluate({"spare": 0})


def test_no_plan_with_whole_recourse_is_an_error():
    m, program = pairs(0.5)
    m.spare.setub(0)
    with pytest.raises(pyscpb.InfeasibleError, match=r"in whole numbers.*odd = 1"):
        program.solve()


def test_a_rare_fixed_charge_that_the_relaxation_hides_is_planned_for():
    m = pyo.ConcreteModel()
    m.outage, m.noise = (pyo.Param(mutable=True, initialize=0) for _ in range(2))
    m.backup, m.rescue = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    m.rows = pyo.Constraint(expr=m.backup + 1000 * m.rescue >= m.outage)
    m.cost = pyo.Objective(expr=5 * m.backup + 1e6 * m.rescue + 1000 + 300 * m.noise**3)
    program = pyscpb.TwoStageProgram.from_model(m, [m.backup])
    program.random(m.outage, scipy.stats.bernoulli(1e-4))
    program.random(m.noise, scipy.stats.uniform())
    assert program.solve().decision == {"backup": 1}


@pytest.mark.parametrize("big", [1e3, 1e9, 1e14])
def test_a_big_m_on_a_second_stage_binary_is_paid_for(big):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.stock, m.rushed = pyo.Var(bounds=(0, 100)), pyo.Var(within=pyo.NonNegativeReals)
    m.ordered = pyo.Var(within=pyo.Binary)
    m.switch = pyo.Constraint(expr=m.rushed <= big * m.ordered)
    m.met = pyo.Constraint(expr=m.stock + m.rushed >= m.demand)
    m.cost = pyo.Objective(expr=m.stock + 40 * m.ordered + m.rushed / 2)
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, pyscpb.Empirical([10, 20, 20.01, 90]))
    result = program.solve()
    assert result.decision["stock"] == approx(20.01)
    assert result.objective.mean == approx(20.01 + (40 + 69.99 / 2) / 4)
    assert program.recourse({"stock": 20}, {"demand": 20.01}).value == approx(40.005)


@pytest.mark.parametrize("shared_limit", [False, True])
def test_a_dear_overflow_beside_whole_clients_is_scaled_well(shared_limit):
    m = server_location.model(3, 5)
    m.cost.expr += 1e4 * sum(m.overflow.values())
    if shared_limit:
        m.limit = pyo.Constraint(expr=sum(m.overflow.values()) <= 500)
    program = pyscpb.TwoStageProgram.from_model(m, [m.open])
    program.random(m.work, pyscpb.Empirical([[each.value for each in m.work.values()]] * 2))
    sizes = np.abs(prepared(program._compile()).second.matrix.value.base)
    assert 1e-6 < sizes[sizes > 0].min() <= sizes.max() < 1e6
    result = program.solve()
    pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 0})
    assert result.objective.mean == approx(pyo.value(m.cost))


def test_an_integer_is_not_bounded_by_the_demand_that_it_covers():
    """One truck covers a demand of half its load, so `hired <= demand / load * open` is wrong."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.open, m.hired = pyo.Var(within=pyo.Binary), pyo.Var([0, 1], within=pyo.NonNegativeIntegers)
    m.yard = pyo.Constraint(expr=m.hired[0] + m.hired[1] <= 9 * m.open)
    m.met = pyo.Constraint(expr=20 * m.hired[0] + 30 * m.hired[1] >= m.demand)
    m.cost = pyo.Objective(expr=m.open + 2 * m.hired[0] + 5 * m.hired[1])
    program = pyscpb.TwoStageProgram.from_model(m, [m.open])
    program.random(m.demand, pyscpb.Empirical([10, 25]))
    assert program.solve().objective.mean == approx(1 + (2 + 4) / 2)


@pytest.mark.parametrize("nodes", [3, 400])
def test_trees_searched_together_agree_with_highs(nodes):
    problem = prepared(server_location.build(4, 7)._compile())
    point, features = np.array([1.0, 0, 1, 1]), problem.scenarios((0,), 40)
    together = SecondStage(tuned(problem, tree_nodes=nodes)).solve_many(point, features)
    alone = [SecondStage(problem).solve(point, row).value for row in features]
    assert together.values == approx(alone)
    assert together.bounds == approx(alone)
    loose = SecondStage(problem).solve_many(point, features, tolerance=(room := 0.05 * alone[0]))
    assert (loose.bounds <= together.values + 1e-9).all()
    assert (together.values - 1e-9 <= loose.values).all()
    assert (loose.values <= loose.bounds + room + 1e-9).all()


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_workers_and_a_checkpoint_change_no_number(tmp_path):
    program, path = trucks().program, tmp_path / "run.json"
    expected = numbers(program.solve(gap=0.01, workers=1, checkpoint=path))
    with ProcessPoolExecutor(2) as pool:
        assert numbers(program.solve(gap=0.01, executor=pool)) == expected
    assert numbers(program.solve(gap=0.01, workers=2, checkpoint=path)) == expected


def test_cvar_on_a_continuous_demand():
    risk = pyscpb.CVaR(0.9, 1)
    result = fleet([DEMAND])[1].solve(gap=0.01, risk=risk)

    def cost(owned):
        tail = (DEMAND.sf(LOAD * (owned + np.arange(200))) / (1 - risk.level)).clip(max=1).sum()
        return depot_cost(owned, DEMAND) + OWNED * owned + HIRED * tail

    assert result.status == "gap_reached"
    assert cost(result.decision["owned[0]"]) - min(map(cost, range(21))) <= result.absolute_gap
    assert math.isclose(result.objective.mean, cost(result.decision["owned[0]"]), rel_tol=0.01)


def test_large_trees_are_solved_roughly_and_the_figures_still_hold():
    known = trucks()
    exact = known.program.solve(gap=0.2)
    rough = tuned(known.program, large_tree_effort=0).solve(gap=0.2)
    assert rough.objective.low <= known.of(rough) <= rough.objective.high
    assert known.of(rough) - known.optimum <= rough.absolute_gap
    width = (
        rough.objective.high - rough.objective.low - (exact.objective.high - exact.objective.low)
    )
    assert width == approx(2 * 0.2 / 20 * known.optimum, rel=0.2)

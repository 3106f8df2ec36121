"""Adaptive partitions and penalty cuts, against enumeration and the extensive form."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from models import facility_location, unit_commitment
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.preparation import prepared
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.risk.averse import risk_averse
from pyscpb.solvers.deterministic import solve_deterministic, within
from pyscpb.twostage.saa.cells import Cells, jensen_holds
from pyscpb.twostage.saa.partitions import solve_by_partitions
from pyscpb.twostage.saa.penalties import PenaltyCuts, penalties_of
from pyscpb.twostage.saa.routes import probed, route_for
from pyscpb.twostage.saa.sample_average import SampleAverage, unobserved
from pyscpb.twostage.saa.solution import StoppingRule
from tests.programs import numbers, tuned
from tests.statistics.planning import FUEL, RENTS, SHED, SIZES, commitment, commitment_model

HOURS = 5
CHOICES = np.array(list(itertools.product([0, 1], repeat=4)))
EXPENSIVE = {"laddered_integer_form": 0, "exact_extensive_form": 0, "fallback_integer_form": 0}


def with_history(random_fuel=False):
    """The program, and its optimum by enumeration of each hour's choices."""
    rng = np.random.default_rng(0)
    demands, fuels = rng.uniform(30, 120, (40, HOURS)), np.full((40, 1), FUEL)
    m, program = commitment_model(HOURS)
    if random_fuel:
        fuels = rng.uniform(5, 15, (40, 1))
        program.random([m.demand, m.fuel], pyscpb.Empirical(np.hstack([demands, fuels])))
    else:
        program.random(m.demand, pyscpb.Empirical(demands))

    def hourly(choice):
        served = demands.clip(max=choice @ SIZES)
        return choice @ RENTS + (fuels * served + SHED * (demands - served)).mean(axis=0)

    return program, np.min([hourly(choice) for choice in CHOICES], axis=0).sum()


def small_commitment(risk=None):
    problem = prepared(unit_commitment.build(units=4, hours=6)._compile())
    problem = problem if risk is None else risk_averse(problem, risk)
    return SampleAverage(problem, problem.sample((0, 1), 12), NEVER)


def whole_form(sample):
    problem = sample.problem
    return extensive_form(problem.first, problem.second, sample.features, sample.weights)


@pytest.mark.parametrize("random_fuel", [False, True])
def test_an_expensive_problem_stops_at_its_gap_with_a_true_bound(monkeypatch, random_fuel):
    monkeypatch.setattr("pyscpb.twostage.saa.continuous_routes.solve_in_one_call", pytest.fail)
    program, optimum = with_history(random_fuel)
    assert jensen_holds(program._compile()) != random_fuel
    result = tuned(program, **EXPENSIVE, fallback_extensive_form=0).solve(gap=0.08)
    assert result.status in ("gap_reached", "optimal")
    assert result.gap <= 0.08
    assert result.objective.mean - result.absolute_gap <= optimum * (1 + 1e-9)
    assert result.objective.mean == approx(optimum, rel=0.01)


@pytest.mark.parametrize("random_fuel", [False, True])
def test_a_gap_of_zero_insists_on_the_optimum(random_fuel):
    program, optimum = with_history(random_fuel)
    result = tuned(program, **EXPENSIVE, fallback_extensive_form=0).solve(gap=0)
    assert result.status == "optimal"
    assert result.objective.mean == approx(optimum)


@pytest.mark.parametrize("risk", [None, pyscpb.CVaR(0.75, 2)])
def test_the_bound_and_the_decision_enclose_the_optimum(risk):
    sample = small_commitment(risk)
    problem, optimum = sample.problem, solve_deterministic(whole_form(sample)).value
    feasible_set = FeasibleSet(problem, FeasibilityCuts())
    start = feasible_set.nearest_decision(np.zeros(problem.first.variables))
    rule = StoppingRule(tolerance=2e-3 * optimum)
    found = solve_by_partitions(sample, feasible_set, start, rule, unobserved)
    assert found.bound <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= found.value <= found.bound * 1.01


def test_the_penalties_are_the_shed_and_the_dumped_load():
    problem = small_commitment().problem
    names = [
        problem.second_labels.variables[j].name for j in penalties_of(problem, NEVER).variables
    ]
    assert {f"{kind}[{t}]" for kind in ("shed", "dumped") for t in range(1, 7)} <= set(names)
    assert not any("coal" in name for name in names)


@pytest.mark.parametrize("seed", range(3))
def test_penalty_cuts_hold_for_the_means_of_any_decision_and_any_cells(seed):
    sample, rng = small_commitment(), np.random.default_rng(seed)
    problem = sample.problem
    feasible_set, count = FeasibleSet(problem, FeasibilityCuts()), problem.first.variables
    cuts = PenaltyCuts(sample, penalties_of(problem, NEVER))
    for _ in range(3):
        unpaid = np.zeros(len(cuts.penalties.variables))
        assert cuts.separate(feasible_set.project(rng.random(count)), unpaid, 0.0) > 0
    cells = Cells.single(sample.scenarios).split_by(rng.random(len(sample)) < 0.5)
    for _ in range(3):
        point = feasible_set.project(rng.random(count))
        solution = solve_deterministic(within(whole_form(sample).relaxed(), point, point)).point
        recourse = solution[count:].reshape(len(sample), -1)
        means = [recourse[cells.of == cell].mean(axis=0) for cell in range(len(cells))]
        columns = np.concatenate([point, *means])
        for entries, lower in cuts.rows(cells.of, cells.masses):
            activity = entries.at(np.zeros(0), (len(lower), len(columns))) @ columns
            assert (activity >= lower - 1e-6 * (1 + np.abs(lower))).all()


def test_cells_are_split_between_scenarios_whose_slopes_differ():
    scenarios = small_commitment().scenarios
    kind = np.arange(12) % 3 == 0
    cells = Cells.single(scenarios).refined(np.zeros(12), np.outer(kind, [1.0, -2.0]))
    assert len(cells) == 2
    assert len(set(zip(cells.of, kind, strict=True))) == 2
    assert len(cells.refined(np.zeros(12), np.outer(kind, [1.0, -2.0]))) == 2


def test_a_second_stage_without_penalties_gets_feasibility_cuts():
    m, program = commitment_model(HOURS)
    m.shed.fix(0)
    program.random(m.demand, scipy.stats.uniform(40, 70))
    result = program.solve(gap=0.01)
    # The cheapest units that cover 110 are the two largest.
    assert [result.decision[f"on[2,{unit}]"] for unit in range(4)] == [1, 1, 0, 0]
    assert result.objective.low <= HOURS * (RENTS[:2].sum() + FUEL * 75) <= result.objective.high


def test_no_decision_is_an_error_that_names_the_row():
    m, program = commitment_model(HOURS)
    m.shed.fix(0)
    program.random(m.demand, scipy.stats.uniform(100, 70))
    with pytest.raises(pyscpb.InfeasibleError, match=r"limit\[0,0\].* cannot hold when demand"):
        program.solve()


def test_the_route_is_left_where_the_mean_scenario_says_little():
    for build, route in [
        (unit_commitment.build, "partitions"),
        (facility_location.build, "branch and cut"),
    ]:
        problem = probed(tuned(prepared(build()._compile()), many_integers=10), NEVER)
        assert route_for(problem, 100).name == route


def test_workers_change_no_number():
    one, two = (commitment(12).program.solve(gap=0.01, workers=count) for count in (1, 2))
    assert numbers(one) == numbers(two)


def test_the_decision_is_loaded_into_the_model():
    m, program = commitment_model(2)
    program.random(m.demand, scipy.stats.uniform(20, 5))
    program.solve(gap=0.01)
    assert [pyo.value(m.on[0, unit]) for unit in range(4)] == [0, 0, 1, 0]

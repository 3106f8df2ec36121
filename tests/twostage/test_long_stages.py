"""Long second stages, against extensive forms in plain Pyomo."""

import concurrent.futures
import math

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from models import capacity, island_grid, unit_commitment
from pyscpb.recourse.preparation import prepared
from pyscpb.solvers.interior.optimum import BlockSolver
from pyscpb.twostage.saa.interior import has_long_recourse
from tests.programs import tuned

HOURS, YEARS, CAP = 72, 3, 150e3
PLAIN = {"cross_validate": False, "progress": False}
FIRST_STAGE = ("plant", "power", "energy", "turbines")


def program(**options):
    options = {"hours": HOURS, "years": YEARS, "random_gas": False} | options
    return tuned(island_grid.build(**options), long_rows=100, long_depth=24)


def extensive(prices=None, cap=CAP, whole=False, level=None, decision=None):
    """Return the optimum and the cap's dual, with equally likely gas prices and any CVaR added."""
    m, years = pyo.ConcreteModel(), []
    m.rows, m.dual = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.IMPORT * (not whole))
    for row in island_grid.weather(HOURS, YEARS):
        for price in [island_grid.GAS_PRICE.mean()] if prices is None else prices:
            year = island_grid.deterministic(HOURS, whole)
            for param, values in zip(
                (year.wind, year.sun, year.demand), row.reshape(3, -1), strict=True
            ):
                param.store_values(dict(enumerate(values)))
            year.gas_price.set_value(price)
            year.cost.deactivate()
            m.add_component(f"year{len(years)}", year)
            years.append(year)
    for year in years:
        for name in FIRST_STAGE:
            for index, variable in year.component(name).items():
                given = decision and decision[variable.local_name]
                if decision or year is not years[0]:
                    m.rows.add(variable == (given if decision else years[0].component(name)[index]))
    cost = sum(year.cost.expr for year in years) / len(years)
    if level is not None:
        m.threshold, m.excess = pyo.Var(), pyo.Var(range(len(years)), within=pyo.NonNegativeReals)
        for number, year in enumerate(years):
            m.rows.add(m.excess[number] >= year.cost.expr - m.threshold)
        cost += m.threshold + sum(m.excess[:]) / len(years) / (1 - level)
    m.cap = pyo.Constraint(expr=sum(year.emissions for year in years) / len(years) <= (cap or 1e9))
    m.cost = pyo.Objective(expr=cost)
    pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 1e-8})
    return pyo.value(m.cost), m.dual.get(m.cap)


def is_certified(result, optimum):
    slack = 1e-6 * optimum
    return optimum - slack <= result.objective.high <= optimum + result.absolute_gap + slack


@pytest.fixture
def solves(monkeypatch):
    """The problems that reach the interior-point method by blocks."""
    seen, solve = [], BlockSolver.solve
    monkeypatch.setattr(
        BlockSolver, "solve", lambda own, *given: seen.append(given[0]) or solve(own, *given)
    )
    return seen


def test_a_week_with_storage_is_long_and_ordinary_stages_are_not():
    assert has_long_recourse(island_grid.build(hours=168)._compile())
    for other in (island_grid.build(hours=24), capacity.build(), unit_commitment.build()):
        assert not has_long_recourse(other._compile())


@pytest.mark.parametrize("cap", [None, CAP])
def test_the_optimum_and_the_price_of_co2(cap, solves):
    result, (optimum, dual) = program(co2_cap=cap).solve(**PLAIN), extensive(cap=cap)
    assert solves and result.status == "optimal"
    assert result.objective.mean == approx(optimum, rel=1e-7)
    if cap:
        assert result.constraints["co2"].price == approx(dual, rel=1e-4)


@pytest.mark.parametrize("cap", [None, CAP])
def test_a_solve_that_stops_at_its_gap_has_a_true_cost_and_bound(cap):
    large = tuned(program(co2_cap=cap), fallback_extensive_form=0)
    result = large.solve(gap=0.01, **PLAIN)
    assert result.status == "gap_reached" and 1e-5 < result.gap <= 0.01
    assert is_certified(result, extensive(cap=cap)[0])
    assert extensive(cap=cap, decision=result.decision)[0] <= result.objective.mean * (1 + 1e-7)


@pytest.mark.parametrize("cap", [None, CAP])
def test_whole_turbines(cap, solves):
    result = program(co2_cap=cap, whole_turbines=True).solve(gap=1e-4, **PLAIN)
    assert solves and result.decision["turbines"] == round(result.decision["turbines"])
    assert result.gap <= 1e-4 and is_certified(result, extensive(cap=cap, whole=True)[0])


@pytest.mark.parametrize("cap", [None, CAP])
def test_cvar_in_the_objective(cap, solves):
    result = program(co2_cap=cap).solve(risk=pyscpb.CVaR(0.5, 1), **PLAIN)
    assert solves and is_certified(result, extensive(cap=cap, level=0.5)[0])


def test_a_plant_that_the_pilot_does_without_keeps_a_sensible_unit():
    units = prepared(program(co2_cap=None)._compile()).decision_units
    assert units.max() / units.min() < 1e4


def test_threads_processes_and_dask_give_one_answer():
    distributed = pytest.importorskip("distributed")
    posed = tuned(program(years=12), cluster_form=0)
    alone = posed.solve(workers=1, **PLAIN)
    cluster = distributed.Client(
        n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None
    )
    with cluster, concurrent.futures.ProcessPoolExecutor(1) as pool:
        for where in ({"workers": 2}, {"executor": pool}, {"executor": cluster}):
            assert posed.solve(**where, **PLAIN).decision == alone.decision


class TestAContinuousGasPrice:
    """The reference replaces the price by the means of equally likely cells.

    That overstates the optimum, and by about a quarter as much for twice the cells.
    """

    @staticmethod
    def cell_means(count):
        spread, scores = (
            island_grid.GAS_PRICE.kwds["s"],
            scipy.stats.norm.ppf(np.linspace(0, 1, count + 1)),
        )
        return count * island_grid.GAS_PRICE.mean() * np.diff(scipy.stats.norm.cdf(scores - spread))

    @pytest.mark.parametrize("cap", [None, CAP])
    def test_the_certificate_holds(self, cap, solves):
        posed = program(co2_cap=cap, random_gas=True)
        result = posed.solve(gap=0.002, **PLAIN)
        assert solves and result.status == "gap_reached"
        prices = self.cell_means(16)
        optimum = extensive(prices, cap)[0]
        assert (
            result.objective.high - result.absolute_gap <= optimum <= result.objective.high * 1.0002
        )
        fresh = posed.evaluate(result, samples=256)
        assert fresh.low <= result.objective.high and result.objective.low <= fresh.high

    def test_a_large_stage_that_is_not_long_is_enclosed_too(self, solves):
        posed = tuned(program(random_gas=True), long_depth=10**6)
        result, optimum = posed.solve(gap=0.005, **PLAIN), extensive(self.cell_means(8))[0]
        assert not solves and result.status == "gap_reached"
        assert (
            result.objective.high - result.absolute_gap <= optimum <= result.objective.high * 1.001
        )
        assert result.parts["fuel"].low == result.parts["fuel"].high

    def test_a_stored_rule_keeps_the_cap_at_any_price(self, tmp_path):
        posed = program(random_gas=True)
        posed.solve(gap=0.01, **PLAIN).save(tmp_path / "plan.json")
        result = pyscpb.load_result(tmp_path / "plan.json")
        [cells] = result.multipliers["cells"]
        shares = np.diff(island_grid.GAS_PRICE.cdf([0, *cells["edges"][0], math.inf]))
        inside = 1.001 * np.append(1, cells["edges"][0])
        rows = [[*year, price] for year in island_grid.weather(HOURS, YEARS) for price in inside]
        found = posed.simulate(result, variables=["emissions"], scenarios=np.array(rows))
        mean = np.tile(shares, YEARS) @ found["emissions"] / YEARS
        assert mean == approx(result.constraints["co2"].estimate.mean, rel=1e-4)
        assert mean <= CAP * 1.0001

    @pytest.mark.parametrize("cap", [None, CAP])
    def test_a_given_decision_gets_its_gap(self, cap):
        posed, prices = program(co2_cap=cap, random_gas=True), self.cell_means(8)
        decision = posed.solve(gap=0.01, **PLAIN).decision
        decision["plant[solar]"] += 150
        excess = extensive(prices, cap, decision=decision)[0] - extensive(prices, cap)[0]
        found = posed.certify(decision, gap=0.1, progress=False)
        assert 0.95 * excess <= found.absolute_gap <= excess + 0.04 * found.objective.mean

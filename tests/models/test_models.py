"""The ready models against closed forms, published values and plain Pyomo."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.integrate
import scipy.stats

from models import (
    capacity,
    dispatch,
    facility_location,
    farmer,
    newsvendor,
    paper_a,
    paper_b,
    supply_chain,
    unit_commitment,
    utility,
)


@pytest.mark.parametrize(("harvest", "profit"), [(0.8, 59_950), (1, 118_600), (1.2, 167_667)])
def test_farmer_has_the_textbook_profit_for_each_harvest(harvest, profit):
    model = farmer.deterministic(harvest)
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(-profit, abs=0.5)


def test_capacity_is_feasible_with_nothing_built():
    first, second, _ = capacity.parts()
    assert second.nconstraints() >= 50
    first.build.fix(0)
    first.line.fix(0)
    pyo.SolverFactory("appsi_highs").solve(second)
    assert sum(capacity.HOURS.values()) == 8760
    full_load_hours = sum(capacity.HOURS[b] * capacity.LOAD[b] for b in capacity.BLOCKS)
    assert pyo.value(second.cost) == pytest.approx(14_000 * full_load_hours * 5000 / 1e6)


def test_paper_a_has_the_papers_cost():
    first, second, distributions = paper_a.parts(n=3)
    z = np.random.default_rng(0).uniform(size=6)
    first.x.set_values(dict(enumerate(z[:3])))
    second.y.set_values(dict(enumerate(z[3:])))
    xi = np.array([distribution.mean() for _, distribution in distributions])
    expected = 0.5 * z @ (np.outer(xi, xi) + 2 * np.eye(6)) @ z + xi @ z
    assert pyo.value(second.cost) == pytest.approx(expected)


def test_utilitys_exact_cost_matches_quadrature():
    problem, x = utility.Utility(2), np.array([0.6, 0.8])

    def integrand(z):
        return problem.oracle(x, z * x)[0] * scipy.stats.norm.pdf(z)

    kinks = utility.KNOTS - problem.means @ x
    expected = scipy.integrate.quad(integrand, -10, 10, points=kinks)[0]
    assert problem.expected_cost(x) == pytest.approx(expected)


def test_utility_in_pyomo_is_the_same_function():
    problem, program = utility.Utility(4), utility.build(4)
    x, xi = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.3, -1.0, 0.5, -0.7])
    found = program.recourse(
        {f"x[{i + 1}]": x[i] for i in range(4)}, {f"xi[{i + 1}]": xi[i] for i in range(4)}
    )
    assert found.value == pytest.approx(problem.oracle(x, xi)[0])


def test_farmer_has_the_textbook_optimum():
    result = farmer.build(textbook=True).solve(method="extensive")
    assert result.objective.mean == pytest.approx(-108_390)


@pytest.mark.parametrize(
    ("module", "size"),
    [(newsvendor, 1), (farmer, 3), (capacity, 15), (paper_a, 50), (paper_b, 50)],
)
def test_the_defaults_run(module, size):
    result = module.build().solve(method="scpb2", gap=None, max_samples=20)
    assert len(result.decision) == size
    assert np.isfinite(result.objective.mean)


def test_facility_location_pays_the_penalty_with_every_site_closed():
    found = facility_location.build().recourse(
        {f"open[{s}]": 0 for s in range(50)}, {f"demand[{c}]": 100 for c in range(40)}
    )
    assert found.value == pytest.approx(40 * 100 * facility_location.SHORTAGE_PENALTY)


def test_facility_location_opens_the_best_sites():
    program = facility_location.build(sites=3, customers=4, nearest=2)
    plans = [{"open": list(plan)} for plan in itertools.product((0, 1), repeat=3)]
    best = min(plans, key=lambda plan: program.evaluate(plan, samples=1000).mean)
    result = program.solve(gap=0.005)
    assert result.status == "gap_reached"
    assert list(result.decision.values()) == best["open"]


def test_dispatch_runs_every_unit_at_its_reserve_when_demand_is_far_above_it(ipopt):
    reserved = {unit: 0.1 * size for unit, size in dispatch.SIZE.items()}
    found = dispatch.build().recourse({"reserved": reserved}, {"peak": 850, "wind": [0, 0, 0]})
    hourly = sum(dispatch.FUEL[u] * reserved[u] + dispatch.WEAR[u] * np.exp(0.25) for u in reserved)
    unserved = 850 * sum(dispatch.SHAPE.values()) - 3 * sum(reserved.values())
    assert found.value == pytest.approx(3 * hourly + dispatch.LOST_LOAD * unserved)


@pytest.mark.parametrize(
    ("module", "sizes"),
    [(unit_commitment, {"units": 5, "hours": 8}), (supply_chain, {"products": 2})],
)
def test_a_planning_model_costs_in_plain_pyomo_what_its_recourse_says(module, sizes):
    program, plain = module.build(**sizes), module.model(**sizes)
    result = program.solve(gap=0.05)
    assert result.status == "gap_reached"
    for name, value in result.decision.items():
        plain.find_component(name).fix(value)
    pyo.SolverFactory("appsi_highs").solve(plain)
    usual = {
        each.name: each.value
        for part in plain.component_objects(pyo.Param)
        for each in part.values()
    }
    first_cost = pyo.value(plain.commitment if module is unit_commitment else plain.production)
    assert first_cost + program.recourse(result, usual).value == pytest.approx(
        pyo.value(plain.cost)
    )

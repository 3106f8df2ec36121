"""The ready models against closed forms, published values and plain Pyomo."""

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
    first, second, laws = paper_a.parts(n=3)
    z = np.random.default_rng(0).uniform(size=6)
    first.x.set_values(dict(enumerate(z[:3])))
    second.y.set_values(dict(enumerate(z[3:])))
    xi = np.array([law.mean() for _, law in laws])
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
    [(newsvendor, 1), (farmer, 3), (capacity, 15), (paper_a, 50), (paper_b, 50), (dispatch, 4)],
)
def test_the_defaults_run(module, size, request):
    if module is dispatch:
        request.getfixturevalue("ipopt")
    result = module.build().solve(method="scpb2", gap=None, max_samples=20)
    assert len(result.decision) == size
    assert np.isfinite(result.objective.mean)


def test_facility_location_pays_the_penalty_with_every_site_closed():
    found = facility_location.build().recourse(
        {f"open[{s}]": 0 for s in range(50)}, {f"demand[{c}]": 100 for c in range(40)}
    )
    assert found.value == pytest.approx(40 * 100 * facility_location.SHORTAGE_PENALTY)

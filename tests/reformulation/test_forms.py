"""The elastic, extensive, foresighted, rescaled and risk-averse forms of a stage."""

import numpy as np
import pytest
from pytest import approx

from pyscpb.core.errors import ModelError
from pyscpb.reformulation.forms import elastic, extensive_form, with_foresight
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.averse import risk_averse, with_threshold
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.reformulation.risk.mean_cvar import threshold
from pyscpb.reformulation.risk.measure import risk_adjusted
from pyscpb.solvers.select import oracle_for
from tests.solvers.stages import INF, Instance, stage

NONE, X = np.zeros(0), np.array([0.3, -0.2])
FEATURES = np.array([[0.5, -1.0], [-0.7, 0.2], [0.1, 0.9]])
WEIGHTS = np.array([0.5, 0.3, 0.2])
HELD = stage([1, 2], X, X, [[1, 1]], [-INF], [5])


@pytest.fixture(params=["linear", "quadratic", "conic", "nonlinear"])
def instance(request):
    if request.param == "nonlinear":
        request.getfixturevalue("ipopt")
    return Instance(request.param, 2)


def test_the_extensive_form_is_the_weighted_sum(instance):
    whole = extensive_form(HELD, instance.stage(), FEATURES, WEIGHTS)
    expected = X @ [1, 2] + WEIGHTS @ [instance.value(X, row) for row in FEATURES]
    assert oracle_for(whole).solve(NONE, NONE).value == approx(expected, abs=1e-6)


def test_foresight_is_one_scenario_at_a_time(instance):
    found = oracle_for(with_foresight(HELD, instance.stage())).solve(NONE, FEATURES[1])
    assert found.value == approx(X @ [1, 2] + instance.value(X, FEATURES[1]), abs=1e-6)


def test_rescaling_changes_only_the_units(instance):
    rng = np.random.default_rng(0)
    units, factors = rng.uniform(0.2, 5, 7), rng.uniform(0.2, 5, 6)
    oracle = oracle_for(instance.stage().rescaled(units, factors))
    value = oracle.solve(X / units[:2], FEATURES[0]).value / factors[-1]
    assert value == approx(instance.value(X, FEATURES[0]), abs=1e-6)


@pytest.mark.parametrize("offset", [-2.0, 2.0])
def test_the_risk_averse_stage_adds_the_excess_over_the_threshold(instance, offset):
    averse = risk_averse(Problem(HELD, instance.stage(), None, None, None), CVaR(0.8, 0.5))
    cost = instance.value(X, FEATURES[0])
    point = with_threshold(averse, X, cost + offset)
    found = oracle_for(averse.second).solve(point, FEATURES[0])
    assert found.value == approx(cost + 0.5 * max(-offset, 0) / 0.2, abs=1e-6)
    assert averse.first.cost.base @ point == approx(1.5 * X @ [1, 2] + 0.5 * (cost + offset))


def test_cvar_of_a_table():
    costs, weights = np.array([10.0, 40, 20, 30]), np.array([0.4, 0.1, 0.3, 0.2])
    assert threshold(0.8, costs, weights) == 30
    assert weights @ risk_adjusted(CVaR(0.8, 2), costs, weights) == approx(20 + 2 * 35)
    assert risk_adjusted(CVaR(0.5), np.array([1.0, INF, 3.0])).tolist() == [2, INF, 8]


@pytest.mark.parametrize("arguments", [(95, 1), (1.0, 1), (0.9, -1), (float("nan"), 1)])
def test_cvar_refuses_bad_numbers(arguments):
    with pytest.raises(ModelError, match="CVaR's"):
        CVaR(*arguments)


def test_the_elastic_stage_of_a_feasible_one_is_free(instance):
    found = oracle_for(elastic(instance.stage())[0]).solve(X, FEATURES[0])
    assert found.value == approx(0, abs=1e-7)


def test_the_elastic_stage_measures_rows_and_crossed_bounds():
    """ξ₀ ≤ y ≤ x, and a variable between ξ₁ and 1."""
    low = [[-INF, 0, 0], [0, 1, 0]]
    posed = stage(
        [0, 5, 5], [[0, 0, 0], [0, 0, 1]], [INF, 1], [[-1, 1, 0], [0, 1, 0]], low, [0, INF]
    )
    soft, meaning = elastic(posed)
    found = oracle_for(soft).solve(np.array([2.0]), np.array([5.0, 1.5]))
    assert (found.value, *found.subgradient) == approx((3.5, -1))
    assert set(meaning[abs(found.duals) > 1e-9]) == {0, 1, 3}

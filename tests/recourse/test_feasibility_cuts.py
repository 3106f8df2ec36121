"""Second stages that some decisions leave infeasible."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.errors import InfeasibleError
from pyscpb.recourse.feasibility.separation import Separator
from pyscpb.recourse.second_stage import SecondStage
from tests.differential.recipes import Recipe


def supply(count=1, demand=None, crop=None, most=1000, rule=None):
    """Every demand must be met from `crop` times what was built."""
    first, second, each = pyo.ConcreteModel(), pyo.ConcreteModel(), range(count)
    first.build = pyo.Var(each, bounds=(0, most))
    first.cost = pyo.Objective(expr=sum(first.build.values()))
    second.demand = pyo.Param(each, mutable=True, initialize=50)
    second.crop = pyo.Param(each, mutable=True, initialize=1)
    second.made = pyo.Var(each, bounds=(0, None))
    rule = rule or (lambda made, built: made <= built)
    second.capacity = pyo.Constraint(
        each, rule=lambda m, i: rule(m.made[i], m.crop[i] * first.build[i])
    )
    second.met = pyo.Constraint(each, rule=lambda m, i: m.made[i] >= m.demand[i])
    second.cost = pyo.Objective(expr=0.1 * sum(second.made.values()))
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.demand, demand or scipy.stats.uniform(20, 60))
    if crop:
        program.random(second.crop, crop)
    return program


def plan(program):
    result = program.solve(gap=None, max_samples=1000, workers=1)
    return np.array(list(result.decision.values()))


@pytest.mark.parametrize("seed", range(60))
def test_a_cut_removes_its_point_and_no_feasible_one(seed):
    recipe, rng = Recipe(seed, plain=True), np.random.default_rng(seed)
    problem = recipe.program()._compile()
    problem = replace(problem, second=problem.second.without_objective())
    features, oracle = problem.all_scenarios().features, SecondStage(problem)
    points = (recipe.point + rng.integers(-3, 4, (12, len(recipe.point)))) / recipe.first.units
    broken = np.array([oracle.solve_many(x, features).values == np.inf for x in points])
    for x, where in zip(points, broken, strict=True):
        if where.any():
            cuts = Separator(problem).cuts(x, features[where])
            assert (cuts.slopes @ x > cuts.limits).all()
            assert (points[~broken.any(axis=1)] @ cuts.slopes.T <= cuts.limits + 1e-7).all()


def test_one_round_cuts_every_product_at_its_worst_case():
    problem = supply(30)._compile()
    cuts = Separator(problem).cuts(np.zeros(30), problem.scenarios((0, 0), 1))
    assert len(cuts) == 30
    assert (cuts.slopes != 0).sum(axis=0).tolist() == [1] * 30
    assert cuts.limits / cuts.slopes.sum(axis=1) == approx(np.full(30, 80))


@pytest.mark.parametrize("count", [1, 40])
def test_the_plan_covers_the_largest_demand(count):
    assert plan(supply(count)) == approx(np.full(count, 80))


def test_the_plan_covers_the_worst_crop_too():
    assert plan(supply(5, crop=scipy.stats.uniform(0.5, 1))) == approx(np.full(5, 160))


def test_the_plan_covers_a_rare_row_of_a_table():
    table = pyscpb.Empirical([[10, 30], [20, 10], [70, 5]], [1, 1, 1e-7])
    assert plan(supply(2, table, scipy.stats.uniform(1, 1))) == approx([70, 30])


def test_a_quadratic_row():
    program = supply(2, rule=lambda made, built: made**2 <= 10 * built)
    assert plan(program) == approx([640, 640], rel=1e-6)


def test_a_smooth_row(ipopt):
    program = supply(rule=lambda made, built: pyo.exp(made / 20) <= built)
    result = program.solve(gap=None, max_samples=64, workers=1)
    assert result.decision["build[0]"] == approx(np.exp(4), rel=1e-6)


def test_unbounded_demand_gives_a_bound_on_the_chance_of_failure():
    demand = scipy.stats.lognorm(0.2, scale=50)
    result = supply(demand=demand).solve(gap=None, max_samples=1000, workers=1)
    assert demand.sf(result.decision["build[0]"]) <= result.infeasibility < 0.01


def test_of_parallel_cuts_the_tightest_stays():
    one, other = (
        FeasibilityCuts(np.ones((1, 2)), np.array([b]), np.array([[b]])) for b in (5.0, 3.0)
    )
    for both in (one + other, other + one, FeasibilityCuts() + other + FeasibilityCuts()):
        assert (both.limits.tolist(), both.scenarios.tolist()) == ([3], [[3]])


def test_no_decision_survives():
    message = (
        r"capacity\[0\].*met\[0\] cannot hold when demand\[0\] = 80 and build\[0\] = 70.*short"
    )
    with pytest.raises(InfeasibleError, match=message):
        supply(most=70).solve(workers=1)


def test_one_scenario_names_only_its_own_rows_and_values():
    scenario = {"demand[0]": 30, "demand[1]": 60}
    with pytest.raises(InfeasibleError, match=r"demand\[1\] = 60 and build\[1\] = 40") as caught:
        supply(2).recourse({"build[0]": 40, "build[1]": 40}, scenario)
    assert "[0]" not in str(caught.value)


def newsvendor(change):
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x, first.n = pyo.Var(bounds=(0, 9)), pyo.Var(within=pyo.Integers, bounds=(0, 9))
    first.rule = pyo.Constraint(expr=change(first))
    second.d, second.y = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, None))
    second.met = pyo.Constraint(expr=first.x + first.n + second.y >= second.d)
    second.cost = pyo.Objective(expr=second.y)
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.d, scipy.stats.uniform())
    return program


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.x + m.n >= 20, "first stage is empty: rule"),
        (lambda m: 2 * m.n == 3, "No whole numbers for n"),
    ],
)
def test_an_empty_first_stage(change, message):
    with pytest.raises(InfeasibleError, match=message):
        newsvendor(change).solve(workers=1)


@pytest.mark.parametrize(
    ("x", "n", "message"), [(4, 4, "breaks rule"), (-1, 0, "bounds of x"), (1, 0.5, "whole number")]
)
def test_a_decision_that_breaks_the_first_stage(x, n, message):
    with pytest.raises(InfeasibleError, match=message):
        newsvendor(lambda m: m.x + m.n <= 5).evaluate({"x": x, "n": n})

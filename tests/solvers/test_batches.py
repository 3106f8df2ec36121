"""Reused bases against fresh solves."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from pytest import approx

from models import capacity
from pyscpb.methods.start import mean_value_solution
from pyscpb.recourse.second_stage import SecondStage, starting_near
from pyscpb.smps.reader import read_problem
from pyscpb.solvers.batch.dual_simplex import DualSimplex
from pyscpb.solvers.linear import highs
from pyscpb.solvers.linear.highs_oracle import LinearOracle
from pyscpb.transforms.scaling import scaled
from pyscpb.tuning import Tuning
from tests.solvers.stages import INF, stage


def integer_valued(rng, random_costs):
    """Free, fixed and boxed variables; equalities; sides that meet or cross in some scenarios."""

    def random(base, chance):
        slopes = rng.integers(-1, 2, (len(base), 2)) * (rng.random((len(base), 1)) < chance)
        return np.column_stack([base, slopes * np.isfinite(base)[:, None]])

    lower = random(rng.choice([-INF, -2, 0, 0], 5), 0.3)
    upper = random(rng.choice([INF, 0, 2, 4], 5), 0.3)
    row_lower = random(rng.choice([-INF, -3, 0], 4), 0.6)
    row_upper = random(rng.choice([INF, 0, 3], 4), 0.6)
    row_lower[0] = row_upper[0] = random(np.ones(1), 1.0)
    cost = random(rng.integers(-2, 4, 7), 0.5 * random_costs)
    return stage(cost, lower, upper, rng.integers(-1, 3, (4, 7)), row_lower, row_upper)


ROUTES = {"bunching": Tuning(pivoting_block_width=0), "pivoting together": Tuning()}


@pytest.fixture
def runs(monkeypatch):
    """A growing list, with an entry for each run of HiGHS."""
    runs, run = [], highs.run
    monkeypatch.setattr(highs, "run", lambda *given: runs.append(1) or run(*given))
    return runs


@pytest.mark.parametrize("random_costs", [False, True])
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("route", ROUTES)
def test_values_are_the_same_and_subgradients_valid(seed, random_costs, route):
    rng = np.random.default_rng(seed)
    posed = integer_valued(rng, random_costs)
    features = np.vstack([rng.integers(-2, 3, (30, 2)), rng.uniform(-2, 2, (30, 2))])
    points = [np.zeros(2), rng.integers(-1, 2, 2) * 1.0, rng.normal(size=2)]
    alone = LinearOracle(posed)
    fresh = np.array([[alone.solve(x, row).value for row in features] for x in points])
    oracle, starts = LinearOracle(posed, tuning=ROUTES[route]), [None] * len(features)
    for x, values in zip(points, fresh, strict=True):
        batch = oracle.solve_many(x, features, starts)
        starts, finite = pickle.loads(pickle.dumps(batch.starts)), np.isfinite(values)
        assert batch.values == approx(values, abs=1e-8)
        cuts = values + (np.array(points) - x) @ batch.subgradients.T
        assert (fresh >= cuts - 1e-8)[:, finite].all()


def test_a_few_bases_serve_thousands_of_scenarios(runs):
    newsvendor = stage([0, -3], [0], [[0, 1]], [[-1, 1]], [-INF], [0])
    demand = np.random.default_rng(0).uniform(0, 2, (5000, 1))
    batch = LinearOracle(newsvendor).solve_many(np.ones(1), demand, [None] * 5000)
    assert batch.values == approx(-3 * demand[:, 0].clip(max=1))
    assert batch.subgradients == approx(-3.0 * (demand > 1))
    assert len(runs) <= 10


def test_starting_from_a_central_basis_changes_no_value(smps):
    problem = read_problem(smps / "20term")
    point, features = mean_value_solution(problem, 16).point, problem.scenarios((0, 0), 24)
    fresh = [LinearOracle(problem.second).solve(point, row).value for row in features]
    for each in (problem, starting_near(problem, point)):
        assert SecondStage(each).solve_many(point, features).values == approx(fresh)


def networks(rng, sizes, limit):
    """Unequal transport problems side by side. Each input is a capacity in all of them."""
    blocks = [
        np.vstack([np.kron(np.eye(3), np.ones(n)), np.kron(np.ones(3), np.eye(n))]) for n in sizes
    ]
    own = scipy.linalg.block_diag(*blocks)
    supplies = np.concatenate([np.arange(3 + n) < 3 for n in sizes])
    links = np.vstack([-np.eye(3 + n, 3) for n in sizes])
    demands = np.column_stack([0 * supplies, np.diag(~supplies)[:, ~supplies]])
    prices = np.zeros((3 + own.shape[1], 1 + sum(sizes)))
    prices[3:, 0], prices[3:, 1] = rng.integers(-4, 2, (2, own.shape[1]))  # ties abound
    bounds = np.zeros(own.shape[1]), np.full(own.shape[1], limit)
    return stage(prices, *bounds, np.hstack([links, own]), np.full(len(own), -INF), demands)


@pytest.mark.parametrize("limit", [INF, 2.0, 1e9, 1e15])
@pytest.mark.parametrize("sizes", [[6], [4, 4, 4], [5, 1, 2, 3, 1]])
def test_pivoting_together_solves_degenerate_blocks_without_highs(sizes, limit, runs):
    rng, tuning = np.random.default_rng(0), Tuning(tiny_lp=0)
    posed, features = networks(rng, sizes, limit), rng.integers(0, 4, (300, sum(sizes))) / 1.0
    points = np.array([[2.0, 0.0, 5.0], [3.0, 3.0, 1.0]])
    batches = [
        LinearOracle(posed, tuning=tuning).solve_many(x, features, [None] * 300) for x in points
    ]
    assert len(runs) <= 20
    alone = LinearOracle(posed)
    fresh = np.array([[alone.solve(x, row).value for row in features] for x in points])
    for x, values, batch in zip(points, fresh, batches, strict=True):
        assert batch.values == approx(values, abs=1e-8)
        assert (fresh >= values + (points - x) @ batch.subgradients.T - 1e-8).all()


def test_a_tiny_stage_with_many_bases_soon_stops_collecting_them(runs):
    rng = np.random.default_rng(0)
    posed, features = networks(rng, [6], INF), rng.integers(0, 4, (1000, 6)) / 1.0
    LinearOracle(posed).solve_many(np.array([2.0, 0.0, 5.0]), features)
    assert len(runs) <= 100


def test_random_costs_and_coefficients_of_the_decision(runs):
    problem = scaled(capacity.build()._compile()).problem
    point, features = mean_value_solution(problem, 16).point, problem.scenarios((0, 0), 256)
    values = LinearOracle(problem.second).solve_many(point, features).values
    assert len(runs) <= 10
    alone = LinearOracle(problem.second)
    assert values == approx([alone.solve(point, row).value for row in features], rel=1e-9)


@pytest.mark.parametrize("part", [0, 1], ids=["values", "duals"])
def test_a_wrong_answer_of_the_pivots_is_caught(monkeypatch, part):
    rng, solve = np.random.default_rng(0), DualSimplex.solve

    def faulty(*given):
        answer = solve(*given)
        answer[part][...] += 1e-3 * (rng.random(answer[part].shape) < 0.02)
        return answer

    posed, features, point = (
        networks(rng, [4, 3], INF),
        rng.uniform(0, 4, (200, 7)),
        np.full(3, 2.2),
    )
    fresh = [LinearOracle(posed).solve(point, row) for row in features]
    monkeypatch.setattr(DualSimplex, "solve", faulty)
    batch = LinearOracle(posed).solve_many(point, features, [None] * 200)
    assert batch.values == approx([each.value for each in fresh], abs=1e-8)
    assert batch.subgradients == approx(np.array([each.subgradient for each in fresh]), abs=1e-8)

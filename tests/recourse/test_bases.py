"""Reused bases against fresh solves."""

import pickle

import numpy as np
import pytest
from pytest import approx

from pyscpb.methods.start import mean_plan
from pyscpb.recourse import highs
from pyscpb.recourse.linear import LinearOracle
from pyscpb.smps.reader import read_problem
from tests.recourse.stages import INF, stage


def whole_numbered(rng, random_costs):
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


@pytest.mark.parametrize("random_costs", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_values_are_the_same_and_subgradients_valid(seed, random_costs):
    rng = np.random.default_rng(seed)
    posed = whole_numbered(rng, random_costs)
    features = np.vstack([rng.integers(-2, 3, (30, 2)), rng.uniform(-2, 2, (30, 2))])
    points = [np.zeros(2), rng.integers(-1, 2, 2) * 1.0, rng.normal(size=2)]
    alone = LinearOracle(posed)
    fresh = np.array([[alone.solve(x, row).value for row in features] for x in points])
    oracle, starts = LinearOracle(posed), [None] * len(features)
    for x, values in zip(points, fresh, strict=True):
        batch = oracle.solve_many(x, features, starts)
        starts, finite = pickle.loads(pickle.dumps(batch.starts)), np.isfinite(values)
        assert batch.values == approx(values, abs=1e-8)
        cuts = values + (np.array(points) - x) @ batch.subgradients.T
        assert (fresh >= cuts - 1e-8)[:, finite].all()


def test_a_few_bases_serve_thousands_of_scenarios(monkeypatch):
    runs, run = [], highs.run
    monkeypatch.setattr(highs, "run", lambda solver: runs.append(1) or run(solver))
    newsvendor = stage([0, -3], [0], [[0, 1]], [[-1, 1]], [-INF], [0])
    demand = np.random.default_rng(0).uniform(0, 2, (5000, 1))
    batch = LinearOracle(newsvendor).solve_many(np.ones(1), demand, [None] * 5000)
    assert batch.values == approx(-3 * demand[:, 0].clip(max=1))
    assert batch.subgradients == approx(-3.0 * (demand > 1))
    assert len(runs) <= 10


def test_starting_from_a_central_basis_changes_no_value(smps):
    problem = read_problem(smps / "20term")
    point, features = mean_plan(problem, 16).point, problem.scenarios((0, 0), 24)
    fresh = [LinearOracle(problem.second).solve(point, row).value for row in features]
    assert LinearOracle(problem.second).solve_many(point, features).values == pytest.approx(fresh)

"""The interior-point method on small stages, against PIQP and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from pyscpb.core.crew import Crew
from pyscpb.core.deadline import NEVER
from pyscpb.core.stage.stage import OBJECTIVE, Squares
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.forms import extensive_form
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.interior.joined import BlockProblem
from pyscpb.solvers.interior.optimum import BlockSolver
from pyscpb.solvers.interior.oracle import InteriorPointOracle
from pyscpb.solvers.interior.separate import solve_separately
from pyscpb.solvers.nonlinear.piqp_oracle import QuadraticOracle
from tests.solvers.stages import INF, affine, entries, stage


def by_blocks(*problem):
    return BlockSolver(NEVER, Crew).solve(BlockProblem(*problem), lambda value, bound: False)


def squares(forms, offsets):
    return Squares(entries(forms), affine(offsets), np.full(len(offsets), OBJECTIVE))


def stages(rng, limit=INF):
    """Two inputs and five variables. Rows: =, ≤, ≥ and a range. Any number may be random."""

    def random(base):
        slopes = 0.2 * rng.normal(size=(*base.shape, 2)) * (rng.random((*base.shape, 2)) < 0.4)
        slopes *= (np.isfinite(base) & (base != 0) & (abs(base) < 100))[..., None]
        return np.concatenate([base[..., None], slopes], axis=-1)

    forms = np.vstack([rng.normal(size=(2, 7)), np.eye(7)[[0, 2, 3, 4, 6]], np.zeros(7)])
    sides = random(np.array([1.0, -INF, -2, -3])), random(np.array([1.0, 2, INF, 3]))
    sides[1][0] = sides[0][0]
    second = stage(
        random(rng.normal(size=7)),
        *(
            random(np.array(side))
            for side in ([-INF, -INF, -limit, -2, 0], [INF, limit, 6, 2, INF])
        ),
        random(rng.normal(size=(4, 7))),
        *sides,
        squares=squares(random(forms), random(rng.normal(size=8))),
    )
    own = squares([[1.0, -1.0]], [0.5])
    return stage([0.3, -0.2], [-1, -INF], [INF, 2], [[1, 1]], [-1], [1.5], squares=own), second


@pytest.mark.parametrize("limit", [INF, 1e9])
@pytest.mark.parametrize("seed", range(10))
def test_each_scenario_as_piqp_solves_it(seed, limit):
    rng = np.random.default_rng(seed)
    second, features, point = stages(rng, limit)[1], rng.uniform(-1, 1, (60, 2)), rng.normal(size=2)
    fresh = [QuadraticOracle(second).solve(point, row) for row in features]
    assert QuadraticOracle.capabilities(second, Tuning()).smallest_batch <= len(features)
    unsolved = np.isnan(solve_separately(second, point, features, NEVER).values)
    feasible = np.isfinite([each.value for each in fresh])
    assert unsolved[feasible].sum() <= 6
    batch = QuadraticOracle(second).solve_many(point, features, [None] * 60)
    assert batch.values == approx([each.value for each in fresh], rel=1e-7, abs=1e-7)
    expected = np.array([each.subgradient for each in fresh if each.value < INF])
    assert batch.subgradients[feasible] == approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("has_linear_first", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_extensive_form_as_piqp_solves_it(seed, has_linear_first):
    rng = np.random.default_rng(seed)
    (first, second), features, weights = stages(rng), rng.uniform(-1, 1, (50, 2)), rng.random(50)
    weights /= weights.sum()
    first = replace(first, squares=Squares()) if has_linear_first else first
    expected = solve_deterministic(extensive_form(first, second, features, weights))
    found = by_blocks(first, second, features, weights)
    assert [found.value, found.bound] == approx([expected.value] * 2, abs=1e-7)
    assert found.solution.point == approx(expected.point[:2], abs=1e-4)


@pytest.mark.parametrize("oracle", [QuadraticOracle, InteriorPointOracle])
def test_infeasible_and_unbounded_scenarios_are_told_apart(oracle):
    """y² + f₂ z with x + f₁ ≤ y ≤ 1 and z ≥ 0."""
    cost, side = [[0, 0, 0], [0, 0, 0], [0, 0, 1]], [[0, 1, 0]]
    own = squares([[0.0, 1.0, 0.0]], [0.0])
    posed = stage(cost, [-INF, 0], [1, INF], [[-1, 1, 0]], side, [INF], squares=own)
    features = np.random.default_rng(0).uniform([-1, -0.5], [1, 2], (100, 2))
    least = 0.5 + features[:, 0]
    expected = np.where(least > 1, INF, np.where(features[:, 1] < 0, -INF, least.clip(min=0) ** 2))
    values = oracle(posed).solve_many(np.array([0.5]), features).values
    assert values == approx(expected, abs=1e-8)
    assert by_blocks(stage([0], [0.5], [1]), posed, features, np.full(100, 0.01)).solution is None

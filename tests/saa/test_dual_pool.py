"""Cuts from other scenarios' duals against fresh solves."""

import numpy as np
import pytest
from pytest import approx

from pyscpb.saa.dual_pool import DualPool
from pyscpb.solvers.linear.highs_oracle import LinearOracle
from pyscpb.tuning import Tuning
from tests.solvers.stages import INF, stage


def sided(rng, **changed):
    """Every form of row, with random sides and random coefficients of the three inputs."""
    matrix = np.zeros((6, 3 + 4 + 12, 3))
    matrix[:, :7, 0], matrix[:, :3, 1] = rng.normal(size=(6, 7)), 0.2 * rng.normal(size=(6, 3))
    matrix[:, 7:, 0] = np.hstack([np.eye(6), -np.eye(6)])
    row_lower, row_upper = rng.normal(size=(2, 6, 3)) + np.array([[[-4, 0, 0]], [[4, 0, 0]]])
    row_lower[0], row_lower[1], row_upper[2] = row_upper[0], [-INF, 0, 0], [INF, 0, 0]
    cost = np.zeros((19, 3))
    cost[:, 0], cost[:3, 2] = np.r_[rng.normal(size=7), np.full(12, 3.0)], 1.0
    given = {"cost": cost, "lower": np.zeros(16), "upper": np.r_[np.full(4, 5.0), np.full(12, INF)]}
    given |= {"matrix": matrix, "row_lower": row_lower, "row_upper": row_upper}
    for name, place in changed.items():
        if given[name].ndim == 1:
            given[name] = np.column_stack([given[name], np.zeros((len(given[name]), 2))])
        given[name][place] = 1.0
    return stage(**given)


@pytest.mark.parametrize("seed", range(10))
def test_a_shared_dual_holds_everywhere_and_is_tight_where_it_was_found(seed):
    rng = np.random.default_rng(seed)
    posed, features, points = sided(rng), rng.uniform(-1, 1, (40, 2)), 3 * rng.normal(size=(4, 3))
    oracle, pool = LinearOracle(posed), DualPool(posed)
    fresh = np.array([[oracle.solve(x, row).value for row in features] for x in points])
    for x in points[:2]:
        batch = oracle.solve_many(x, features[:20], [None] * 20)
        pool.add(x, features[:20], batch.values, batch.duals)
    for x in points:
        values, slopes = pool.cuts(x, features)
        assert (fresh >= values + (points - x) @ slopes.T - 1e-8).all()
    assert pool.cuts(points[0], features)[0][:20] == approx(fresh[0, :20], abs=1e-4)


@pytest.mark.parametrize(
    "changed", [{"cost": (4, 1)}, {"upper": (0, 1)}, {"matrix": (0, 4, 1)}], ids=str
)
def test_duals_are_not_shared_where_they_may_not_hold(changed):
    def shares(posed):
        return LinearOracle.capabilities(posed, Tuning(large_lp=0, dual_sharing=True)).shared_duals

    assert shares(sided(np.random.default_rng(0)))
    assert not shares(sided(np.random.default_rng(0), **changed))

"""The worst probabilities of `ChiSquared`, against closed forms and the dual problem."""

import math

import numpy as np
import pytest
import scipy.optimize

import pyscpb
from pyscpb.reformulation.risk.measure import outcome_weights


def worst(radius, costs, probabilities):
    return outcome_weights(pyscpb.ChiSquared(radius), np.array(costs), np.array(probabilities))


def by_duality(radius, costs, p):
    """The least η + √((1 + radius) E[(Z − η)⁺²]). Every η gives an upper bound."""

    def bound(eta):
        return eta + math.sqrt((1 + radius) * p @ np.maximum(costs - eta, 0) ** 2)

    ends = costs.min() - np.ptp(costs) / math.sqrt(radius), costs.max()
    found = scipy.optimize.minimize_scalar(bound, bounds=ends, options={"xatol": 1e-12})
    return min(found.fun, costs.max())


@pytest.mark.parametrize("radius", [1e-4, 0.1, 1, 7, 300])
def test_the_probabilities_are_in_the_ball_and_attain_the_dual_bound(radius):
    rng = np.random.default_rng(0)
    for count in range(2, 30):
        p = rng.dirichlet(np.full(count, 0.5))
        tied = rng.integers(0, 4, count).astype(float)
        for costs in (rng.lognormal(size=count), tied, tied + 1e-15 * rng.normal(size=count)):
            q = worst(radius, costs, p)
            assert q.min() >= 0
            assert q.sum() == pytest.approx(1)
            assert ((q - p) ** 2 / p).sum() <= radius * (1 + 1e-9)
            assert q @ costs == pytest.approx(by_duality(radius, costs, p), abs=1e-7)


@pytest.mark.parametrize("radius", [0, 1e-20, 0.04])
def test_a_small_radius_adds_standard_deviations_to_the_mean(radius):
    costs, p = np.array([3.0, 9.0, 4.0, 1.0]), np.array([0.1, 0.2, 0.3, 0.4])
    deviation = math.sqrt(p @ (costs - p @ costs) ** 2)
    added = (worst(radius, costs, p) - p) @ costs
    assert added == pytest.approx(math.sqrt(radius) * deviation, abs=1e-14)


@pytest.mark.parametrize("radius", [1.5, 1e6, 1e308])
def test_a_large_radius_keeps_only_the_worst_outcomes_that_are_possible(radius):
    q = worst(radius, [5.0, 2.0, 5.0, 4.0, 8.0], [0.1, 0.2, 0.3, 0.4, 0.0])
    assert q == pytest.approx([0.25, 0, 0.75, 0, 0])


@pytest.mark.parametrize("radius", [-0.1, math.inf, math.nan, "0.1", None, True])
def test_a_bad_radius_is_refused(radius):
    with pytest.raises(pyscpb.ModelError, match="ChiSquared's radius must be a number of at least"):
        pyscpb.ChiSquared(radius)

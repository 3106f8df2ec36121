import math
import tracemalloc
from itertools import count

import numpy as np
import pytest

from models.utility import Utility
from pyscpb.api.minimization import minimize
from pyscpb.core.errors import ModelError, UnboundedError
from pyscpb.solvers.projection.closed_form import L1, Ball, Box, Simplex
from pyscpb.twostage.sa.settings import SCPB

MEAN = np.array([3.0, -4.0, 0.0])
START = np.zeros(3)


def sample(rng):
    return MEAN + rng.standard_normal(3)


def oracle(x, xi):
    """E F = ½ ‖x − MEAN‖² + 3/2, so the optimum is the proximal point of MEAN."""
    return 0.5 * (x - xi) @ (x - xi), x - xi


@pytest.mark.parametrize(
    ("prox", "optimum", "penalty"),
    [
        (None, MEAN, 0),
        (Box(-1, 5), [3, -1, 0], 0),
        (Box(lower=0), [3, 0, 0], 0),
        (Simplex(5), [4, 0, 1], 0),
        (Ball(0, 2.5), [1.5, -2, 0], 0),
        (L1(1), [2, -3, 0], 1),
        (lambda point, stepsize: point / (1 + stepsize), MEAN / 2, 0),
    ],
)
def test_known_optima(prox, optimum, penalty):
    found = minimize(oracle, sample, prox, START, max_samples=10_000, confidence=0.9999)
    assert found.x == pytest.approx(optimum, abs=0.1)
    assert found.decision is found.x
    assert found.status == "finished"
    assert 9_800 <= found.samples <= 10_000
    true = 0.5 * np.sum((found.x - MEAN) ** 2) + 1.5 + penalty * np.abs(found.x).sum()
    assert found.objective.low < true < found.objective.high < found.objective.low + 2


@pytest.mark.parametrize("method", ["scpb2", "sda"])
@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_the_scale_of_an_unbounded_problem_is_found(method, scale):
    found = minimize(
        oracle, lambda rng: scale * sample(rng), None, START, method=method, max_samples=5000
    )
    assert found.x / scale == pytest.approx(MEAN, abs=0.25)


def test_a_pilot_that_is_too_short_warns():
    with pytest.warns(UserWarning, match="diameter="):
        minimize(oracle, lambda rng: 1e9 * sample(rng), None, START, max_samples=300)


def test_an_unbounded_objective_is_an_error():
    with pytest.raises(UnboundedError):
        minimize(lambda x, xi: (x @ xi, xi), sample, None, START)


def test_the_seed_decides_and_callables_may_write_in_place():
    buffer = np.empty(3)

    def careless(x, xi):
        value, buffer[:] = oracle(x, xi)
        x[:] = math.nan
        return value, buffer

    def solve(function, seed):
        return list(minimize(function, sample, Ball(), START, max_samples=300, seed=seed).x)

    assert solve(careless, 1) == solve(oracle, 1) != solve(oracle, 2)


def test_the_oracle_sees_feasible_points_only():
    def strict(x, xi):
        assert Simplex().value(x) == 0
        return oracle(x, xi)

    minimize(strict, sample, Simplex(), [9, 9, -9], max_samples=200)


def test_limits():
    found = minimize(oracle, sample, Ball(), START, method=SCPB(cycles=500), max_samples=100)
    assert (found.status, found.samples) == ("sample_limit", 100)
    assert minimize(oracle, sample, Ball(), START, time_limit=1e-12).status == "time_limit"


@pytest.mark.parametrize(("prox", "at"), [(Ball(0, 2.5), 2000), (None, 10)])
def test_ctrl_c_returns_the_work_so_far(prox, at):
    calls = count()

    def impatient(x, xi):
        if next(calls) == at:
            raise KeyboardInterrupt
        return oracle(x, xi)

    found = minimize(impatient, sample, prox, START)
    assert (found.status, found.samples) == ("interrupted", at)
    assert found.x == pytest.approx(START if prox is None else MEAN / 2, abs=0.2)
    assert math.isfinite(found.objective.high)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"oracle": lambda x, xi: 1.0}, "must return"),
        ({"oracle": lambda x, xi: (x, 1.0)}, "must return"),
        ({"oracle": lambda x, xi: (math.nan, x)}, "value is nan at call 1"),
        ({"oracle": lambda x, xi: (0.0, x[:2])}, r"subgradient .* shape \(2,\)"),
        ({"oracle": lambda x, xi: (0.0, [0, math.inf, 0])}, "inf at entry 1"),
        ({"prox": lambda point, stepsize: point[:, None]}, "prox returned has shape"),
        ({"prox": Simplex}, "prox must be"),
        ({"prox": Box(0, [1, 1])}, "2 entries"),
        ({"start": [[0, 0, 0]]}, "start has shape"),
        ({"start": [0, math.nan, 0]}, "start holds nan"),
        ({"sample": MEAN}, "sample must be"),
        ({"method": "auto"}, "'scpb1'"),
        ({"max_samples": 0}, "max_samples"),
        ({"confidence": 95}, "confidence"),
    ],
)
def test_wrong_input(wrong, message):
    arguments = {"oracle": oracle, "sample": sample, "prox": Ball(), "start": START}
    with pytest.raises(ModelError, match=message):
        minimize(**arguments | wrong)


def test_utility_in_100_000_dimensions_keeps_few_vectors():
    size = 100_000
    problem = Utility(size)
    tracemalloc.start()
    found = minimize(
        problem.oracle,
        problem.sample,
        Simplex(),
        problem.start,
        method="scpb2",
        max_samples=400,
        evaluation_samples=10,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 8 * size
    assert problem.expected_cost(found.x) < problem.expected_cost(problem.start)

import json
import math
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from pyscpb.core.errors import ModelError
from pyscpb.solvers.projection.closed_form import Box
from pyscpb.twostage.sa import scpb
from pyscpb.twostage.sa.composite import Composite
from pyscpb.twostage.sa.paper import run
from pyscpb.twostage.sa.settings import PAPER_METHODS, RSA, SCPB, SDA

every_method = pytest.mark.parametrize("method", PAPER_METHODS.values(), ids=PAPER_METHODS)


def unexpected():
    raise AssertionError("not needed")


def problem(size=2, seed=0, visited=None, **changes):
    """E‖x − ξ‖₁ over [−2, 2]ⁿ with ξ uniform on [0, 2]ⁿ: the optimum is at 1, and M = √n."""
    rng = np.random.default_rng(seed)

    def oracle(x):
        if visited is not None:
            visited.append(x)
        offset = x - rng.uniform(0, 2, size)
        return float(np.abs(offset).sum()), np.sign(offset)

    composite = Composite(
        oracle,
        Box(-2, 2),
        np.full(size, -2.0),
        diameter=lambda: 4 * math.sqrt(size),
        random_point=lambda: rng.uniform(-2, 2, size),
        budget=None,
        keep_going=lambda calls, estimate: True,
    )
    return replace(composite, **changes)


@pytest.mark.parametrize(
    ("method", "stepsize", "theta", "threshold"),
    [
        (SCPB(1), 10 * 3 * 6 / (2 * 4), 9 / 16, 3),
        (SCPB(2), 10 * 3 * 6 / (2 * 4), 9 / 16, 36),
        (SCPB(1, beta=1, c=4), 2 * 6 / (2 * 4), 4 / 16, 3),
        (SCPB(1, preset="theory", stepsize=1.5), 1.5, 2 * 1.5**2 * 4 / 36, 0.5),
        (SCPB(2, preset="theory"), 2.25, 2 * 2.25**2 * 4 / 36, 36),
        (SCPB(1, stepsize=1, theta=2, threshold=7), 1, 2, 7),
    ],
)
def test_presets(method, stepsize, theta, threshold):
    method = replace(method, cycles=16, diameter=6, subgradient_bound=2)
    details = run(method, problem(diameter=unexpected, random_point=unexpected)).details
    found = [details[name] for name in ("stepsize", "theta", "threshold", "tau")]
    assert found == pytest.approx([stepsize, theta, threshold, 16 * theta / (16 * theta + 1)])
    assert len(details["cycle_lengths"]) == 16


@pytest.mark.parametrize("rule", [1, 2])
@pytest.mark.parametrize("budget", [None, 1, 2, 17, 30])
def test_output_is_the_mean_of_the_last_half_of_the_cycles(rule, budget):
    method = SCPB(rule, cycles=15, stepsize=2, theta=0.2, threshold=1)
    outcome = run(method, problem(budget=budget, diameter=unexpected, random_point=unexpected))
    twin = problem()
    steps = scpb.iterates(twin.oracle, twin.prox, twin.start, rule, 2, 0.75, 1)
    ends = list({step.cycle: step.y for step in islice(steps, outcome.samples)}.values())
    np.testing.assert_allclose(outcome.point, np.mean(ends[len(ends) // 2 :], axis=0))
    assert outcome.complete == (budget is None)
    assert outcome.samples == budget or len(ends) == 15


def test_rsa_is_scpb1_with_a_threshold_of_at_least_stepsize_times_cycles():
    ours, theirs = [], []
    bundle = run(SCPB(cycles=41, stepsize=0.25, threshold=0.25 * 41), problem(visited=ours))
    plain = run(RSA(iterations=41, stepsize=0.25, average="last_half"), problem(visited=theirs))
    np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(bundle.point, plain.point)
    assert bundle.details["cycle_lengths"] == [1] * 41


def test_rsa_is_e_sa_by_default():
    # The slope is −1 all along, so x_j = −2 + j γ, with γ = 0.1 × 4 / (1 × √16).
    outcome = run(RSA(iterations=16), problem(size=1))
    assert outcome.point == pytest.approx([-2 + 8.5 * 0.1])


def test_sda_keeps_its_centre_and_grows_its_stepsize():
    slopes = iter([-1.0, -3.0, 1.0, -1.0])
    composite = problem(size=1, oracle=lambda x: (0.0, np.array([next(slopes)])))
    expected = -2 + 0.5 * np.array([1, 4 / math.sqrt(2), 3 / math.sqrt(3), 2])
    assert run(SDA(iterations=4, stepsize=0.5), composite).point == pytest.approx([expected.mean()])


def test_expected_gap_keeps_the_bound_of_theorem_3_1():
    method = SCPB(cycles=200, stepsize=0.3, theta=0.045, threshold=4)
    points = [run(method, problem(size=1, seed=seed)).point[0] for seed in range(5)]
    assert all(0 <= x <= 2 for x in points)  # there the gap is (x − 1)² / 2
    bound = (16 / 0.3 + 6 * 4 * 0.3 / 0.3 + 2 * 0.3 / 0.045) / 200
    assert np.mean([(x - 1) ** 2 / 2 for x in points]) <= bound


@every_method
def test_a_run_fits_its_budget_and_converges(method):
    visited = []
    outcome = run(method, problem(budget=10_000, visited=visited))
    assert 9_900 <= outcome.samples == len(visited) <= 10_000
    assert outcome.complete
    assert outcome.details["subgradient_bound"] == pytest.approx(math.sqrt(2))
    assert outcome.point == pytest.approx([1, 1], abs=0.2)
    json.dumps(outcome.details, allow_nan=False)


@every_method
@pytest.mark.parametrize("budget", [0, 1, 2, 3, 40])
def test_tiny_budgets(method, budget):
    visited = []
    outcome = run(method, problem(budget=budget, visited=visited))
    assert outcome.samples == len(visited) <= budget
    assert outcome.details["probes"] <= 2
    assert np.abs(outcome.point).max() <= 2


@every_method
@pytest.mark.parametrize("last", [5, 150])
def test_keep_going_stops_the_run_at_once(method, last):
    outcome = run(method, problem(keep_going=lambda calls, estimate: calls < last))
    assert (outcome.samples, outcome.complete, outcome.interrupted) == (last, False, False)


@every_method
def test_zero_scales(method):
    flat = problem(oracle=lambda x: (0.0, np.zeros(2)), budget=200)
    assert list(run(method, flat).point) == [-2, -2]
    single = problem(prox=Box(-2, -2), diameter=lambda: 0.0, budget=200)
    assert list(run(method, single).point) == [-2, -2]


@every_method
def test_an_unbounded_set_asks_for_a_diameter(method):
    with pytest.raises(ModelError, match="diameter="):
        run(method, problem(diameter=lambda: math.inf))


def test_memory_does_not_grow_with_the_cycles():
    size = 100_000
    slope = np.ones(size)
    composite = problem(size, oracle=lambda x: (0.0, slope))
    tracemalloc.start()
    outcome = run(SCPB(cycles=1000, stepsize=1e-3, threshold=1), composite)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcome.details["averaged"] == [501, 1000]
    assert peak < 50 * 8 * size


@pytest.mark.parametrize(
    ("kind", "wrong"),
    [
        (SCPB, {"rule": 3}),
        (SCPB, {"preset": "fast"}),
        (SCPB, {"cycles": 0}),
        (SCPB, {"cycles": 2.5}),
        (SCPB, {"stepsize": math.nan}),
        (SCPB, {"c": None}),
        (RSA, {"alpha": -1}),
        (RSA, {"average": "best"}),
        (SDA, {"diameter": math.inf}),
        (SDA, {"iterations": "many"}),
    ],
)
def test_wrong_settings_are_named(kind, wrong):
    with pytest.raises(ModelError, match=f"{kind.__name__}'s {next(iter(wrong))}"):
        kind(**wrong)


def test_a_cycle_that_could_never_end_is_refused():
    with pytest.raises(ModelError, match="theta"):
        run(SCPB(theta=1e20), problem())

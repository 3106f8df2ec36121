"""The kernel's answers, against HiGHS and closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

from models import capacity, facility_location
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.readers.smps.reader import read_problem
from pyscpb.reformulation.scaling import scaled
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.oracle import ExtraRows
from pyscpb.solvers.select import oracle_for
from pyscpb.solvers.simplex import kernel as kernel_module
from pyscpb.solvers.simplex.kernel import StartBasis, kernel_for
from pyscpb.twostage.start import mean_value_solution
from tests.solvers.kernel.differential import FAMILIES, check_all
from tests.solvers.stages import INF, stage

NONE = np.zeros(0)
MODELS = {
    "capacity": capacity.build,
    "facility location": lambda: facility_location.build(sites=150, customers=900),
}


def no_bases(posed, count):
    return np.zeros((count, posed.variables + posed.rows), dtype=np.int8)


def begun(problem, count):
    """A kernel at the mean scenario's basis, a decision and some scenarios."""
    problem = scaled(problem).problem
    features = problem.scenarios((0,), count)
    if len(problem.first.integers):
        point = np.arange(problem.first.variables) % 3 / 2
    else:
        point = mean_value_solution(problem, 16).point
    kernel = kernel_for(problem.second)
    kernel.solve(point, features.mean(axis=0))
    kernel.begin_at(StartBasis(kernel.last_basis))
    return problem.second, kernel, point, features


@pytest.mark.parametrize("family", FAMILIES)
def test_random_lps_agree_with_highs(family):
    seeds = range(FAMILIES.index(family), 15 * len(FAMILIES), len(FAMILIES))
    counts = check_all(seeds)[family]
    # Rows that are scaled down to 1e-9 and less have no pivot that the kernel would trust.
    share = 0.5 if family in ("big M", "badly scaled") else 0.99
    assert counts["proved"] >= share * counts["with an optimum"] > 0


@pytest.mark.parametrize("name", ["20term", "ssn", "storm", *MODELS])
def test_real_instances_are_proved_from_the_start_and_from_their_own_bases(name, request):
    if name in MODELS:
        problem = MODELS[name]()._compile()
    else:
        problem = read_problem(request.getfixturevalue("smps") / name)
    posed, kernel, point, features = begun(problem, 128)
    highs, bases = HighsOracle(posed), no_bases(posed, len(features))
    for x in (point, 1.01 * point):
        answers = kernel.solve_many(x, features, bases)
        bases = answers.bases
        assert answers.proved.mean() >= 0.99
        expected = [highs.solve(x, row).value for row in features[:6]]
        assert answers.values[:6] == approx(expected, rel=1e-9, abs=1e-9)
    pivots = kernel.pivots
    kernel.solve_many(x, features, bases)
    assert kernel.pivots == pivots


def test_a_knapsack_is_solved_by_flipping_bounds_in_one_pivot():
    """The cheapest items are taken in full, and the next one in part."""
    costs = np.random.default_rng(0).permutation(200) + 1.0
    posed = stage(costs, np.zeros(200), np.ones(200), np.ones((1, 200)), [[0, 1]], [INF])
    kernel = kernel_for(posed)
    found = kernel.solve(NONE, np.array([120.5]))
    assert found.value == approx(120 * 121 / 2 + 0.5 * 121)
    assert found.variables == approx((121.5 - costs).clip(0, 1))
    assert found.duals == approx([121])
    assert kernel.pivots == 1


def test_a_dense_basis_is_factorised_again_and_again():
    """All of y is basic in A y = b, which takes more pivots than one factorisation serves."""
    rng = np.random.default_rng(0)
    matrix, sides, costs = rng.normal(size=(150, 150)), *rng.normal(size=(2, 150))
    posed = stage(costs, np.full(150, -INF), np.full(150, INF), matrix, sides, sides)
    found = kernel_for(posed).solve(NONE, NONE)
    assert found.variables == approx(np.linalg.solve(matrix, sides))
    assert found.duals == approx(np.linalg.solve(matrix.T, costs))


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e-9, 1e-12, 1e-14])
@pytest.mark.parametrize("big", [1.0, 1e9, 1e14])
def test_a_small_row_is_not_lost_beside_a_big_m(scale, big):
    """Demand is bought at 7 while the plant is closed: scale × (y + big × z) ≥ scale × demand."""
    posed = stage([7, 1], [0, 0], [INF, 0], [[scale, scale * big]], [[0, scale]], [INF])
    demand = np.array([[1.0], [1e-3], [250.0]])
    answers = kernel_for(posed).solve_many(NONE, demand)
    assert answers.values[answers.proved] == approx(7 * demand[answers.proved, 0], rel=1e-9)
    assert answers.proved.all() or scale < 1e-6


def test_a_trickle_through_a_big_m_is_no_answer():
    """y ≤ 1e12 z with z ≤ 0 allows no y, though z = 1e-12 would allow all of it."""
    posed = stage([-1, 0], [0, -INF], [1, INF], [[1, -1e12], [0, 1]], [-INF, -INF], [0, 0])
    found = kernel_for(posed).solve(NONE, NONE)
    assert found is None or found.value == approx(0, abs=1e-9)


def test_a_tiny_cost_with_a_long_range_is_not_lost():
    posed = stage([-1e-13, 1], [0, 0], [INF, INF], [[1, -1]], [-INF], [1e13])
    assert kernel_for(posed).solve(NONE, NONE).value == approx(-1.0)


@pytest.mark.parametrize("limit", [1e9, 1e15, 1e25])
def test_a_bound_that_stands_for_infinity_costs_no_digits(limit):
    posed = stage(
        [-1, -2], [-limit, -limit], [limit, limit], [[1, 1], [0, 1]], [-INF] * 2, [0.3, 0.1]
    )
    assert kernel_for(posed).solve(NONE, NONE).value == approx(-0.4, rel=1e-12)


def test_only_an_optimum_is_proved():
    """Minimise cost × y with floor ≤ y ≤ ceiling as a bound, and y ≤ side as a row."""
    cost, floor, ceiling, side = np.eye(5)[1:]
    kernel = kernel_for(stage([cost], [floor], [ceiling], [[1]], [-INF], [side]))
    scenarios = {
        "optimal": [-1, 0, 5, 3],
        "infeasible": [1, 4, 5, 3],
        "barely infeasible": [1, 3 + 1e-7, 5, 3],
        "crossed": [1, 2, 1, 3],
        "unbounded": [1, -1e30, 5, 3],
        "no number": [np.nan, 0, 5, 3],
        "no side": [1, 0, 5, np.nan],
        "infinite cost": [1e20, 1, 5, 3],
        "optimal again": [2, 1, 5, 3],
    }
    answers = kernel.solve_many(NONE, np.array(list(scenarios.values())))
    assert answers.proved.tolist() == [name.startswith("optimal") for name in scenarios]
    assert answers.values[answers.proved] == approx([-3, 2])
    assert kernel_for(stage([1], [2], [1], [[1]], [-INF], [3])) is None


@pytest.mark.parametrize("part", ["factors", "reduced costs"])
def test_wrong_pivots_give_no_wrong_answer(part):
    posed, kernel, point, features = begun(facility_location.build()._compile(), 64)
    expected = [HighsOracle(posed).solve(point, row).value for row in features]
    (start,), rng = kernel._starts.records, np.random.default_rng(0)
    spoilt = start.factors.row_scale if part == "factors" else start.reduced_cost
    spoilt *= 1 + rng.uniform(-0.5, 0.5, len(spoilt))
    answers = kernel.solve_many(point, features)
    assert answers.proved.any()
    assert answers.values[answers.proved] == approx(np.compress(answers.proved, expected), rel=1e-9)


def test_what_is_no_basis_gives_way_to_the_start():
    posed, kernel, point, features = begun(facility_location.build()._compile(), 64)
    expected = [HighsOracle(posed).solve(point, row).value for row in features]
    rng, bases = np.random.default_rng(0), no_bases(posed, 64)
    bases[:, : posed.rows] = 1  # as many basic variables as rows, but seldom independent ones
    bases[:32] = rng.integers(0, 4, bases[:32].shape)
    answers = kernel.solve_many(point, features, rng.permuted(bases, axis=1))
    assert answers.proved.all()
    assert answers.values == approx(expected, rel=1e-9)


def test_an_answer_depends_on_no_other_scenario_and_on_no_thread(smps):
    posed, kernel, point, features = begun(read_problem(smps / "ssn"), 256)
    start = StartBasis(kernel.last_basis)

    def slopes(rows, start=start):
        own = kernel_for(posed)
        own.begin_at(start)
        return own.solve_many(point, features[rows], no_bases(posed, len(rows))).subgradients

    every = np.arange(len(features))
    together = slopes(every)
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(np.vstack(list(pool.map(slopes, np.split(every, 16)))), together)
    assert np.array_equal(slopes(every[::-1], pickle.loads(pickle.dumps(start)))[::-1], together)


def test_a_deadline_is_seen_between_chunks(monkeypatch):
    monkeypatch.setattr(kernel_module, "_CHUNK", 1)
    deadline = Deadline()
    kernel = kernel_for(stage([1], [0], [INF], [[1]], [[0, 1]], [INF]), deadline)
    solve = kernel._solve
    monkeypatch.setattr(kernel, "_solve", lambda table: (solve(table), deadline.expire()))
    with pytest.raises(Expired):
        kernel.solve_many(NONE, np.ones((10, 1)))
    assert kernel.pivots == 1


@pytest.mark.parametrize("independent", [False, True])
def test_no_violated_cut_among_thousands_is_skipped(independent):
    """The least θ at y = x, over 3,000 tangents of |y|², along a walk with a few leaps."""
    rng, rows = np.random.default_rng(0), np.hstack([-np.eye(3), np.eye(3), np.zeros((3, 1))])
    posed = stage([0] * 6 + [1], [-INF] * 4, [INF] * 4, rows, [0] * 3, [0] * 3)
    touching = np.sort(rng.normal(size=(3000, 3)), axis=0) + 0.2 * rng.normal(size=(3000, 3))
    heights = (touching**2).sum(axis=1)
    cuts = ExtraRows(np.arange(4), np.column_stack([2 * touching, -np.ones(3000)]), heights)
    points = (0.01 * rng.standard_cauchy((400, 3))).clip(-1, 1).cumsum(axis=0)
    found = oracle_for(posed).solve_many(
        points, np.zeros((400, 0)), [None] * 400, extra_rows=cuts, independent=independent
    )
    assert found.values == approx((2 * points @ touching.T - heights).max(axis=1), abs=1e-6)

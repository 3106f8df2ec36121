"""What every oracle must do."""

from functools import partial

import numpy as np
import pytest
from pytest import approx

from pyscpb.core.deadline import NEVER
from pyscpb.core.tuning import Tuning
from pyscpb.solvers.interior.oracle import InteriorPointOracle
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.linear.kernel_oracle import KernelOracle
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.ipopt_oracle import NonlinearOracle
from pyscpb.solvers.nonlinear.piqp_oracle import QuadraticOracle
from pyscpb.solvers.nonlinear.sqp_oracle import SQPOracle
from pyscpb.solvers.oracle import ExtraRows
from pyscpb.solvers.select import oracle_for
from tests.solvers.stages import INF, Instance, curved, stage

KINDS = ("linear", "quadratic", "conic", "nonlinear")
FORCED = partial(oracle_for, deadline=NEVER, tuning=Tuning(solver="ipopt"))
CASES = {
    "highs-linear": (HighsOracle, "linear"),
    "kernel-linear": (KernelOracle, "linear"),
    **{f"interior-{kind}": (InteriorPointOracle, kind) for kind in KINDS[:2]},
    **{f"piqp-{kind}": (QuadraticOracle, kind) for kind in KINDS[:2]},
    **{f"clarabel-{kind}": (ConicOracle, kind) for kind in KINDS[:3]},
    **{f"ipopt-{kind}": (FORCED, kind) for kind in KINDS},
    **{f"newton-{kind}": (SQPOracle, kind) for kind in KINDS[2:]},
}
NONE = np.zeros(0)


@pytest.fixture(params=CASES)
def case(request):
    if CASES[request.param][0] in (FORCED, SQPOracle, NonlinearOracle):
        request.getfixturevalue("ipopt")
    return CASES[request.param]


@pytest.fixture
def build(case):
    return lambda plain: case[0](curved(plain, case[1]))


@pytest.mark.parametrize("seed", range(3))
def test_values_solutions_and_subgradients(case, seed):
    instance, rng = Instance(case[1], seed), np.random.default_rng(seed)
    oracle = case[0](instance.stage())
    for x, features in rng.uniform(-0.5, 0.5, (2, 2, 2)):
        found = oracle.solve(x, features)
        assert found.value == approx(instance.value(x, features), abs=1e-6)
        totals = instance.totals(np.append(x, found.variables), features)[0]
        ones = np.append(1.0, features)
        assert totals[-1] == approx(found.value, abs=1e-6)
        assert (totals[:-1] <= instance.row_upper @ ones + 1e-7).all()
        assert (totals[:-1] >= instance.row_lower @ ones - 1e-7).all()
        for step in 1e-4 * np.eye(2):
            change = instance.value(x + step, features) - instance.value(x - step, features)
            assert found.subgradient @ step == approx(change / 2, abs=1e-8)
        for step in rng.normal(size=(2, 2)):
            assert oracle.solve(x + step, features).value >= (
                found.value + found.subgradient @ step - 1e-6
            )


@pytest.mark.parametrize("seed", range(2))
def test_a_dual_is_the_rate_of_change_in_its_side(case, seed):
    instance, x, features = Instance(case[1], seed), np.array([0.2, -0.1]), np.array([0.5, -1.0])
    duals = case[0](instance.stage()).solve(x, features).duals
    changes = [
        instance.value(x, features, step) - instance.value(x, features, -step)
        for step in 1e-4 * np.eye(5)
    ]
    assert duals == approx(np.array(changes) / 2e-4, abs=1e-4)
    assert max(duals[1], -duals[2], duals[4]) <= 1e-8


def test_a_batch_equals_single_solves(case):
    posed, x = Instance(case[1], 5).stage(), np.array([0.1, 0.3])
    features = np.random.default_rng(0).uniform(-1, 1, (6, 2))
    alone = [case[0](posed).solve(x, row) for row in features]
    starts = case[0](posed).solve_many(-x, features, [None] * 6).starts
    batch = case[0](posed).solve_many(x, features, starts)
    assert batch.values == approx([found.value for found in alone], abs=1e-7)
    assert batch.subgradients == approx(np.array([found.subgradient for found in alone]), abs=1e-4)
    assert case[0](posed).solve_many(x, features).values == approx(batch.values, abs=1e-7)


@pytest.mark.parametrize("independent", [False, True])
def test_each_scenario_may_have_its_own_inputs(case, independent):
    instance, rng = Instance(case[1], 2), np.random.default_rng(2)
    points, features = rng.uniform(-0.5, 0.5, (2, 3, 2))
    batch = case[0](instance.stage()).solve_many(points, features, independent=independent)
    assert batch.values == approx(list(map(instance.value, points, features)), abs=1e-6)


@pytest.mark.parametrize("independent", [False, True])
def test_extra_rows_hold_for_one_batch(build, independent):
    """The least θ with y = x + ξ, above 20 tangents of y² and with y ≤ 4."""
    posed = stage([0, 0, 1], [-INF, -1], [INF, INF], [[-1, 1, 0]], [[0, 1]], [[0, 1]])
    at, oracle = np.arange(-10.0, 10.0), build(posed)
    matrix = np.vstack([np.column_stack([2 * at, -np.ones(20)]), [1, 0]])
    ask = partial(
        oracle.solve_many,
        extra_rows=ExtraRows(np.arange(2), matrix, np.append(at**2, 4)),
        independent=independent,
    )
    points, features = np.array([[1.0], [-3.0], [4.0]]), np.array([[1.25], [0.25], [0.5]])
    batch = ask(points, features, [None] * 3, in_full=True)
    assert batch.values == approx([5, 7.5, INF], abs=1e-6)
    assert batch.subgradients[:2, 0] == approx([4, -6], abs=1e-5)
    assert batch.variables[:2, :2] == approx(np.array([[2.25, 5], [-2.75, 7.5]]), abs=1e-5)
    assert batch.duals.shape == (3, oracle.stage.rows)
    assert batch.duals[:2, 0] == approx([4, -6], abs=1e-5)
    assert ask(points[0], features).values == approx([5, 1.5, 2], abs=1e-6)
    assert oracle.solve_many(points, features).values == approx([-1] * 3, abs=1e-6)


def test_infeasible_scenarios_leave_no_trace(build):
    """ξ ≤ y ≤ x."""
    posed = stage([0, 2], [0], [INF], [[-1, 1], [0, 1]], [[-INF, 0], [0, 1]], [0, INF])
    demands = np.array([[1.0], [4.0], [2.0], [3.001], [3.0], [0.0]])
    values = build(posed).solve_many(np.array([3.0]), demands, [None] * 6).values
    assert values == approx([2, INF, 4, INF, 6, 0], abs=1e-6)


def test_unbounded_scenarios_leave_no_trace(build):
    oracle = build(stage([[0, 0], [0, 1]], [-INF], [INF], [[-1, 1]], [0], [INF]))
    values = oracle.solve_many(np.array([3.0]), np.array([[1.0], [-1.0], [2.0]])).values
    assert values == approx([3, -INF, 6], abs=1e-6)
    assert oracle.solve(np.array([3.0]), np.array([-1.0])).variables[0] > 0


def test_a_ray_does_not_hide_that_no_point_is_feasible(build):
    posed = stage([-1, 0, 0], [0, 0, 0], [INF] * 3, [[0, 1, 1], [0, 1, 1]], [2, -INF], [INF, 1])
    assert build(posed).solve(NONE, NONE).value == INF


def test_no_variables(case, build):
    posed = stage([3], [], [], [[1]], [[0, 1]], [INF])
    oracle = oracle_for(posed) if case[0] in (HighsOracle, KernelOracle) else build(posed)
    found = oracle.solve(np.array([2.0]), np.array([1.0]))
    assert (found.value, *found.subgradient) == approx((6, 3), abs=1e-6)
    assert oracle.solve(np.array([2.0]), np.array([2.5])).value == INF


def test_no_rows(build):
    found = build(stage([3, 1, -2], [-1, 0], [5, 4])).solve(np.array([2.0]), NONE)
    assert (found.value, *found.subgradient, *found.variables[:2]) == approx(
        (-3, 3, -1, 4), abs=1e-6
    )


def test_empty_and_free_rows(build):
    posed = stage([1], [2], [5], [[0], [1], [0]], [[0, 1], [-INF, 0], [0, 0]], [INF, INF, 0])
    values = build(posed).solve_many(NONE, np.array([[-1.0], [1.0], [0.0]])).values
    assert values == approx([2, INF, 2], abs=1e-6)


@pytest.mark.parametrize("as_row", [False, True])
def test_random_sides_that_cross(build, as_row):
    posed = stage([1], [[0, 1]], [0.3])
    if as_row:
        posed = stage([1], [-INF], [INF], [[1]], [[0, 1]], [0.3])
    lows = np.array([[0.1], [0.5], [0.3], [0.1 + 0.2], [-1.0]])
    assert build(posed).solve_many(NONE, lows).values == approx([0.1, INF, 0.3, 0.3, -1], abs=1e-6)


@pytest.mark.parametrize("as_row", [False, True])
def test_a_far_limit_holds_where_it_is_reached(build, as_row):
    posed = stage([[0, 1]], [1], [1e6])
    if as_row:
        posed = stage([[0, 1]], [1], [INF], [[1]], [-INF], [1e6])
    values = build(posed).solve_many(NONE, np.array([[2.0], [-2.0]])).values
    assert values == approx([2, -2e6], rel=1e-7)


def test_dependent_equalities(build):
    posed = stage([0, 1, 2], [0, 0], [INF, INF], [[-1, 1, 1], [-2, 2, 2]], [0, 0], [0, 0])
    oracle = build(posed)
    for x in (3.0, 1.0):
        found = oracle.solve(np.array([x]), NONE)
        assert (found.value, *found.subgradient) == approx((x, 1), abs=1e-6)


@pytest.mark.parametrize("least", [-INF, 0.0])
def test_a_decision_that_leaves_no_interior_gives_a_usable_cut(build, least):
    """With y + s ≤ x or = x at x = 0, every slope from −2 down is valid, and a huge one useless."""
    oracle = build(stage([0, -2, 0], [0, 0], [INF, INF], [[-1, 1, 1]], [least], [0]))
    found = oracle.solve(np.zeros(1), NONE)
    assert found.value == approx(0, abs=1e-6)
    assert -1e3 <= found.subgradient[0] <= -2 + 1e-6

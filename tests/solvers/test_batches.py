"""Reused bases against fresh solves."""

import pickle
import sys

import numpy as np
import pytest
import scipy.linalg
from pytest import approx

import pyscpb
from models import capacity, newsvendor
from pyscpb.core.tuning import Tuning
from pyscpb.readers.smps.reader import read_problem
from pyscpb.recourse.second_stage import SecondStage, starting_near
from pyscpb.reformulation.risk.averse import risk_averse
from pyscpb.reformulation.scaling import scaled
from pyscpb.runtime import progress
from pyscpb.solvers.compiled import machine_code
from pyscpb.solvers.linear import highs
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.linear.kernel_oracle import KernelOracle
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.start import mean_value_solution
from tests.programs import depots, numbers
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


ROUTES = {
    "bunching": Tuning(),
    "bunching, then the kernel": Tuning(tiny_lp_scenarios=1),
    "the kernel": Tuning(tiny_lp=0, kernel_work=0),
}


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
    alone = HighsOracle(posed)
    fresh = np.array([[alone.solve(x, row).value for row in features] for x in points])
    oracle, starts = KernelOracle(posed, tuning=ROUTES[route]), [None] * len(features)
    for x, values in zip(points, fresh, strict=True):
        batch = oracle.solve_many(x, features, starts)
        starts, finite = pickle.loads(pickle.dumps(batch.starts)), np.isfinite(values)
        assert batch.values == approx(values, abs=1e-8)
        cuts = values + (np.array(points) - x) @ batch.subgradients.T
        assert (fresh >= cuts - 1e-8)[:, finite].all()


def test_a_few_bases_serve_thousands_of_scenarios(runs):
    posed = stage([0, -3], [0], [[0, 1]], [[-1, 1]], [-INF], [0])
    demand = np.random.default_rng(0).uniform(0, 2, (5000, 1))
    batch = KernelOracle(posed).solve_many(np.ones(1), demand, [None] * 5000)
    assert batch.values == approx(-3 * demand[:, 0].clip(max=1))
    assert batch.subgradients == approx(-3.0 * (demand > 1))
    assert len(runs) <= 10


def test_starting_from_a_central_basis_changes_no_value(smps):
    problem = read_problem(smps / "20term")
    point, features = mean_value_solution(problem, 16).point, problem.scenarios((0, 0), 24)
    fresh = [HighsOracle(problem.second).solve(point, row).value for row in features]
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
def test_the_kernel_solves_degenerate_blocks_without_highs(sizes, limit, runs):
    rng, tuning = np.random.default_rng(0), Tuning(tiny_lp=0, kernel_work=0)
    posed, features = networks(rng, sizes, limit), rng.integers(0, 4, (300, sum(sizes))) / 1.0
    points = np.array([[2.0, 0.0, 5.0], [3.0, 3.0, 1.0]])
    batches = [
        KernelOracle(posed, tuning=tuning).solve_many(x, features, [None] * 300) for x in points
    ]
    assert len(runs) <= 20
    alone = HighsOracle(posed)
    fresh = np.array([[alone.solve(x, row).value for row in features] for x in points])
    for x, values, batch in zip(points, fresh, batches, strict=True):
        assert batch.values == approx(values, abs=1e-8)
        assert (fresh >= values + (points - x) @ batch.subgradients.T - 1e-8).all()


def test_a_tiny_stage_with_many_bases_soon_goes_to_the_kernel(runs):
    rng = np.random.default_rng(0)
    posed, features = networks(rng, [6], INF), rng.integers(0, 4, (1000, 6)) / 1.0
    KernelOracle(posed).solve_many(np.array([2.0, 0.0, 5.0]), features)
    assert len(runs) <= 150


def test_independent_blocks_are_bunched_apart(runs):
    """Ten newsvendors have 1,024 bases together, and two each."""
    each, sides = np.eye(10), np.column_stack([np.zeros(10), np.eye(10)])
    prices = np.column_stack([np.r_[np.zeros(10), -np.arange(1.0, 11)], np.zeros((20, 10))])
    prices[10:, 1] = -1.0  # every price follows the first demand
    posed = stage(prices, np.zeros(10), sides, np.hstack([-each, each]), [-INF] * 10, [0] * 10)
    demand = np.random.default_rng(0).uniform(0, 2, (2000, 10))
    batch = KernelOracle(posed).solve_many(np.ones(10), demand, [None] * 2000)
    price = np.arange(1, 11) + demand[:, :1]
    assert batch.values == approx(-(price * demand.clip(max=1)).sum(axis=1))
    assert batch.subgradients == approx(-price * (demand > 1))
    assert len(runs) <= 20


@pytest.mark.parametrize("risk", [None, pyscpb.CVaR(0.9, 1.0)], ids=["mean", "CVaR"])
def test_random_costs_and_coefficients_need_no_highs(risk, runs):
    """Under CVaR the random costs are coefficients of a row too."""
    problem = scaled(capacity.build()._compile()).problem
    problem = problem if risk is None else risk_averse(problem, risk)
    point, features = mean_value_solution(problem, 16).point, problem.scenarios((0, 0), 256)
    runs.clear()
    oracle = KernelOracle(problem.second)
    values = oracle.solve_many(point, features).values
    singles = [oracle.solve(point, row) for row in features]
    assert len(runs) <= 4
    alone, cost = HighsOracle(problem.second), problem.second.cost.at(features)
    expected = [alone.solve(point, row).value for row in features]
    assert values == approx(expected, rel=1e-9)
    assert [each.value for each in singles] == approx(expected, rel=1e-9)
    columns = np.array([np.append(point, each.variables) for each in singles])
    assert np.vecdot(cost, columns) == approx(expected, rel=1e-9)


def test_a_failure_of_highs_names_the_scenario_among_all():
    oracle = KernelOracle(
        stage([1], [0], [INF], [[1]], [[0, 1]], [INF]), tuning=ROUTES["the kernel"]
    )
    sides = np.where(np.arange(20) == 13, 1e30, 1.0)[:, None]
    with pytest.raises(Failure) as failure:
        oracle.solve_many(np.zeros(0), sides)
    assert failure.value.scenario == 13


@pytest.mark.parametrize("risk", [None, pyscpb.CVaR()], ids=["mean", "CVaR"])
@pytest.mark.parametrize("name", ["newsvendor", "lands", "gbd"])
def test_a_tiny_stage_never_loads_the_kernel(name, risk, smps, monkeypatch):
    monkeypatch.setattr(machine_code, "runner", lambda deadline: pytest.fail("it was loaded"))
    program = newsvendor.build() if name == "newsvendor" else pyscpb.read_smps(smps / name)
    result = program.solve(risk=risk)
    assert result.status == "gap_reached"
    estimate = program.evaluate(result.decision, risk=risk)
    assert estimate.mean == approx(result.objective.mean, rel=0.02)


def test_highs_does_the_work_without_numba(monkeypatch, runs):
    program = depots(20)
    result = program.solve(gap=0.05, workers=1)
    by_kernel = program.evaluate(result.decision, 256).mean
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(machine_code, "runner", machine_code._Loader("simplex", 5).runner)
    runs.clear()
    with pytest.warns(UserWarning, match="numba.*other solvers do its work"):
        assert program.evaluate(result.decision, 256).mean == approx(by_kernel, rel=1e-9)
    assert len(runs) >= 256
    assert program.solve(gap=0.05).objective.mean == approx(result.objective.mean, rel=0.05)


def test_the_kernel_gives_the_same_numbers_on_any_workers(smps):
    program = pyscpb.read_smps(smps / "storm")
    assert numbers(program.solve(workers=1)) == numbers(program.solve(workers=3))


def test_the_progress_line_tells_of_compiling(capsys):
    monitor = progress.Monitor(show=True)
    monitor.show(0, "start")
    machine_code._tell_listeners(True)
    assert "compiling" in capsys.readouterr().err
    machine_code._tell_listeners(False)
    assert "start" in capsys.readouterr().err
    monitor.close()
    assert machine_code.compile_listeners == []

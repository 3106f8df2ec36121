"""A solver's wrong answer is noticed, and is solved again or refused."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers import rescaling
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.twostage.methods import exact
from tests.programs import newsvendor

DEMANDS = pyscpb.Empirical([60, 100, 140])


def switched(big, lifting=1):
    """Minimise 50 x + y + 9 u, with y + u >= 20, and y <= big × x or big × (1 - x)."""
    return Stage(
        inputs=0,
        cost=Affine.fixed([50 if lifting else -50, 1, 9]),
        constant=Affine.fixed(0 if lifting else 50),
        lower=Affine.fixed([0, 0, 0]),
        upper=Affine.fixed([1, np.inf, np.inf]),
        matrix=Entries.of([[0, 1, 1], [-big if lifting else big, 1, 0]]),
        row_lower=Affine.fixed([20, -np.inf]),
        row_upper=Affine.fixed([np.inf, 0 if lifting else big]),
        integers=np.array([0]),
    )


@pytest.mark.parametrize("lifting", [0, 1])
def test_a_large_coefficient_excuses_no_row(lifting):
    check, off = Check(switched(1e12, lifting)), abs(1 - lifting - 6e-8)
    assert check.at(np.array([off, 20, 0])).broken.tolist() == [1]
    assert check.at(np.array([off, 0, 19.99])).broken.tolist() == [0]
    assert check.at(np.array([lifting, 20 - 1e-6, 0])).confirms(70)
    assert not check.at(np.array([lifting, 20, 0])).confirms(69.99)


def test_duals_show_how_far_a_point_is_from_optimal():
    check = Check(switched(100).relaxed())
    assert check.shortfall(check.at(np.array([0.2, 20, 0])), np.array([1.5, -0.5])) == approx(0)
    assert check.shortfall(check.at(np.array([0, 0, 20])), np.array([1.5, -0.5])) == approx(150)


@pytest.mark.parametrize("lifting", [0, 1])
@pytest.mark.parametrize("big", [3e8, 1e12, 1e18])
def test_an_integer_within_the_tolerance_of_highs_is_not_whole(big, lifting):
    stage = switched(big, lifting)
    # With an equality through a further variable, no row implies a smaller M.
    stage = replace(stage, matrix=stage.matrix[np.array([0, 1, 2])]).with_variables(0, 0, np.inf)
    stage = replace(stage, matrix=Entries.join([stage.matrix, Entries.fixed(1, 3, 1.0)]))
    found = solve_deterministic(stage.with_rows(Entries.of([[0, 1, 0, -1]]), [0], [0]))
    assert (found.value, found.bound, found.point[0]) == approx((70, 70, lifting))


def oversell(monkeypatch):
    """Make the oracle of the newsvendor sell 1% more than it may."""
    solve, solve_many = HighsOracle.solve, HighsOracle.solve_many

    def wrong(*arguments):
        found = solve(*arguments)
        return replace(found, value=1.01 * found.value, variables=1.01 * found.variables)

    def wrong_batch(*arguments):
        batch = solve_many(*arguments)
        return replace(batch, values=1.01 * batch.values)

    monkeypatch.setattr(HighsOracle, "solve", wrong)
    monkeypatch.setattr(HighsOracle, "solve_many", wrong_batch)


def test_a_wrong_second_stage_is_solved_again(monkeypatch):
    oversell(monkeypatch)
    program, order = newsvendor(DEMANDS).program, {"order": 100}
    assert program.recourse(order, {"demand": 60}).solution == approx({"sold": 60})
    assert program.evaluate(order, workers=1).mean == approx(25 * 260 / 3 - 1000)
    assert program.simulate(order, samples=8)["sold"].max() == approx(100)
    sampled = newsvendor(scipy.stats.uniform(50, 100)).program.evaluate(order, 256, workers=1)
    assert sampled.mean == approx(25 * 87.5 - 1000, abs=3)


def test_one_that_stays_wrong_names_the_row_and_its_range(monkeypatch):
    solve = rescaling._solve

    def wrong(*arguments):
        found = solve(*arguments)
        return replace(found, variables=1.01 * found.variables)

    oversell(monkeypatch)
    monkeypatch.setattr(rescaling, "_solve", wrong)
    with pytest.raises(pyscpb.SolverError, match="missed wanted, whose coefficients are 1"):
        newsvendor(DEMANDS).program.recourse({"order": 100}, {"demand": 60})


def with_solution_changed(monkeypatch, change):
    search = exact.search_all_scenarios
    monkeypatch.setattr(exact, "search_all_scenarios", lambda *given: change(search(*given)))


def test_the_gap_of_an_exact_solve_comes_from_its_bound(monkeypatch):
    with_solution_changed(monkeypatch, lambda found: replace(found, bound=1.03 * found.bound))
    result = newsvendor(DEMANDS).program.solve(gap=None, workers=1)
    assert (result.status, result.gap) == ("finished", approx(0.03))


def test_an_optimum_that_its_decision_does_not_earn_is_refused(monkeypatch):
    with_solution_changed(monkeypatch, lambda found: replace(found, point=0.9 * found.point))
    with pytest.raises(pyscpb.SolverError, match="one by one, that decision costs") as caught:
        newsvendor(DEMANDS).program.solve(workers=1)
    assert caught.value.decision == approx({"order": 90})


def test_a_returned_decision_that_breaks_a_row_is_mended_and_gets_no_gap(monkeypatch):
    shop = newsvendor(DEMANDS)
    shop.first.room = pyo.Constraint(expr=shop.first.order <= 80)

    def search(method, context, sequential, start):
        context.incumbent.move_to(1.1 * start)
        sequential.record_optimum(1.1 * start, 0.0)
        return "optimal"

    monkeypatch.setattr(exact.ExactMethod, "search", search)
    result = shop.program.solve(workers=1)
    assert (result.status, result.gap, result.decision) == ("finished", None, approx({"order": 80}))
    assert result.objective.mean == approx(25 * 220 / 3 - 800)

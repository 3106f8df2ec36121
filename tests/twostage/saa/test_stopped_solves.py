"""What is left when a deadline or Ctrl-C stops a solve."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from models import unit_commitment
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.reformulation.forms import extensive_form
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.linear import highs
from pyscpb.twostage.saa import continuous_routes, lshaped
from pyscpb.twostage.saa.benders_cuts import BendersCuts
from tests.programs import tuned
from tests.statistics.known import stocking

# A truck carries 10 and costs 10, and a shortage costs 4 a unit. For the mean demand of 30, three
# trucks are best, and cost 30 + 4 × 30 / 3. The optimum has six, and costs 60.
DEMANDS = [10.0, 20.0, 60.0]


def trucks():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=30)
    m.hired = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 9))
    m.short = pyo.Var(within=pyo.NonNegativeReals)
    m.met = pyo.Constraint(expr=10 * m.hired + m.short >= m.demand)
    m.cost = pyo.Objective(expr=10 * m.hired + 4 * m.short)
    program = pyscpb.TwoStageProgram.from_model(m, [m.hired])
    program.random(m.demand, pyscpb.Empirical(DEMANDS))
    return program


@pytest.fixture
def stop_after(monkeypatch):
    """Lets so many mixed-integer solves end. The next has its solution, and no later one begins."""

    def stop(finished, error=Expired):
        run, solves = highs.run, []

        def stopping(solver, deadline=None):
            if highspy.HighsVarType.kInteger not in solver.getLp().integrality_:
                return run(solver, deadline)
            solves.append(solver)
            status = run(solver, deadline) if len(solves) <= finished + 1 else None
            if len(solves) > finished:
                raise error
            return status

        monkeypatch.setattr(highs, "run", stopping)

    return stop


@pytest.mark.parametrize(("finished", "hired", "cost"), [(0, 3, 70), (1, 6, 60)])
@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_the_incumbent_of_a_stopped_solve_is_kept(stop_after, method, finished, hired, cost):
    stop_after(finished)
    result = trucks().solve(method, time_limit=1000)
    assert result.status in ("time_limit", "gap_reached")  # the time that is left may bound the gap
    assert result.decision == {"hired": hired}
    assert result.objective.mean == approx(cost)
    assert result.absolute_gap is None or result.absolute_gap >= cost - 60 - 1e-9
    assert str(result).startswith("This decision was not optimised") == (finished == 0)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_ctrl_c_keeps_the_solvers_incumbent_and_its_bound(stop_after, method):
    stop_after(1, KeyboardInterrupt)
    result = trucks().solve(method)
    assert (result.status, result.decision) == ("interrupted", {"hired": 6})
    assert result.absolute_gap == approx(0, abs=1e-6)


def test_a_stopped_master_has_no_bound_before_its_root_is_solved():
    """HiGHS then reports 0, which is no bound on a negative optimum."""
    problem, handed = unit_commitment.build()._compile(), []
    form = extensive_form(problem.first, problem.second, problem.scenarios((0,), 8), np.ones(8) / 8)
    form = form.with_variables(-1e7, 0, 1)
    for seconds in (0.0, 0.01, 0.05, 0.2):
        with pytest.raises(Expired):
            solve_deterministic(form, Deadline(seconds), branching=Branching(on_stop=handed.append))
    assert len(handed) == 4
    assert max(found.bound for found in handed) < -9e6


@pytest.mark.parametrize("error", [Expired, KeyboardInterrupt])
def test_a_stopped_l_shaped_solve_leaves_a_true_bound(monkeypatch, error):
    price, penalty = np.linspace(1, 3, 40), np.full(40, 6.0)
    demands = np.random.default_rng(0).uniform(50, 150, (60, 40))
    model, program = stocking(price, penalty)
    program.random(model.demand, pyscpb.Empirical(demands))
    costs = [
        price * stock + penalty * (demands - stock).clip(min=0).mean(axis=0) for stock in demands
    ]
    optimum, real, calls = np.min(costs, axis=0).sum(), BendersCuts.visit, []

    def visit(*arguments):
        calls.append(1)
        if len(calls) > 3:
            raise error
        return real(*arguments)

    monkeypatch.setattr(BendersCuts, "visit", visit)
    monkeypatch.setattr(lshaped, "_LAST_BOUND", 1e6)
    result = tuned(program, exact_extensive_form=0).solve(gap=1e-9, time_limit=1000)
    assert result.status == ("time_limit" if error is Expired else "interrupted")
    assert 0.7 * optimum < result.objective.mean - result.absolute_gap <= optimum


def test_a_stopped_extensive_form_leaves_the_ladders_decision_and_jensens_bound(monkeypatch):
    demands = np.random.default_rng(0).uniform(0, 200, (400, 3))
    model, program = stocking([1, 1, 1], [10, 10, 10])
    program.random(model.demand, pyscpb.Empirical(demands))

    def stopped(*arguments):
        raise Expired

    monkeypatch.setattr(continuous_routes, "solve_in_one_call", stopped)
    result = tuned(program, laddered_form=100).solve(time_limit=1000)
    best = np.quantile(demands, 0.9, axis=0, method="inverted_cdf")
    optimum = best.sum() + 10 * (demands - best).clip(min=0).mean(axis=0).sum()
    assert result.objective.mean == approx(optimum, rel=0.02)  # the start is 80% above
    assert 0.9 * optimum < result.objective.mean - result.absolute_gap <= optimum * (1 + 1e-9)

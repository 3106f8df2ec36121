"""What is left when a deadline stops HiGHS's branch and bound."""

import highspy
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from pyscpb.common.deadline import Expired
from pyscpb.solvers.linear import highs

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

    def stop(finished):
        run, solves = highs.run, []

        def stopping(solver, deadline=None):
            if highspy.HighsVarType.kInteger not in solver.getLp().integrality_:
                return run(solver, deadline)
            solves.append(solver)
            status = run(solver, deadline) if len(solves) <= finished + 1 else None
            if len(solves) > finished:
                raise Expired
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
    assert result.absolute_gap is None or result.absolute_gap >= cost - 60

"""Extensive forms that are too large for a solver, or for the time that is left."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.stage.affine import NO_FEATURES, Affine, Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.forms import extensive_form
from pyscpb.solvers.nonlinear.piqp_oracle import QuadraticOracle
from pyscpb.solvers.select import oracle_for
from pyscpb.twostage.saa import continuous_routes
from tests.programs import tuned
from tests.support import ROOT


def needs(count, items):
    return np.random.default_rng(1).uniform(0, 100, (count, items))


def stockists(count, items=40, sources=1):
    """Each item costs 10 in advance. Later, each of its sources sells y for y²."""
    m = pyo.ConcreteModel()
    m.need = pyo.Param(range(items), mutable=True, initialize=1)
    m.stock = pyo.Var(range(items), bounds=(0, 100))
    m.rush = pyo.Var(range(items), range(sources), within=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(
        range(items), rule=lambda m, i: m.stock[i] + sum(m.rush[i, :]) >= m.need[i]
    )
    m.cost = pyo.Objective(expr=10 * sum(m.stock.values()) + sum(y**2 for y in m.rush.values()))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.need, pyscpb.Empirical(needs(count, items)))
    return program


def marginal_savings(result, count, items=40):
    """At the optimum these equal the price of 10."""
    stock = np.array(list(result.decision.values()))
    return 2 * (needs(count, items) - stock).clip(min=0).mean(axis=0)


def linked(variables, rows):
    """Minimise the sum of squares, where the first variable plus each of some others is 1."""
    each, some = np.arange(variables), np.arange(rows)
    return Stage(
        inputs=0,
        cost=Affine.fixed(np.zeros(variables)),
        constant=Affine.fixed(0.0),
        lower=Affine.fixed(np.full(variables, -np.inf)),
        upper=Affine.fixed(np.full(variables, np.inf)),
        matrix=Entries.fixed(np.tile(some, 2), np.append(0 * some, some + 1), 1.0),
        row_lower=Affine.fixed(np.ones(rows)),
        row_upper=Affine.fixed(np.ones(rows)),
        squares=Squares(
            Entries.fixed(each, each, 1.0), Affine.fixed(0.0 * each), np.full(variables, OBJECTIVE)
        ),
    )


def test_a_column_that_overflows_the_ordering_of_piqp_is_solved():
    program = (
        "from tests.twostage.saa.test_large_forms import NO_FEATURES, linked, oracle_for\n"
        "print(oracle_for(linked(400_000, 6000)).solve(NO_FEATURES, NO_FEATURES).value)"
    )  # in a process of its own, since PIQP would crash or hang
    value = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, timeout=120)
    assert float(value) == approx(6000 / 6001)


def test_a_large_qp_stops_at_a_deadline_and_otherwise_agrees_with_piqp():
    problem = stockists(20)._compile()
    scenarios = problem.all_scenarios()
    stage = extensive_form(problem.first, problem.second, scenarios.features, scenarios.weights)

    def solve(deadline):
        oracle = oracle_for(stage, deadline, Tuning(largest_for_piqp=0))
        return oracle.solve(NO_FEATURES, NO_FEATURES).value

    with pytest.raises(Expired):
        solve(Deadline(1e-9))
    assert solve(Deadline(1e3)) == approx(
        QuadraticOracle(stage).solve(NO_FEATURES, NO_FEATURES).value, rel=1e-9
    )


def test_the_ladder_leaves_a_decision_when_the_time_ends(monkeypatch):
    def in_one_call(sample, *rest, real=continuous_routes.solve_in_one_call):
        if len(sample) == 400:
            raise Expired
        return real(sample, *rest)

    monkeypatch.setattr(continuous_routes, "solve_in_one_call", in_one_call)
    program = tuned(stockists(400), laddered_form=50_000)
    result = program.solve(time_limit=100)
    assert result.status == "time_limit"
    # At the start, which is the mean-value solution, they are about 30.
    assert marginal_savings(result, 400).mean() == approx(10, abs=1)


@pytest.mark.parametrize("by_cuts", [False, True])
def test_the_optimum_is_exact_after_a_ladder(by_cuts):
    program = tuned(stockists(60, 9), laddered_form=1000, exact_extensive_form=0)
    tuned(program, lshaped_smooth_variables=0, quick_quadratic_form=0 if by_cuts else 10**6)
    result = program.solve()
    assert result.status == "optimal"
    assert marginal_savings(result, 60, 9) == approx(10, abs=0.01)

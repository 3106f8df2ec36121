"""Habits of the solvers that must not reach the user."""

import json
import math
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from pyscpb.core.seeds import Purpose
from pyscpb.solvers.linear import highs
from tests.programs import newsvendor


def users_own_solve(threads):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", threads)
    solver.addVar(0, 1)
    solver.run()
    return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal


@pytest.mark.parametrize("workers", [1, 2])
def test_the_user_may_set_the_threads_of_highs_before_and_after(workers):
    def session():
        program = newsvendor().program
        assert users_own_solve(3)
        assert program.solve(workers=workers).status == "gap_reached"
        assert users_own_solve(5)
        assert program.recourse({"order": 1}, {"demand": 2}).value == approx(25)
        assert users_own_solve(2)

    with ThreadPoolExecutor(1) as fresh_thread:
        fresh_thread.submit(session).result()


@pytest.mark.parametrize("workers", [1, 2])
def test_highs_runs_without_helper_threads(workers, monkeypatch):
    """A solve with `threads=1` is accepted only by a scheduler that has no helpers."""
    run, alone = highs.run, []

    def watched(*arguments):
        status = run(*arguments)
        alone.append(users_own_solve(1))
        return status

    def session():
        program = newsvendor().program
        assert users_own_solve(3)
        assert program.solve(workers=workers).status == "gap_reached"
        assert users_own_solve(3)
        assert program.recourse({"order": 1}, {"demand": 2}).value == approx(25)

    monkeypatch.setattr(highs, "run", watched)
    with ThreadPoolExecutor(1) as fresh_thread:
        fresh_thread.submit(session).result()
    assert len(alone) > 2 and all(alone)


def test_a_quadratic_of_the_wrong_curvature_is_never_called_optimal():
    shop = newsvendor()
    shop.second.profit.expr += shop.second.sold**2
    with pytest.raises(pyscpb.ModelError, match="sold"):
        shop.program.solve()


def test_a_degenerate_quadratic_stage_is_solved():
    shop = newsvendor()
    second = shop.second
    second.again = pyo.Constraint(range(9), rule=lambda m, k: (k + 1) * m.sold <= (k + 1) * 80)
    second.profit.expr -= 0.1 * second.sold**2
    assert shop.program.recourse({"order": 80}, {"demand": 80}).value == approx(2000 - 640)


def test_projected_points_keep_storm_feasible(smps):
    result = pyscpb.read_smps(smps / "storm").solve("scpb1", gap=None, max_samples=150)
    assert result.infeasibility is None
    assert result.objective.mean == approx(15_498_739, rel=0.02)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["HiGHS", "quadratic", "conic", "Ipopt"])
def test_duals_have_one_sign_in_every_solver(request, kind, sign):
    shop = newsvendor(sign=sign)
    second = shop.second
    second.spare = pyo.Var(bounds=(-1, 1))
    if kind == "quadratic":
        second.profit.expr -= sign * second.spare**2
    elif kind == "conic":
        second.disc = pyo.Constraint(expr=second.spare**2 <= 0.5)
    elif kind == "Ipopt":
        request.getfixturevalue("ipopt")
        shop.program.solver = "ipopt"
    assert kind in shop.program.describe() or kind == "conic"
    second.least = pyo.Var()
    second.floor = pyo.Constraint(expr=second.least >= 3)
    second.profit.expr -= sign * 2 * second.least
    found = shop.program.recourse({"order": 120}, {"demand": 100})
    duals = [found.duals[row] for row in ("in_stock", "wanted", "floor")]
    assert duals == approx([0, sign * 25, -sign * 2], abs=1e-4)


def test_a_failed_solve_is_tried_again(monkeypatch):
    real, calls = highs._run, []

    def flaky(solver, deadline):
        calls.append(solver)
        return real(solver, deadline) if len(calls) % 3 == 0 else highs.Status.kSolveError

    monkeypatch.setattr(highs, "_run", flaky)
    assert newsvendor().program.solve().decision["order"] == approx(110, abs=2)


def test_a_solve_that_keeps_failing_is_saved(monkeypatch, tmp_path):
    program, real = newsvendor().program, pyscpb.reformulation.problem.Problem.sample

    def break_the_solver(problem, seed, *arguments):
        if seed[1] == Purpose.OBJECTIVE:
            monkeypatch.setattr(highspy._core._Highs, "getModelStatus", broken)
        return real(problem, seed, *arguments)

    def broken(solver):
        return highs.Status.kSolveError

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(pyscpb.reformulation.problem.Problem, "sample", break_the_solver)
    with pytest.raises(pyscpb.SolverError, match="demand = ") as caught:
        program.solve()
    monkeypatch.undo()
    assert caught.value.decision["order"] == approx(110, abs=5)
    saved = json.loads(Path(re.search(r"saved in (\S+json)", str(caught.value))[1]).read_text())
    sold = min(saved["decision"]["order"], saved["scenario"]["demand"])
    assert program.recourse(saved["decision"], saved["scenario"]).value == approx(25 * sold)


def test_an_ipopt_option_file_in_the_working_folder_is_ignored(ipopt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("tol 0.1\ncompl_inf_tol 0.1\noutput_file ipopt.log\n")
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=1)
    m.stock, m.short = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(expr=m.stock + m.short >= m.need)
    m.cost = pyo.Objective(expr=2 * m.stock + pyo.exp(m.short))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock], solver="ipopt")
    program.random(m.need, pyscpb.Empirical([3, 4]))
    stock = math.log((math.exp(3) + math.exp(4)) / 4)  # where the mean slope is 2
    assert program.solve().decision["stock"] == approx(stock, abs=1e-5)
    assert not Path("ipopt.log").exists()

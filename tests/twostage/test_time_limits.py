"""A time limit and Ctrl-C are kept, whichever solve turns out slow.

tests/promises does so for every route. These are the other steps that a two-stage run may take.
"""

import math
import re
from dataclasses import replace

import numpy as np
import openpyxl
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.tuning import Tuning
from pyscpb.recourse import preparation
from pyscpb.recourse.integer import IntegerRecourse
from pyscpb.solvers.linear import highs
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.twostage.saa import integer_routes
from tests.programs import UNIFORM, must_serve, newsvendor, profit, tuned
from tests.twostage.service_levels.stocks import shop

LIMIT, ALLOWED = 20.0, 2.0
DEMANDS = [10.0, 20.0, 60.0]


def trucks(shortage=True, whole_trips=False, far=0.0):
    """A truck carries 10 and costs 10, and a shortage costs 4 a unit.

    Three trucks suit the mean demand, and cost 70 or are infeasible. The optimum is six, at 60.
    With `far`, the trucks are counted from there, so that the scaling needs its pilot.
    """
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=30)
    m.hired = pyo.Var(within=pyo.Reals if far else pyo.Integers, bounds=(far, far + 9))
    m.trips = pyo.Var(within=pyo.NonNegativeIntegers if whole_trips else pyo.NonNegativeReals)
    m.short = pyo.Var(bounds=(0, None if shortage else 0))
    m.fleet = pyo.Constraint(expr=m.trips <= m.hired - far)
    m.met = pyo.Constraint(expr=10 * m.trips + m.short >= m.demand)
    m.penalty = pyo.Expression(expr=4 * m.short)
    m.cost = pyo.Objective(expr=10 * (m.hired - far) + m.penalty)
    program = pyscpb.TwoStageProgram.from_model(m, [m.hired])
    program.random(m.demand, pyscpb.Empirical(DEMANDS))
    return m, program


def with_indicators(**keywords):
    model, program = trucks(far=1e9)
    return program.solve(indicators=[model.short], **keywords)


HISTORY = pyscpb.Empirical(np.random.default_rng(0).uniform(50, 150, 20))
ORDER = {"order": 100}
CALLS = {
    "CVaR": lambda **more: newsvendor().program.solve(risk=pyscpb.CVaR(0.8), gap=0.02, **more),
    "feasibility cuts": lambda **more: must_serve(UNIFORM).program.solve(gap=0.02, **more),
    "an uncovered tail": lambda **more: must_serve(scipy.stats.norm(100, 9), None).program.solve(
        gap=0.02, **more
    ),
    "a pilot and indicators": with_indicators,
    "certify": lambda **more: newsvendor().program.certify(ORDER, 0.1, risk=pyscpb.CVaR(), **more),
    "a listed limit": lambda **more: (
        shop(1, HISTORY, emergency=3).asking("cvar", "mean").solve(**more)
    ),
    "frontier": lambda **more: newsvendor().program.frontier(0.8, [1], 0.02, **more)[0],
}


@pytest.mark.parametrize("name", CALLS)
def test_the_limit_is_kept_and_used_whichever_solve_hangs(clock, solvers, name):
    CALLS[name](workers=1, time_limit=LIMIT)
    for call in solvers.some_calls():
        solvers.hang_from(call)
        result = CALLS[name](workers=1, time_limit=LIMIT)
        assert result.seconds == approx(clock.seconds)
        assert result.status != "time_limit" or clock.seconds >= 0.87 * LIMIT
        assert clock.seconds <= LIMIT + ALLOWED


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_is_kept_though_every_later_solve_hangs(clock, solvers, name):
    CALLS[name](workers=1)
    count = solvers.calls
    for call in solvers.some_calls():
        solvers.hang_from(call, ctrl_c=True)
        try:
            CALLS[name](workers=1)
        except KeyboardInterrupt:  # there was no decision yet
            assert call < count - 1
        assert clock.seconds <= ALLOWED


@pytest.mark.parametrize("build", [newsvendor().program, trucks(far=1e9)[1]], ids=["drawn", "far"])
def test_the_value_of_information_keeps_its_limit(clock, solvers, build):
    build.value_of_information(64, gap=0.02, workers=1, time_limit=LIMIT)
    for call in solvers.some_calls():
        solvers.hang_from(call)
        worth = build.value_of_information(64, gap=0.02, workers=1, time_limit=LIMIT)
        assert clock.seconds <= LIMIT + ALLOWED
        assert call or str(worth).count("unknown") == 2


@pytest.mark.parametrize("risk", [None, pyscpb.CVaR()])
def test_a_decision_without_a_value_is_shown_and_stored(solvers, tmp_path, risk):
    store = shop(2)
    solvers.hang_from(0)
    program, indicators = store.asking("expectation", "mean"), [store.model.short]
    result = program.solve(time_limit=LIMIT, risk=risk, indicators=indicators, workers=1)
    assert (result.status, result.gap) == ("time_limit", None)
    for estimate in (
        result.objective,
        result.constraints["mean[1]"].estimate,
        result.indicators["short[2]"],
    ):
        assert math.isnan(estimate.mean) and (estimate.low, estimate.high) == (-math.inf, math.inf)
    for suffix in ("json", "html", "xlsx", "csv"):
        result.save(tmp_path / f"plan.{suffix}")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    cells = " ".join(str(cell) for sheet in book for row in sheet.values for cell in row)
    page, again = (tmp_path / "plan.html").read_text(), pyscpb.load_result(tmp_path / "plan.json")
    for text in (str(result), str(again), page, result._repr_html_(), cells):
        assert "was not valued" in text and "not confirmed to meet mean[1]" in text
        assert not re.search(r"\bnan\b", text)
    assert again.decision == result.decision and again.objective.high == math.inf
    assert result.plot().axes


def test_a_frontier_without_values_has_its_table_and_its_picture(solvers):
    solvers.hang_from(0)
    frontier = newsvendor().program.frontier(0.9, [0, 1], time_limit=LIMIT, workers=1)
    assert frontier.to_frame()["cvar"].isna().all() and frontier.plot().axes


def test_ctrl_c_before_a_point_has_a_decision_keeps_the_earlier_points(solvers):
    program = trucks(far=1e9)[1]
    program.frontier(0.5, [0], workers=1)
    solvers.hang_from(solvers.calls, ctrl_c=True)
    [point] = program.frontier(0.5, [0, 1], workers=1)
    assert point.objective.mean == approx(60)


def test_a_given_decision_is_never_exchanged_for_want_of_time(solvers):
    solvers.hang_from(0)
    result = newsvendor().program.certify(ORDER, risk=pyscpb.CVaR(), time_limit=LIMIT, workers=1)
    assert result.decision == ORDER and "not valued" in str(result)


def test_a_handful_of_scenarios_gives_no_interval_and_confirms_no_level(solvers):
    seen = set()
    for call in range(1, 9):
        solvers.hang_from(call)
        result = shop().asking("expectation", "mean").solve(time_limit=0, workers=1)
        seen.add(samples := result.objective.samples)
        assert (result.objective.high < math.inf) == (samples >= 16)
        assert samples >= 256 or result.constraints["mean[1]"].estimate.high == math.inf
    assert 4 in seen


def test_the_last_estimate_holds_the_true_profit(clock):
    result = newsvendor().program.solve(time_limit=0, start=ORDER)
    assert result.objective.low < profit(100) < result.objective.high < math.inf


def test_integer_scenarios_that_are_solved_roughly_widen_the_interval(monkeypatch, clock):
    solve_many = IntegerRecourse.solve_many

    def only_roughly(self, point, features, tolerance=0.0):
        if not tolerance:
            raise Expired
        found = solve_many(self, point, features)
        return replace(found, values=found.values + tolerance)

    monkeypatch.setattr(IntegerRecourse, "solve_many", only_roughly)
    program = tuned(trucks(whole_trips=True)[1], large_tree_effort=0)
    objective = program.certify({"hired": 3}, time_limit=LIMIT).objective
    assert objective.low - 1e-9 <= 70 < objective.mean < objective.high < 72


def stopped(*arguments, **keywords):
    raise Expired


def test_no_time_for_a_feasible_decision_is_not_called_infeasible(clock):
    result = must_serve(UNIFORM).program.solve(time_limit=0, start={"order": 10})
    assert (result.status, result.decision, result.gap) == ("time_limit", {"order": 10}, None)
    assert "is infeasible in 100% of the scenarios tried" in str(result).splitlines()[0]
    assert any("served" in note and "more time" in note for note in result.notes)


@pytest.mark.parametrize("whole_trips", [False, True])
def test_a_stopped_extensive_form_replaces_an_infeasible_start(monkeypatch, clock, whole_trips):
    run = highs.run

    def stopping(solver, deadline=None):
        status = run(solver, deadline)
        if solver.getNumCol() > 2 * len(DEMANDS) and len(solver.getLp().integrality_):
            clock.seconds = 0.9 * LIMIT
            raise Expired
        return status

    monkeypatch.setattr(highs, "run", stopping)
    result = trucks(shortage=False, whole_trips=whole_trips)[1].solve(time_limit=LIMIT)
    assert clock.seconds and result.decision == {"hired": 6}
    assert (result.objective.mean, result.objective.infeasible) == (approx(60), 0)


def test_a_poor_incumbent_of_a_stopped_search_does_not_replace_the_start(monkeypatch, clock):
    def poor(sample, feasible_set, branching, start, observe):
        observe(0 * start, math.inf)  # no trucks, which costs 120
        raise Expired

    monkeypatch.setattr(integer_routes, "solve_in_one_call", poor)
    result = trucks(whole_trips=True)[1].solve(time_limit=LIMIT)
    assert (result.decision, result.objective.mean) == ({"hired": 3}, approx(70))


def test_a_checkpoint_replays_no_step_in_the_units_of_another_pilot(solvers, tmp_path):
    program, path = trucks(far=1e9)[1], tmp_path / "work"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preparation, "solve_rescaled", stopped)
        program.solve(time_limit=LIMIT, checkpoint=path)
    result = program.solve(time_limit=LIMIT, checkpoint=path)
    assert result.decision["hired"] - 1e9 == approx(6) and result.objective.mean == approx(60)


def test_a_large_solve_of_clarabel_heeds_the_deadline():
    stage, deadline = newsvendor().program._compile().second, Deadline()
    oracle = ConicOracle(stage, deadline, Tuning(uninterrupted_qp=0))
    assert oracle.solve(np.array([80.0]), np.array([100.0])).value == approx(-25 * 80)
    deadline.expire()
    with pytest.raises(Expired):
        oracle.solve(np.array([90.0]), np.array([100.0]))

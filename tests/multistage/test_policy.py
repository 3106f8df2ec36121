"""The policy as a product: its decisions, its files, its paths and its report."""

import dataclasses
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyscpb
from models import hydro_thermal, inventory
from pyscpb.api.cli import main
from tests.multistage.known import DEMAND, by_sddp, period_cost, reservoir, with_a_climate
from tests.results.test_page import Page
from tests.support import ROOT


@pytest.fixture(scope="module")
def stock():
    program = inventory.build(4)
    return program, program.solve(indicators=["order"])


def model_of(program):
    return program._definition._timeline.layout.models["model"]


def test_decide_gives_all_that_is_determined_and_no_more(stock):
    program, result = stock
    assert program.decide(result, {}) == result.decision and list(result.decision) == ["order[1]"]
    found = program.decide(result, {"demand[1]": 80, "demand[2]": 130})
    assert found.keys() == {
        f"{name}[{t}]" for name in ("order", "stock", "charge") for t in (1, 2)
    } | {"order[3]"}
    assert found["stock[1]"] == pytest.approx(found["order[1]"] - 80)
    assert found["stock[2]"] + found["order[3]"] == pytest.approx(DEMAND.ppf(0.9), rel=0.1)
    m = model_of(program)
    for observed in (
        {"demand": [80, 130]},
        {"demand": {1: 80, 2: 130}},
        pyo.ComponentMap([(m.demand[1], 80), (m.demand[2], 130)]),
    ):
        assert program.decide(result, observed) == found
    assert m.order[1].value == result["order[1]"]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"demand[2]": 80}, r"gives demand\[2\], but not demand\[1\] of period 1"),
        ({"demand[9]": 80}, "not a random value"),
        ({"demand[1]": float("nan")}, "not a number"),
    ],
)
def test_a_faulty_history_is_refused(stock, observed, message):
    with pytest.raises(pyscpb.ModelError, match=message):
        stock[0].decide(stock[1], observed)


@pytest.mark.parametrize(
    "build", [lambda: hydro_thermal.build(4, 2), with_a_climate, lambda: inventory.build(4)]
)
def test_no_decision_depends_on_a_later_value(build):
    program = build()
    result, problem = program.solve(gap=None, max_samples=5000), program._compile()
    sampler, moments = problem.problem.sampler, problem.horizon.epochs
    first, second = (sampler.draw(np.random.default_rng(seed), 6) for seed in (1, 2))
    names = [variable.name for variable in problem.problem.second_labels.variables]
    for moment in range(2 * len(problem.horizon.periods) - 1):
        changed = np.where(2 * problem.horizon.revealed + 1 <= moment, first, second)
        early = [name for name, own in zip(names, moments, strict=True) if own <= moment]
        for one, other in zip(first, changed, strict=True):
            a, b = (
                program.decide(result, dict(zip(sampler.names, path, strict=True)))
                for path in (one, other)
            )
            assert [a[name] for name in early] == [b[name] for name in early]


def test_simulate_has_a_row_for_each_path_and_stage(stock):
    program, result = stock
    table = program.simulate(result, 16)
    assert list(table.columns) == [
        "path",
        "stage",
        "demand",
        "objective",
        "order",
        "stock",
        "charge",
    ]
    assert table.stage.tolist() == [1, 2, 3, 4] * 16 and table.path.tolist() == sorted(
        [*range(16)] * 4
    )
    left = (table.order - table.demand).groupby(table.path).cumsum()
    assert table.stock.to_numpy() == pytest.approx(left.to_numpy())
    costs = 2 * table.order + np.maximum(left, -9 * left) - 2 * left * (table.stage == 4)
    assert table.objective.to_numpy() == pytest.approx(costs.to_numpy())
    path = table[table.path == 5]
    decided = program.decide(result, {"demand": path.demand.tolist()})
    assert [decided[f"order[{t}]"] for t in (1, 2, 3, 4)] == path.order.tolist()


def test_a_backtest_and_an_indicator(stock):
    program, result = stock
    years = pd.DataFrame([[90, 120, 60, 200], [30, 40, 250, 100]], ["2029", "2030"], [1, 2, 3, 4])
    table = program.simulate(result, scenarios=years)
    assert (
        table.path.unique().tolist() == ["2029", "2030"]
        and table.demand.tolist() == years.to_numpy().ravel().tolist()
    )
    assert program.evaluate(result, scenarios=years).mean == pytest.approx(
        table.objective.sum() / 2
    )
    left = program.evaluate(result, of=model_of(program).stock)["stock[1]"]
    assert left.low <= result["order[1]"] - 100 <= left.high
    assert program.compare(result, result, 100).mean == 0


def test_a_what_if_keeps_the_policy():
    program = inventory.build(2)
    result = program.solve()
    program.random(model_of(program).demand, pyscpb.Empirical([150, 160]), replace=True)
    assert program.evaluate(result, of="stock[1]").mean == pytest.approx(result["order[1]"] - 155)


def test_duals_are_water_values():
    m, program = reservoir()
    program.random(m.inflow, pyscpb.Empirical([0, 50, 100]))
    table = program.simulate(program.solve(), 64, variables=[m.thermal, m.power])
    burning = table[table.thermal > 1e-6]
    assert len(burning) and burning.power.tolist() == pytest.approx((50 * burning.stage).tolist())


def test_a_solved_tree_also_decides_off_its_paths():
    m, program = reservoir()
    program.random(m.inflow, pyscpb.Empirical([0, 50, 100]))
    found = program.decide(program.solve(), {"inflow": [77, 3, 12]})
    assert found["volume[1]"] + found["hydro[1]"] + found["spill[1]"] == pytest.approx(277)
    assert found["thermal[3]"] == pytest.approx(max(150 - 12 - found["volume[2]"], 0))


def test_states_with_the_same_values_need_their_number():
    program = with_a_climate()
    result = program.solve()
    seen = {"inflow": [0, 50], "factor": [1.5, 1]}
    with pytest.raises(pyscpb.ModelError, match=r"several states.*inflow_state\[2\]"):
        program.decide(result, seen)
    assert "hydro[2]" in program.decide(result, {**seen, "inflow_state[2]": 4})


def test_a_saved_policy_decides_in_another_process(stock, tmp_path):
    program, result = stock
    result.save(tmp_path / "policy.json")
    assert pyscpb.load_result(tmp_path / "policy.json") == result
    script = (
        "import json, sys; from models.inventory import build; "
        "print(json.dumps(build(4).decide(sys.argv[1], {'demand': [80, 130]})))"
    )
    command = [sys.executable, "-c", script, tmp_path / "policy.json"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, check=True, text=True).stdout
    assert json.loads(output) == program.decide(result, {"demand": [80, 130]})


def test_a_policy_of_format_version_2_always_loads():
    found = inventory.build(3).decide(
        ROOT / "tests/multistage/policy_version_2.json", {"demand": [80]}
    )
    assert found["stock[1]"] + found["order[2]"] == pytest.approx(DEMAND.ppf(0.9), rel=0.1)
    m, program = reservoir()
    program.random(m.inflow, pyscpb.Empirical([0, 50, 100]))
    assert program.evaluate(ROOT / "tests/multistage/tree_version_2.json").mean == pytest.approx(
        25_000 / 3
    )


@pytest.mark.parametrize(
    "other", [lambda: inventory.build(5), lambda: inventory.build(4, owed=8), with_a_climate]
)
def test_the_policy_of_another_model_is_refused(stock, other):
    with pytest.raises(pyscpb.ModelError, match="another model"):
        other().decide(stock[1], {})


def test_what_is_no_policy_is_refused(stock):
    program, result = stock
    with pytest.raises(pyscpb.ModelError, match="hold the policy"):
        program.evaluate(result.decision)
    with pytest.raises(pyscpb.ModelError, match="holds no policy"):
        program.evaluate(dataclasses.replace(result, policy={}))
    damaged = json.loads(json.dumps(result.policy))
    damaged["stages"][1]["nodes"][0]["cuts"]["rows"] += 1
    with pytest.raises(pyscpb.DataError, match="damaged"):
        program.evaluate(dataclasses.replace(result, policy=damaged))


def test_the_fans_are_quantiles_over_time(stock, tmp_path):
    _, result = stock
    fans = {fan.name: fan for fan in result.fans}
    assert fans.keys() == {"order", "stock"} and fans["stock"].periods == ("1", "2", "3", "4")
    expected = result["order[1]"] - DEMAND.ppf([0.95, 0.75, 0.5, 0.25, 0.05])
    assert fans["stock"].quantiles[0] == pytest.approx(expected, abs=6)
    hostile = dataclasses.replace(fans["stock"], name="<script>", periods=("<b>", "$a$", "&", "4"))
    shown = dataclasses.replace(result, fans=(*result.fans, hostile))
    for suffix in ("html", "csv", "xlsx"):
        shown.save(tmp_path / f"plan.{suffix}")
    page = Page((tmp_path / "plan.html").read_text(encoding="utf-8"))
    assert page.texts.count("9 of 10 paths") == 3 and not {"script", "b"} & set(page.tags)
    assert {"<script>", "<b>", "Convergence", "Bound on the optimum"} <= set(page.texts)
    shown.plot().savefig(tmp_path / "plan.png")


def test_the_command_line(tmp_path, capsys):
    (tmp_path / "stock.py").write_text("from models.inventory import build\nprogram = build(2)")
    path, saved = str(tmp_path / "stock.py"), str(tmp_path / "policy.json")
    assert main(["solve", path, "--output", saved]) == 0
    assert pyscpb.load_result(saved).settings["gap"] == 0.01
    assert main(["evaluate", path, saved]) == 0
    mean = float(capsys.readouterr().out.split("Objective: ")[1].split()[0])
    assert mean == pytest.approx(2 * period_cost(DEMAND.ppf(0.9)), rel=0.01)
    assert main(["solve", path, "--nested-cvar", "0.9", "0.5", "--max-samples", "2000"]) == 0
    assert (
        main(["solve", path, "--method", "saa"]) == main(["solve", path, "--cvar", "0.9", "1"]) == 1
    )


def test_nested_risk_has_a_gap_only_on_a_whole_tree():
    risk = pyscpb.NestedCVaR(0.7, 1)  # the worst of three outcomes, so no inflow ever
    m, program = reservoir()
    program.random(m.inflow, pyscpb.Empirical([0, 50, 100]))
    whole, worst = program.solve(risk=risk), 150 * 50 + 100 * 100
    assert whole.objective.mean == pytest.approx(worst) and whole.gap < 1e-6
    assert str(whole).startswith("Risk-adjusted cost")
    trained = by_sddp(program).solve(risk=risk)
    assert trained.gap is None and trained.details["bound"] == pytest.approx(worst)
    sampled = inventory.build(2).solve(risk=pyscpb.NestedCVaR(0.9, 0.5))
    assert sampled.gap is None and sampled.details["bound"] is None
    assert sampled["order[1]"] > DEMAND.ppf(0.92)

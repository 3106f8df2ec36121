"""What a program accepts, and what it does to the user's models."""

import io
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from models import farmer
from tests.programs import UNIFORM, newsvendor, numbers

PLAN = {"wheat": 170, "corn": 80, "beets": 250}


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_only_solve_changes_the_models_and_only_the_decision(tmp_path):
    shop = newsvendor()
    program, plan = shop.program, {"order": 100}
    before = printed(shop.first), printed(shop.second)
    program.evaluate(plan), program.certify(plan), program.compare(plan, {"order": 90})
    program.simulate(plan, 5), program.recourse(plan, {"demand": 7}), program.describe()
    program.value_of_information(100), program.write_smps(tmp_path / "out", scenarios=3)
    assert (printed(shop.first), printed(shop.second)) == before
    assert program.solve().decision == {"order": shop.first.order.value}
    shop.first.order.value = None
    assert (printed(shop.first), printed(shop.second)) == before


def test_a_change_between_two_solves_is_seen():
    shop = newsvendor()
    shop.first.limit = pyo.Param(mutable=True, initialize=200)
    shop.first.room = pyo.Constraint(expr=shop.first.order <= shop.first.limit)
    assert shop.program.solve().decision["order"] == approx(110, abs=2)
    shop.first.limit = 70
    assert shop.program.solve().decision["order"] == approx(70)
    shop.first.order.fix(60)
    assert shop.program.solve().decision["order"] == 60


def test_the_seed_decides_the_numbers():
    program = newsvendor().program
    assert numbers(program.solve(seed=3)) == numbers(program.solve(seed=np.int64(3)))
    assert program.solve(seed=3).objective != program.solve(seed=4).objective


@pytest.mark.parametrize(
    "form",
    [
        lambda m: {f"acres[{crop}]": value for crop, value in PLAN.items()},
        lambda m: pd.Series({f"acres[{crop}]": value for crop, value in PLAN.items()}),
        lambda m: {"acres": dict(reversed(PLAN.items()))},
        lambda m: {"acres": pd.Series(PLAN).sort_index()},
        lambda m: {"acres": np.array([170, 80, 250])},
        lambda m: {"acres": [Decimal(170), np.float32(80), 250]},
        lambda m: {m.acres: PLAN},
        lambda m: pyo.ComponentMap((m.acres[crop], value) for crop, value in PLAN.items()),
    ],
)
def test_each_form_of_a_decision(form):
    model = farmer.deterministic()
    program = pyscpb.TwoStageProgram.from_model(model, [model.acres])
    program.random(model.yields, pyscpb.Empirical(np.outer([0.8, 1, 1.2], [2.5, 3, 20])))
    assert program.evaluate(form(model)).mean == approx(-108_390)


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ({}, "no value for order"),
        ({"ordr": 1}, "ordr is not a first-stage variable.*order"),
        ({"order": "9"}, "not a number"),
        ({"order": None}, "not a number"),
        ({"order": np.nan}, "not a number"),
        ({"order": [1, [2]]}, "2 values"),
        ({"order": 600}, "bounds of order"),
        ({0: 1}, "does not know"),
        ([100], "dict"),
        ("nowhere.json", "nowhere.json"),
        (pd.DataFrame({"name": ["order", "order"], "value": [1, 2]}), "two different values"),
    ],
)
def test_a_bad_decision(decision, message):
    with pytest.raises(pyscpb.Error, match=message):
        newsvendor().program.evaluate(decision)


def test_components_of_one_name_are_told_apart_by_identity():
    shop = newsvendor()
    shop.first.demand = pyo.Param(mutable=True, initialize=1)
    shop.second.wanted.set_value(shop.second.sold <= shop.second.demand + 2 * shop.first.demand)
    shop.program.random(shop.first.demand, UNIFORM)
    scenario = pyo.ComponentMap([(shop.second.demand, 10), (shop.first.demand, 3)])
    assert shop.program.recourse({"order": 100}, scenario).solution == approx({"sold": 16})
    with pytest.raises(pyscpb.ModelError, match="ambiguous"):
        shop.program.recourse({"order": 100}, {"demand": 10})
    stranger = pyo.ComponentMap([(newsvendor().first.order, 100)])
    with pytest.raises(pyscpb.ModelError, match="does not know"):
        shop.program.evaluate(stranger)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("gap", value) for value in (-1, np.nan, "1%", True)],
        *[("confidence", value) for value in (95, 1, 0, None)],
        *[("max_samples", value) for value in (0, 1.5, "9", np.inf)],
        *[("seed", value) for value in (-1, None, 0.5, np.random.default_rng(0))],
        *[("workers", value) for value in (0, -1, 10**9)],
        *[("executor", value) for value in (4, ThreadPoolExecutor)],
        ("absolute_gap", -1),
        ("time_limit", -1),
        ("time_limit", 10**400),
        ("method", "simplex"),
        ("method", pyscpb.SCPB),
        ("risk", 0.95),
        ("checkpoint", True),
        ("progress", "no"),
    ],
    ids=lambda value: f"{value!s:.12}" if isinstance(value, str | int | float) else "",
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(pyscpb.Error, match=name):
        newsvendor().program.solve(**{name: value})


def test_bad_choices_and_counts_are_named():
    shop, plan = newsvendor(), {"order": 1}
    with pytest.raises(pyscpb.ModelError, match="sampling"):
        pyscpb.TwoStageProgram(shop.first, shop.second, sampling="halton")
    for call in (shop.program.evaluate, shop.program.simulate):
        with pytest.raises(pyscpb.ModelError, match="samples"):
            call(plan, samples=0)
    shop.program.solver = "gurobi"
    with pytest.raises(pyscpb.ModelError, match="solver"):
        shop.program.solve()


def test_history_files_as_people_save_them_give_the_textbook_plan(tmp_path):
    rows = [[2, 2.4, 16], [2.5, 3, 20], [3, 3.6, 24]]
    pd.DataFrame(rows, columns=list(PLAN)).iloc[:, ::-1].to_excel(
        tmp_path / "h.xlsx", index=False, startrow=2
    )
    european = "Erträge\r\n\r\n BEETS ;Corn;wheat\r\n16;2,4;2\r\n\r\n20;3;2,5\r\n24;3,6;3\r\n"
    (tmp_path / "windows.csv").write_bytes(european.encode("cp1252"))
    (tmp_path / "bom.csv").write_bytes(european.encode("utf-8-sig"))
    (tmp_path / "gap.csv").write_text("wheat,corn,beets\n2,2.4,16\n2.5,,20\n")

    def solve(name):
        model = farmer.deterministic()
        program = pyscpb.TwoStageProgram.from_model(model, [model.acres])
        program.random(model.yields, pyscpb.Empirical(tmp_path / name))
        return list(program.solve().decision.values())

    for name in ("h.xlsx", "windows.csv", "bom.csv"):
        assert solve(name) == approx(list(PLAN.values()))
    with pytest.raises(pyscpb.DataError, match=r"gap.csv, row 3, column B"):
        solve("gap.csv")

import contextlib
import dataclasses
import datetime as dt
import json
import math
import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyscpb.core.errors import DataError
from pyscpb.core.stage.labels import Element
from pyscpb.results.record import Estimate, Progress
from pyscpb.results.result import Result, check_output, load_result
from tests.results.builders import awkward, result, unusual, with_elements

SUFFIXES = [".json", ".csv", ".xlsx", ".html"]
CASES = {"usual": result(), "awkward": awkward(), **unusual()}
VERSION_1 = Path(__file__).with_name("version_1.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plan.json"


def index_after_loading(value, path):
    with_elements([Element("x[.]", "x", (value,))]).save(path)
    return load_result(path).variables[0].index[0]


@pytest.mark.parametrize("name", CASES)
def test_json_is_strict_and_loads_back(name, path):
    CASES[name].save(path)
    data = json.loads(path.read_text(encoding="utf-8"), parse_constant=pytest.fail)
    assert data.keys() == {"format_version"} | {field.name for field in dataclasses.fields(Result)}
    assert (data["format_version"], data["decision"]) == (3, CASES[name].decision)
    # Compared as text, since NaN equals nothing.
    assert repr(vars(load_result(path))) == repr(vars(CASES[name]))


def test_a_loaded_result_equals_the_saved_one(path):
    saved = result(gap=np.float64(0.5), samples=np.int64(3), settings={"time_limit": math.inf})
    saved.save(path)
    assert load_result(path) == saved


@pytest.mark.parametrize(
    "value",
    [
        *(1, "1", 1.0, True, None, "None", 10**30, math.inf, "2030-01-31", (1, ("a", 2.5), ())),
        dt.date(2030, 1, 31),
        dt.time(6, 30),
        dt.datetime(2030, 1, 31),
        dt.datetime(2030, 1, 31, 6, tzinfo=dt.UTC),
        pd.Timestamp("2030-01-31 06:00:00.000000001"),
        np.datetime64("2030-01-31"),
    ],
    ids=repr,
)
def test_an_index_keeps_its_value_and_type(value, path):
    loaded = index_after_loading(value, path)
    assert (loaded, type(loaded)) == (value, type(value))


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (np.int32(3), 3),
        (np.float32(0.5), 0.5),
        (np.True_, True),
        (np.str_("a"), "a"),
        (Fraction(1, 3), "1/3"),
    ],
)
def test_other_indices_become_plain_ones(value, plain, path):
    loaded = index_after_loading(value, path)
    assert (loaded, type(loaded)) == (plain, type(plain))


def test_version_1_always_loads():
    stock = Element("stock[1,'1',2030-01-31]", "stock", (1, "1", dt.date(2030, 1, 31)))
    assert load_result(VERSION_1) == Result(
        {"order": 107.9, stock.name: 2.5},
        Estimate(1268.5, 1267.5, math.inf, samples=4096),
        gap=0.001,
        absolute_gap=1.2675,
        status="gap_reached",
        samples=2000,
        sense="maximize",
        seed=7,
        seconds=0.5,
        history=(Progress(2000, 0.4, 1268.0, None, "scpb"),),
        notes=("A note.",),
        settings={"gap": 0.001, "risk": {"level": 0.9, "weight": 0.5}},
        versions={"pyscpb": "0.1.0"},
        variables=(Element("order", "order"), stock),
        details={"cycles": [1, 2]},
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 4', "version 4.*Upgrade"),
        ('"format_version": 1,', "", "not a result"),
        ('"status": "gap_reached",', "", "status is missing"),
        ('"gap_reached"', '"great"', "status should be 'gap_reached', .* but is 'great'"),
        ("107.9", '"107.9"', "decision.order should be a valid number, but is '107.9'"),
        ("107.9", "true", "decision.order should be a valid number"),
        ('"sense": "maximize",', "", "sense is missing"),
        ("107.9", "9" * 400, "damaged"),
        ('"order": 107.9', '"order": 1, "order": 2', "'order' appears twice"),
        ('"$date": "2030-01-31"', '"$date": "2030-02-31"', "damaged"),
        ('"$date"', '"$moon"', "variables.1.index.2 should be text, a number, a date"),
        ('"level": 0.9, ', "", "settings.risk.level is missing"),
        ("[1, 2]}", "[1, ", "damaged.*line"),
        pytest.param("[1, 2]", "[" * 100_000, "damaged", id="deep"),
    ],
)
def test_damage_is_named(old, new, message, path):
    path.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(DataError, match=f"plan.json.*{message}"):
        load_result(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data["objective"].pop("infeasible"), "objective.infeasible is missing"),
        (lambda data: data["objective"].update(confidence=math.nan), "confidence .* finite"),
        (lambda data: data["constraints"]["limit"].update(kind="mode"), "limit.kind should be"),
        (lambda data: data["risk"].update(cvar=3), "risk.cvar should be an object, but is 3"),
        (lambda data: data.update(notes="A note."), "notes should be a list"),
        (lambda data: data.update(duals={"\udc80": None}), "duals.* should be a valid number"),
        (
            lambda data: data.update(fans=[{"name": "x", "periods": ["1"], "quantiles": [[1]]}]),
            "fans.0 should have 5 quantiles",
        ),
        (
            lambda data: data.update(fans=[{"name": "x", "periods": [1], "quantiles": [[1] * 5]}]),
            "fans.0.periods.0 should be a valid string",
        ),
    ],
)
def test_damage_within_a_field_is_named(change, message, path):
    data = json.loads(VERSION_1.with_name("version_2.json").read_text())
    change(data)
    path.write_text(json.dumps(data))
    with pytest.raises(DataError, match=f"plan.json is damaged: .*{message}"):
        load_result(path)


def test_keys_that_a_version_gains_are_passed_over(path):
    data = json.loads(VERSION_1.read_text())
    path.write_text(json.dumps({**data, "new": 1, "objective": {**data["objective"], "new": 1}}))
    assert load_result(path) == load_result(VERSION_1)


def test_any_wrong_field_is_refused_or_gives_a_result_that_prints(path):
    good = json.loads(VERSION_1.read_text())
    for key in good:
        for wrong in (None, True, -1, "x", [], [[None]], [{}], {}, {"risk": 1}, {"$float": "nan"}):
            path.write_text(json.dumps({**good, key: wrong}))
            with contextlib.suppress(DataError):
                assert "profit" in str(load_result(path))


def test_other_files_are_refused(path):
    with pytest.raises(DataError, match="Cannot read"):
        load_result(path)
    with pytest.raises(DataError, match=r"only a \.json"):
        load_result(path.with_suffix(".csv"))
    for content in (b"", b"[1]", b"\xff\x00\xfe"):
        path.write_bytes(content)
        with pytest.raises(DataError):
            load_result(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_result_can_be_saved(suffix, tmp_path):
    for name, case in CASES.items():
        case.save(tmp_path / f"{name}{suffix.upper()}")
    assert sorted(file.stem for file in tmp_path.iterdir()) == sorted(CASES)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_save_leaves_the_old_file(suffix, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    target = tmp_path / f"plan{suffix}"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(DataError, match="No space"):
        result().save(target)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_check_output(tmp_path):
    for suffix in SUFFIXES:
        check_output(tmp_path / f"plan{suffix}")
    assert not list(tmp_path.iterdir())
    with pytest.raises(DataError, match=r"\.json, \.csv, \.xlsx, \.html"):
        check_output(tmp_path / "plan.txt")
    with pytest.raises(DataError, match="does not exist"):
        check_output(tmp_path / "nowhere" / "plan.json")


def test_version_2_always_loads():
    """The file is that of a stock under CVaR, with a limit on the mean shortage."""
    loaded = load_result(VERSION_1.with_name("version_2.json"))
    data = json.loads(VERSION_1.with_name("version_2.json").read_text())
    assert loaded.constraints["limit"].limit == 2 and loaded.risk.cvar.mean >= loaded.risk.mean.mean
    assert loaded.multipliers == data["multipliers"] != {} and loaded.duals == data["duals"] != {}
    assert loaded.parts.keys() == {"rent", "rush"} and loaded.indicators.keys() == {"short"}
    assert loaded.captions["stock"].doc == "Stock"

"""A checkpoint outlives the release that wrote it."""

import json
import shutil

import pytest
from pytest import approx

from pyscpb.runtime.checkpoints import file
from tests.programs import UNIFORM, must_serve, newsvendor, numbers, profit
from tests.runtime.checkpoints.stored_runs import FIXTURES, RUNS

VERSIONS = range(1, file.FORMAT_VERSION + 1)


@pytest.fixture
def upgrade(monkeypatch):
    """Calling it makes the library count as another release."""
    return lambda name="later": monkeypatch.setattr(file, "source_digest", lambda: name)


def resumed(program, path, **settings):
    with pytest.warns(UserWarning, match="Another release"):
        return program.solve(**settings, checkpoint=path)


def fixture_in(folder, version, name):
    path = shutil.copy(FIXTURES / f"version_{version}_{name}.checkpoint", folder / "work")
    return path, json.loads((FIXTURES / f"version_{version}.json").read_text())[name]


@pytest.mark.parametrize("seconds", [0, 1e-4])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("version", VERSIONS)
def test_with_no_time_left_the_stored_decision_returns(tmp_path, upgrade, version, name, seconds):
    (path, decision), (build, settings) = fixture_in(tmp_path, version, name), RUNS[name]
    for release in ("next", "one after"):
        upgrade(release)
        result = resumed(build(), path, **settings, time_limit=seconds)
        assert result.decision == approx(decision, rel=1e-12)


@pytest.mark.parametrize("name", ["plain", "paper"])
@pytest.mark.parametrize("method", ["auto", "sda"])
def test_version_1_is_read_in_the_units_of_the_method_that_wrote_it(tmp_path, name, method):
    path, decision = fixture_in(tmp_path, 1, name)
    result = resumed(newsvendor().program, path, method=method, seed=5, time_limit=0)
    assert result.decision == approx(decision, rel=1e-12)


def test_a_version_1_run_that_was_killed_gives_the_winner_of_its_last_race(tmp_path):
    path, _ = fixture_in(tmp_path, 1, "plain")
    data = json.loads(path.read_text())
    data["steps"] = dict(list(data["steps"].items())[:5])  # the start, and one race
    data["sha256"] = file.digest({"model": data["model"], "steps": data["steps"]})
    path.write_text(json.dumps(data))
    race = [step["fields"] for step in list(data["steps"].values())[1:5]]
    [winner] = min(race, key=lambda entrant: entrant["value"])["point"]["numbers"]
    # That release solved this model in units of 4.
    assert resumed(newsvendor().program, path, time_limit=0).decision == {"order": 4 * winner}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_good_decision_is_certified_anew_and_not_searched_for(tmp_path, upgrade, version):
    path, decision = fixture_in(tmp_path, version, "plain")
    upgrade()
    result = resumed(newsvendor().program, path)
    assert (result.status, result.decision, result.samples) == ("gap_reached", decision, 0)
    assert profit(110) - profit(decision["order"]) <= result.absolute_gap
    assert result.objective != newsvendor().program.certify(decision).objective


def test_a_poor_decision_is_improved_and_that_work_is_replayed(tmp_path, upgrade):
    program, path = newsvendor().program, tmp_path / "work"
    program.solve("rsa", gap=None, max_samples=5, start={"order": 10}, checkpoint=path)
    upgrade()
    result = resumed(program, path)
    assert (result.status, result.decision["order"]) == ("gap_reached", approx(110, abs=2))
    assert numbers(program.solve(checkpoint=path)) == numbers(result)
    assert json.loads(path.read_text())["best"]["decision"] == result.decision


@pytest.mark.parametrize("version", VERSIONS)
def test_feasibility_cuts_are_kept_in_the_users_units(tmp_path, upgrade, version):
    path, _ = fixture_in(tmp_path, version, "cuts")
    upgrade()
    resumed(must_serve(UNIFORM).program, path, time_limit=0)
    [cut] = json.loads(path.read_text())["origin"]["feasibility_cuts"]
    # The order must cover the largest demand, which is 150.
    assert cut["coefficients"][0] < 0
    assert (cut["limit"] / cut["coefficients"][0], *cut["scenario"]) == approx((150, 150))


def test_a_short_run_does_not_replace_the_decision_of_a_long_one(tmp_path):
    program, path = newsvendor().program, tmp_path / "work"
    decision = program.solve(checkpoint=path).decision
    program.solve(seed=1, start={"order": 3}, time_limit=0, checkpoint=path)
    assert json.loads(path.read_text())["best"]["decision"] == decision


def test_the_oldest_checkpoint_still_opens(tmp_path):
    path = shutil.copy(FIXTURES / "version_1_oldest.checkpoint", tmp_path)
    result = resumed(newsvendor().program, path)
    assert (result.status, result.decision["order"]) == ("gap_reached", approx(110, abs=2))

"""Killed runs resume, and files that do not belong are left alone."""

import multiprocessing
import os
import signal
import threading

import numpy as np
import pytest
import scipy.stats

import pyscpb
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.runtime.checkpoints import file
from tests.programs import UNIFORM, depots, must_serve, newsvendor, numbers

KILLS = int(os.environ.get("PYSCPB_KILLS", "1"))  # for each kind of run
RUNS = {
    "auto": (lambda: depots(12), {"gap": 0.05}),
    "saa": (lambda: depots(12), {"gap": 0.05, "method": pyscpb.SAA(64)}),
    "paper": (lambda: depots(12), {"gap": 0.1, "method": "scpb2", "max_samples": 2500}),
    "exact": (lambda: newsvendor(scipy.stats.randint(50, 150)).program, {}),
    "risk": (lambda: newsvendor().program, {"gap": 0.01, "risk": pyscpb.CVaR(0.8)}),
    "cuts": (lambda: must_serve(UNIFORM).program, {}),
}


def kill_after(seconds, program, settings):
    threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGKILL)).start()
    program.solve(**settings)


def forbid_solves(monkeypatch):
    for name in ("solve", "solve_many"):
        monkeypatch.setattr(SecondStage, name, lambda *_, **__: pytest.fail("work was done again"))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_resumes_to_the_same_numbers(tmp_path, name):
    program, settings = RUNS[name][0](), RUNS[name][1]
    whole = program.solve(**settings)
    for attempt, share in enumerate(np.random.default_rng(len(name)).uniform(0.05, 1, KILLS)):
        kept = {**settings, "checkpoint": tmp_path / f"work{attempt}"}
        child = multiprocessing.get_context("fork").Process(
            target=kill_after, args=(share * whole.seconds, program, kept)
        )
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        assert numbers(program.solve(**kept)) == numbers(whole)


@pytest.mark.parametrize("name", ["exact", "risk", "cuts"])
def test_a_resume_after_any_step_gives_the_same_numbers(tmp_path, monkeypatch, name):
    program, settings = RUNS[name][0](), {**RUNS[name][1], "checkpoint": tmp_path / "work"}
    states = []
    with monkeypatch.context() as patch:
        patch.setattr(file, "_WRITING_SHARE", np.inf)
        patch.setattr(file, "write_atomically", lambda path, data: states.append(data))
        whole = program.solve(**settings)
    for state in [*states[:4], states[len(states) // 2], states[-1]]:
        settings["checkpoint"].write_bytes(state)
        assert numbers(program.solve(**settings)) == numbers(whole)


def test_a_finished_run_is_not_done_again(tmp_path, monkeypatch):
    program = newsvendor().program
    whole = program.solve(checkpoint=tmp_path / "work")
    forbid_solves(monkeypatch)
    assert numbers(program.solve(checkpoint=tmp_path / "work")) == numbers(whole)


def test_other_settings_never_take_the_old_answer(tmp_path):
    program = newsvendor().program
    for settings in [
        {},
        {"confidence": 0.99},
        {"seed": 1},
        {"gap": 0.03},
        {"gap": None},
        {"max_samples": 200},
        {"start": {"order": 3}},
        {"method": "saa"},
        {"risk": pyscpb.CVaR()},
    ]:
        settings = {"gap": 0.01, **settings}
        resumed = program.solve(**settings, checkpoint=tmp_path / "work")
        assert numbers(resumed) == numbers(program.solve(**settings)), settings


def test_a_run_that_timed_out_goes_on(tmp_path):
    program = newsvendor().program
    program.solve(time_limit=0.02, checkpoint=tmp_path / "work")
    assert numbers(program.solve(checkpoint=tmp_path / "work")) == numbers(program.solve())


@pytest.mark.parametrize(
    ("changes", "damage"),
    [
        ({"cost": 11}, bytes),
        ({"sign": -1}, bytes),
        ({"demand": scipy.stats.uniform(50, 101)}, bytes),
        ({}, lambda data: data[: len(data) // 2]),
        ({}, lambda data: data.replace(b'"shape": [1]', b'"shape": [2]')),
        ({}, lambda data: data.replace(b'"format_version": 2', b'"format_version": 3')),
        ({}, lambda data: data.replace(b'"generation": 0', b'"generation": 1')),
        ({}, lambda data: b""),
        ({}, lambda data: b'{"order": 100}'),
        ({}, lambda data: b'["pyscpb checkpoint"' + b",[" * 10**5),
        ({}, lambda data: bytes(range(256))),
    ],
)
def test_a_file_that_does_not_belong_is_refused_and_left(tmp_path, changes, damage):
    path = tmp_path / "work"
    newsvendor().program.solve(gap=None, max_samples=10, checkpoint=path)
    path.write_bytes(content := damage(path.read_bytes()))
    with pytest.raises(pyscpb.DataError, match="left as it is"):
        newsvendor(**changes).program.solve(checkpoint=path)
    assert path.read_bytes() == content


def test_a_place_that_cannot_be_written_is_reported_first(tmp_path, monkeypatch):
    forbid_solves(monkeypatch)
    for path in (tmp_path, tmp_path / "missing" / "work"):
        with pytest.raises(pyscpb.DataError, match="Cannot write"):
            newsvendor().program.solve(checkpoint=path)


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    def full(path, content):
        raise pyscpb.DataError("No space left on device.")

    monkeypatch.setattr(file, "write_atomically", full)
    with pytest.warns(UserWarning, match="No space"):
        assert newsvendor().program.solve(checkpoint=tmp_path / "work").status == "gap_reached"


def test_a_long_run_of_a_papers_method_resumes_where_it_stopped(tmp_path, monkeypatch):
    program, real, calls = depots(6), SecondStage.solve, []
    settings = {"method": "scpb1", "gap": None, "max_samples": 2500}
    whole = program.solve(**settings)

    def solve(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 2100:
            raise KeyboardInterrupt
        return real(*arguments, **keywords)

    monkeypatch.setattr(SecondStage, "solve", solve)
    assert program.solve(**settings, checkpoint=tmp_path / "work").status == "interrupted"
    assert numbers(program.solve(**settings, checkpoint=tmp_path / "work")) == numbers(whole)
    assert len(calls) < 2100 + 1024

"""Runs that end early: at a limit, by Ctrl-C or by a fault."""

import os
import signal
import subprocess
import sys
import threading

import pytest

import pyscpb
from models import farmer
from pyscpb.runtime.progress import Monitor
from tests.programs import METHODS, depots, newsvendor, profit
from tests.support import ROOT


@pytest.mark.parametrize("limit", [1, 10, 100, 1000])
@pytest.mark.parametrize("method", METHODS)
def test_samples_stay_within_the_limit(method, limit):
    if (method, limit) == ("saa", 1):  # one pass over a sample cannot improve on the start
        with pytest.raises(pyscpb.ModelError, match="max_samples"):
            newsvendor().program.solve(method, max_samples=limit)
        return
    result = newsvendor().program.solve(method, gap=None, max_samples=limit)
    assert result.samples <= limit and result.status in ("sample_limit", "finished")
    assert result.objective.mean == pytest.approx(profit(result.decision["order"]), rel=0.01)


@pytest.mark.parametrize("limit", [1, 2, 3, 10])
@pytest.mark.parametrize("risk", [None, pyscpb.CVaR()])
def test_a_finite_problem_keeps_to_the_limit_too(limit, risk):
    result = farmer.build(textbook=True).solve(max_samples=limit, risk=risk)
    assert result.samples <= limit and (result.status == "optimal") == (limit >= 3)


def test_an_extensive_form_beyond_the_sample_limit_is_refused():
    with pytest.raises(pyscpb.Error, match="max_samples"):
        farmer.build(textbook=True).solve("extensive", max_samples=2)


@pytest.mark.parametrize("seconds", [0, 0.05])
@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_gives_a_usable_decision(clock, method, seconds):
    clock.tick = 1e-4
    result = depots().solve(method, gap=1e-9, time_limit=seconds)
    assert result.status == "time_limit"
    assert all(0 <= stock <= 30 for stock in result.decision.values())
    assert result.objective.low < result.objective.high < float("inf")


def test_no_time_is_never_optimal():
    assert farmer.build(textbook=True).solve("extensive", time_limit=0).status == "time_limit"


def after_reports(monkeypatch, count, action):
    real = Monitor.record

    def record(monitor, *line):
        real(monitor, *line)
        if len(monitor.history) == count:
            action()

    monkeypatch.setattr(Monitor, "record", record)


@pytest.mark.parametrize(
    ("method", "workers"), [("auto", 1), ("auto", 2), ("saa", 2), ("scpb1", 1), ("sda", 2)]
)
def test_ctrl_c_returns_the_best_decision(monkeypatch, clock, method, workers):
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    after_reports(monkeypatch, 2, timer.start)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = depots().solve(method, gap=1e-9, workers=workers)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert result.status == "interrupted" and len(result.decision) == 40
    assert result.objective.low < result.objective.high < float("inf")


@pytest.mark.parametrize(("method", "workers"), [("auto", 1), ("auto", 2), ("rsa", 1)])
def test_a_sampler_that_fails_in_mid_run(monkeypatch, method, workers):
    failing = threading.Event()

    def demand(rng, size):
        if failing.is_set():
            raise OSError("the database went away")
        return rng.uniform(50, 150, size)

    after_reports(monkeypatch, 2, failing.set)
    with pytest.raises(pyscpb.ModelError, match=r"demand.*database went away") as caught:
        newsvendor(demand).program.solve(method, workers=workers)
    assert 50 < caught.value.decision["order"] < 150


def test_the_bar_shows_only_where_it_is_wanted(capsys, monkeypatch):
    program = newsvendor().program
    program.solve()
    assert tuple(capsys.readouterr()) == ("", "")
    result = program.solve(progress=True)
    out, err = capsys.readouterr()
    assert not out and f"{result.samples:,} samples" in err and "bound" in err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    program.solve(progress=False)
    assert not capsys.readouterr().err
    program.solve()
    assert "samples" in capsys.readouterr().err


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import pytest, pyscpb
from tests.programs import newsvendor

ssn, shop, plan = pyscpb.read_smps(sys.argv[1]), newsvendor(), {"order": 1}
for name in ("big.cor", "big.tim", "big.sto", "big.csv", "big.xlsx", "big.json"):
    with open(name, "wb") as file:
        file.truncate(3 * 10**9)  # sparse, so it takes no room
for call in [
    lambda: ssn.solve("extensive"),
    lambda: ssn.solve(pyscpb.SAA(10**7)),
    lambda: ssn.write_smps("out"),
    lambda: ssn.write_smps("out", scenarios=10**6),
    lambda: ssn.value_of_information(10**9),
    lambda: shop.program.solve(pyscpb.SAA(10**9)),
    lambda: shop.program.evaluate(plan, 10**9),
    lambda: shop.program.compare(plan, plan, 10**9),
    lambda: shop.program.simulate(plan, 10**7),
    lambda: shop.program.solve(checkpoint="big.json"),
    lambda: pyscpb.read_smps("big.cor"),
    lambda: pyscpb.load_result("big.json"),
    *(lambda name=name: shop.program.evaluate(name) for name in ("big.csv", "big.xlsx")),
    *(lambda name=name: newsvendor(pyscpb.Empirical(name)) for name in ("big.csv", "big.xlsx")),
]:
    with pytest.raises(pyscpb.Error, match="limit|larger|more than|At most"):
        call()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_input_past_each_limit_is_refused_in_little_memory(smps, tmp_path):
    # Each of BLAS's threads reserves address space.
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED, smps / "ssn"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=120)

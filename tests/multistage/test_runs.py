"""Sample limits, workers, checkpoints and statistics of a multistage solve."""

import runpy
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo
import pytest

import pyscpb
from models import hydro_thermal, inventory
from pyscpb.multistage.sddp import SDDP
from pyscpb.solvers.compiled import machine_code
from tests.multistage.known import DEMAND, by_sddp, inventory_optimum, with_a_climate
from tests.statistics import policies
from tests.support import workloads_folder


def numbers(result):
    return result.objective, result.gap, result.policy, result.samples


def test_workers_change_no_number():
    def solve(**keywords):
        return numbers(hydro_thermal.build(4, 2).solve(gap=0.05, **keywords))

    alone = solve(workers=1)
    assert solve(workers=3) == alone
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert solve(executor=pool) == alone


def test_dask():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, processes=False, dashboard_address=None) as client:
        found = inventory.build(3).solve(executor=client)
    assert numbers(found) == numbers(inventory.build(3).solve())


def test_highs_alone_gives_the_optimum_too(monkeypatch):
    monkeypatch.setattr(machine_code, "runner", lambda deadline=None: None)
    assert by_sddp(with_a_climate()).solve(gap=1e-6).objective.mean == pytest.approx(8072.9167)


def test_a_sample_limit_still_gives_both_bounds():
    result = inventory.build(6).solve(gap=1e-6, max_samples=5000)
    assert result.status == "sample_limit" and 5000 <= result.samples < 10_000
    assert result.details["bound"] <= inventory_optimum(6) <= result.objective.high


def interrupt(monkeypatch, after):
    iterate, calls = SDDP.iterate, []

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == after:
            raise KeyboardInterrupt
        iterate(*arguments)

    monkeypatch.setattr(SDDP, "iterate", stopping)


def test_ctrl_c_leaves_a_policy_and_a_checkpoint(monkeypatch, tmp_path):
    path = tmp_path / "work"
    interrupt(monkeypatch, 12)
    first = hydro_thermal.build(6, 2).solve(gap=1e-4, checkpoint=path)
    assert first.status == "interrupted" and np.isfinite(first.objective.mean)
    reached = [line for line in first.history if line.phase == "training"][-1]
    for seed in (0, 1):  # another seed has another sample, so its cuts are made anew
        again = hydro_thermal.build(6, 2).solve(
            gap=None, max_samples=first.samples + 20_000, seed=seed, checkpoint=path
        )
        assert again.history[0].samples > reached.samples
        assert again.history[0].estimate >= reached.estimate * (1 - 0.1 * seed)


def test_a_checkpoint_of_another_model_is_left_alone(tmp_path):
    inventory.build(2).solve(checkpoint=tmp_path / "work")
    saved = (tmp_path / "work").read_bytes()
    with pytest.raises(pyscpb.DataError, match="another model"):
        inventory.build(2, owed=5).solve(checkpoint=tmp_path / "work")
    assert (tmp_path / "work").read_bytes() == saved


def test_the_bound_and_the_interval_hold():
    counts = policies.coverage("inventory", 12)  # at 95%, under 10 of 12 happens 2 times in 100
    assert counts["gap_reached"] == 12 and min(counts.values()) >= 10


def test_a_large_tree_keeps_whole_numbers():
    program = inventory.build(3)
    m = program._definition._timeline.layout.models["model"]
    m.trucks = pyo.Var(m.months, within=pyo.NonNegativeIntegers)
    m.full = pyo.Constraint(m.months, rule=lambda m, t: m.order[t] == 60 * m.trucks[t])
    program = pyscpb.MultistageProgram.from_model(m, time=m.months, before=[m.order, m.trucks])
    program.random(m.demand, DEMAND)
    result = program.solve(gap=0.03)
    orders = program.simulate(result, 32).order / 60
    assert orders.to_numpy() == pytest.approx(orders.round().to_numpy())
    assert result.details["bound"] <= inventory_optimum(3) < result.objective.low
    assert "relaxes them" in str(result)


def test_the_method_can_be_chosen():
    for method in ("extensive", "sddp"):
        result = with_a_climate().solve(method, gap=1e-6)
        assert (result.method, result.objective.mean) == (method, pytest.approx(8072.9167))
    with pytest.raises(pyscpb.LimitError, match="too large to solve whole"):
        inventory.build().solve("extensive")


def test_with_integers_more_training_gives_no_worse_policy(smps):
    """The policy of two products with setups gets worse after about 70,000 solves."""
    program = runpy.run_path(workloads_folder() / "shared_plant.py")["build"](2, setups=True)
    short, long = (program.solve(max_samples=most).objective for most in (70_000, 140_000))
    assert long.low <= short.high

"""A multistage run keeps its time limit, uses it, and returns the best policy that it has met."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from models import hydro_thermal
from pyscpb.core.deadline import Expired
from pyscpb.core.stage.affine import Affine
from pyscpb.multistage.tree import TreeForm
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic
from tests.multistage.known import SMALL, air_conditioners, reservoir
from tests.multistage.switched import lot_sizing

LIMIT, ALLOWED = 20.0, 2.0


def reservoir_of(periods):
    model, program = reservoir(periods)
    program.random(model.inflow, stats.uniform(50, 100))
    return program


def test_no_time_at_all_leaves_a_policy():
    program = hydro_thermal.build()
    result = program.solve(time_limit=0)
    assert result.status == "time_limit" and np.isfinite(program.evaluate(result, 20).mean)
    assert str(result).startswith("This policy was not optimised")


def test_a_thousand_periods_keep_the_limit(clock, solvers):
    solvers.pace = 1.5 * LIMIT / 1000  # so no pass over the periods can end
    result = reservoir_of(1000).solve(time_limit=LIMIT, workers=1)
    assert result.status == "time_limit" and 0.9 * LIMIT <= clock.seconds <= LIMIT + ALLOWED
    assert len(result.policy["stages"]) == result.details["stages"] >= 1000


@pytest.mark.parametrize("pace", [0.3, 0.1, 0.04])
def test_the_time_is_used(clock, solvers, pace):
    solvers.pace = pace
    result = reservoir_of(6).solve(gap=1e-9, time_limit=LIMIT, workers=1)
    assert result.status == "time_limit" and 0.9 * LIMIT <= clock.seconds <= LIMIT + ALLOWED


def test_the_policy_of_sddp_beats_the_incumbent_of_an_unfinished_tree(monkeypatch, clock):
    incumbents = []

    def stopped_at_the_worst(form, deadline, branching):
        cost = form.stage.cost.base
        point = solve_deterministic(replace(form.stage, cost=Affine.fixed(-cost))).point
        incumbents.append(point)
        branching.on_stop(Optimum(cost @ point + form.stage.constant.base[0], -np.inf, point))
        clock.seconds += deadline.remaining
        raise Expired

    monkeypatch.setattr(TreeForm, "solve", stopped_at_the_worst)
    result = air_conditioners().solve(time_limit=LIMIT, workers=1)
    assert incumbents and result.method == "sddp"
    assert result.objective.mean == approx(SMALL[air_conditioners])


def test_a_checkpoint_keeps_the_incumbent_of_a_tree_with_integers(monkeypatch, clock, tmp_path):
    solve, hints = TreeForm.solve, []

    def stopped_at_the_best(form, deadline, branching):
        best = solve(form, deadline, replace(branching, nodes=None))
        branching.on_stop(replace(best, bound=-np.inf))
        raise KeyboardInterrupt

    def stopped_at_once(form, deadline, branching):
        hints.append(branching.hint)
        raise KeyboardInterrupt

    def run(stopped):
        monkeypatch.setattr(TreeForm, "solve", stopped)
        program = lot_sizing(1e9, pyscpb.Empirical([2, 9]))
        return program.solve(checkpoint=tmp_path / "work", workers=1)

    first, resumed = run(stopped_at_the_best), run(stopped_at_once)
    assert (resumed.status, resumed.method) == ("interrupted", "extensive")
    assert first.objective.mean < 3 * (20 + 5.5)  # what SDDP's setup in each period costs
    assert resumed.objective.mean == approx(first.objective.mean) and hints[0] is not None

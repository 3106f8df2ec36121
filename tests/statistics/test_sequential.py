import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from pyscpb.readers.smps.reader import read_problem
from pyscpb.twostage.certificate import sequential
from pyscpb.twostage.certificate.replications import estimate_gap
from pyscpb.twostage.start import mean_value_solution
from tests import programs
from tests.statistics import known


@pytest.mark.parametrize("order", [60, 100, 107.9, 130])
def test_a_plan_from_elsewhere_gets_a_bound_near_its_true_gap(order):
    problem = known.newsvendor()
    true = problem.optimum - problem.objective([order])
    result = problem.program.certify({"order": order})
    assert true <= result.absolute_gap <= max(2 * true, 1e-3 * problem.optimum)
    assert result.status == ("gap_reached" if order == 107.9 else "finished")
    assert (result.decision, result.samples) == ({"order": order}, 0)


@pytest.mark.parametrize(("name", "optimum"), [("gbd", 1655.628), ("20term", 254_311.55)])
def test_the_plan_for_the_mean_scenario(smps, name, optimum):
    problem, program = read_problem(smps / name), pyscpb.read_smps(smps / name)
    result = program.certify(problem.named(mean_value_solution(problem, 16).point))
    assert result.objective.low - optimum <= result.absolute_gap
    assert result.absolute_gap < 2 * (result.objective.low - optimum)


@pytest.mark.parametrize("method", programs.METHODS)
def test_every_method_is_certified(method):
    problem = known.newsvendor()
    result = problem.program.solve(method, max_samples=2000)
    assert problem.optimum - problem.of(result) <= result.absolute_gap
    assert result.gap == pytest.approx(result.absolute_gap / result.objective.low)
    assert (result.status == "gap_reached") == (result.gap <= 1e-3)


def test_batches_that_all_agree_do_not_prove_a_gap_of_zero():
    shop = programs.newsvendor()
    shop.first.order.setub(60)  # every sample wants more
    result = shop.program.solve()
    assert result.decision["order"] == pytest.approx(60)
    assert (result.status, result.absolute_gap > 0) == ("gap_reached", True)


def test_a_plan_is_not_certified_against_an_unbounded_optimum():
    shop = programs.newsvendor(cost=-1)
    shop.first.order.setub(None)
    result = shop.program.certify({"order": 100})
    assert (result.gap, result.absolute_gap, result.status) == (None, None, "finished")


def test_a_plan_that_often_fails_has_no_gap():
    with pytest.raises(pyscpb.InfeasibleError, match=r"infeasible in 5\d?(\.\d+)?% .*served"):
        programs.must_serve(programs.UNIFORM).program.certify({"order": 95})


def test_a_finite_problem_gives_the_exact_gap():
    shop = programs.newsvendor(scipy.stats.rv_discrete(values=([50, 150], [0.5, 0.5])))
    best, ours = 25 * 100 - 10 * 150, 25 * 75 - 10 * 100
    assert shop.program.certify({"order": 100}).absolute_gap == pytest.approx(best - ours)


def test_an_absolute_gap_alone():
    problem = known.newsvendor()
    result = problem.program.solve(gap=None, absolute_gap=0.05)
    assert result.status == "gap_reached"
    assert problem.optimum - problem.of(result) <= result.absolute_gap <= 0.05


def test_a_whole_number_is_certified_against_whole_numbers():
    shop = programs.newsvendor(scipy.stats.uniform(0, 4))
    shop.first.order.domain = pyo.NonNegativeIntegers
    result = shop.program.solve()  # the relaxed optimum, 2.4, is 2.9% better
    assert (result.decision["order"], result.status) == (2, "gap_reached")


def test_a_search_cut_short_at_a_plan_that_often_fails_gets_no_gap():
    shop = programs.must_serve(programs.DEMAND)
    result = shop.program.solve("rsa", max_samples=1, start={"order": 100})
    assert programs.DEMAND.sf(result.decision["order"]) <= result.infeasibility
    assert (result.absolute_gap, result.status) == (None, "sample_limit")


def test_a_run_cut_short_returns_its_tightest_bound(monkeypatch):
    tested = []

    def stopped_after_one(context, point, *arguments):
        if tested and not np.array_equal(point, tested[0]):
            raise KeyboardInterrupt
        tested.append(point)
        return estimate_gap(context, point, *arguments[:-1], False)

    monkeypatch.setattr(sequential, "estimate_gap", stopped_after_one)
    problem = known.newsvendor()
    result = problem.program.solve(gap=1e-9)
    assert result.status == "interrupted"
    assert problem.optimum - problem.of(result) <= result.absolute_gap


def test_history_beside_a_continuous_price_is_not_conditional():
    model, program = known.stocking([1, 1], [0, 0])
    model.short.fix(0)
    model.price = pyo.Param(mutable=True, initialize=1)
    model.cost.expr += model.price * model.stock[0]
    program.random(model.demand, pyscpb.Empirical([[10, 50], [40, 20], [30, 30], [5, 5]]))
    program.random(model.price, programs.DEMAND)
    result = program.solve()
    assert (list(result.decision.values()), result.infeasibility) == (pytest.approx([40, 50]), None)

"""`evaluate` finds what no ordinary sample would, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx
from scipy.special import ndtr

import pyscpb
from pyscpb.recourse.rare_events import search
from tests.programs import newsvendor, numbers
from tests.statistics import known, rare
from tests.statistics.known import normal_excess

SEEDS = range(3)


def exposed(distribution, size, losses, price, cover_price=0, most_lost=None):
    """An ordinary cost of mean 100, plus the price of each loss that exceeds the decision."""
    m = pyo.ConcreteModel()
    m.value = pyo.Param(range(size), mutable=True, initialize=0)
    m.ordinary = pyo.Param(mutable=True, initialize=100)
    m.cover = pyo.Var(bounds=(0, 1e4))
    terms = losses(list(m.value.values()))
    m.lost = pyo.Var(range(len(terms)), bounds=(0, most_lost))
    m.held = pyo.Constraint(range(len(terms)), rule=lambda m, k: m.cover + m.lost[k] >= terms[k])
    m.cost = pyo.Objective(expr=m.ordinary + cover_price * m.cover + price * sum(m.lost.values()))
    program = pyscpb.TwoStageProgram.from_model(m, [m.cover])
    program.random(m.value, distribution)
    program.random(m.ordinary, scipy.stats.uniform(50, 100))
    return program


def table():
    """One row in the middle of the table, by its sum, is far out in one column."""
    rows = np.random.default_rng(0).uniform(0, 1, (500, 2))
    rows[0] = 50, -49
    return pyscpb.Empirical(rows, weights=[1e-6, *np.full(499, (1 - 1e-6) / 499)])


def both_fail(chance, correlation):
    """The probability of both failures under a Gaussian copula, by quadrature."""
    start, z = scipy.stats.norm.isf(chance), np.linspace(0, 6, 60_001)
    other = ndtr((correlation * (start + z) - start) / np.sqrt(1 - correlation**2))
    return np.trapezoid(scipy.stats.norm.pdf(start + z) * other, z)


NORMAL, FAILURE = scipy.stats.norm(), scipy.stats.bernoulli
CORRELATED = scipy.stats.multivariate_normal(np.zeros(20), 0.5 + 0.5 * np.eye(20))
STATES = scipy.stats.rv_discrete(values=([0, 1, 2], [0.5, 1e-6, 0.5 - 1e-6]))
# The distribution, its size, the losses, the decision, and the expected loss.
CASES = {
    "one unit of 200": (FAILURE(1e-6), 200, lambda v: [v[137]], 0, 1e-6),
    "an availability": (FAILURE(1 - 1e-7), 3, lambda v: [1 - v[1]], 0, 1e-7),
    "a state between two others": (STATES, 1, lambda v: [v[0] * (2 - v[0])], 0, 1e-6),
    "a pair among 200": (FAILURE(0.003), 200, lambda v: [v[7] + v[150]], 1, 0.003**2),
    "three among 50": (FAILURE(0.01), 50, lambda v: [v[3] + v[20] + v[41]], 2, 1e-6),
    "ten pairs": (FAILURE(1e-3), 20, lambda v: [v[k] + v[k + 10] for k in range(10)], 1, 1e-5),
    "a pair that is far worse than each": (
        FAILURE(1e-3),
        2,
        lambda v: [1e-4 * sum(v), sum(v) - 1],
        0,
        2e-7 + 1e-6,
    ),
    "any three of 20": (
        FAILURE(1e-3),
        20,
        lambda v: [sum(v)],
        2,
        scipy.stats.binom(20, 1e-3).sf(np.arange(2, 20)).sum(),
    ),
    "an upper tail": (NORMAL, 30, lambda v: [v[11]], 4.5, normal_excess(4.5, 0, 1)),
    "a lower tail": (NORMAL, 1, lambda v: [-v[0]], 5, normal_excess(5, 0, 1)),
    "a total of 50": (NORMAL, 50, lambda v: [sum(v)], 32, normal_excess(32, 0, 50**0.5)),
    "three totals": (
        NORMAL,
        30,
        lambda v: [sum(v[k::3]) for k in range(3)],
        14,
        3 * normal_excess(14, 0, 10**0.5),
    ),
    "one of 20 correlated": (CORRELATED, 20, lambda v: [v[4]], 4.5, normal_excess(4.5, 0, 1)),
    "a difference of correlated": (
        CORRELATED,
        20,
        lambda v: [v[4] - v[9]],
        4.5,
        normal_excess(4.5, 0, 1),
    ),
    "correlated failures": (
        pyscpb.GaussianCopula([FAILURE(1e-3)] * 2, 0.3),
        2,
        lambda v: [sum(v)],
        1,
        both_fail(1e-3, 0.3),
    ),
    "a count": (
        scipy.stats.poisson(2),
        1,
        lambda v: v,
        11,
        scipy.stats.poisson(2).sf(np.arange(11, 60)).sum(),
    ),
    "a bounded tail": (scipy.stats.uniform(), 1, lambda v: v, 1 - 1e-5, 1e-10 / 2),
    "a row of a table": (table(), 2, lambda v: [v[0]], 1, 49e-6),
}


@pytest.mark.filterwarnings("ignore:Some elements of the random parameter")
@pytest.mark.parametrize("name", CASES)
def test_an_event_that_doubles_the_cost_is_found(name):
    distribution, size, losses, cover, expected_loss = CASES[name]
    program = exposed(distribution, size, losses, price=100 / expected_loss)
    for seed in SEEDS:
        # At this confidence, no interval of this test should miss.
        estimate = program.evaluate({"cover": cover}, 4096, seed, confidence=0.9999)
        assert estimate.low <= 200 <= estimate.high
        assert estimate.mean == approx(200, rel=0.1)


@pytest.mark.parametrize("level", [0.95, 0.999, 0.99999])
def test_a_far_cvar_is_estimated_from_512_samples(level):
    problem = rare.far_cvar(level)
    true = problem.objective([130.0])
    found = [
        problem.program.evaluate({"stock": {0: 130}}, 512, s, risk=problem.risk) for s in range(20)
    ]
    assert sum(each.low <= true <= each.high for each in found) >= 17
    assert max(each.high - each.low for each in found) < 0.04 * true


def test_the_cvar_of_many_correlated_values():
    program = exposed(CORRELATED, 20, lambda v: [1000 + sum(v)], price=1000)
    deviation = np.hypot(1000 * np.sqrt(CORRELATED.cov.sum()), 100 / np.sqrt(12))
    true = 2 * (1e6 + 100) + deviation * NORMAL.pdf(NORMAL.isf(1e-4)) / 1e-4
    estimate = program.evaluate({"cover": 0}, 1024, risk=pyscpb.CVaR(0.9999), confidence=0.999)
    assert estimate.low <= true <= estimate.high < true + 0.2 * deviation


def test_the_cvar_of_a_function_takes_more_samples_or_gives_no_interval():
    model, program = known.stocking([1], [4])
    program.random(model.demand, lambda rng, size: rng.normal(100, 20, size))
    estimate = program.evaluate({"stock": {0: 130}}, 512, risk=pyscpb.CVaR(0.999), confidence=0.999)
    assert estimate.low <= rare.far_cvar(0.999).objective([130.0]) <= estimate.high < np.inf
    with pytest.warns(UserWarning, match="too few scenarios beyond CVaR's level"):
        estimate = program.evaluate({"stock": {0: 130}}, 512, risk=pyscpb.CVaR(1 - 1e-7))
    assert estimate.high == np.inf


def test_a_rare_windfall_is_planned_for():
    """The decision 0 costs the same in every scenario. Only its subgradient shows the spike."""
    m = pyo.ConcreteModel()
    m.spike, m.noise = (pyo.Param(mutable=True, initialize=0) for _ in range(2))
    m.capacity, m.sold = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.NonNegativeReals)
    m.made = pyo.Constraint(expr=m.sold <= m.capacity)
    m.cost = pyo.Objective(expr=100 + m.noise**3 + m.capacity + (1 - 3e6 * m.spike) * m.sold)
    program = pyscpb.TwoStageProgram.from_model(m, [m.capacity])
    program.random(m.spike, FAILURE(1e-6))
    program.random(m.noise, NORMAL)
    result = program.solve()
    assert (result.status, result.decision["capacity"]) == ("gap_reached", approx(10))
    assert program.certify({"capacity": 0}).absolute_gap >= 20 - 1e-3


@pytest.mark.parametrize(
    "method", ["auto", "saa", pyscpb.Auto(scpb=False), pyscpb.Auto(finish=False)]
)
@pytest.mark.parametrize("gap", [0.05, None])
def test_the_search_itself_plans_for_an_outage(method, gap):
    problem = rare.outage()
    result = problem.program.solve(method, gap, max_samples=5000)
    assert problem.of(result) < 1.05 * problem.optimum


@pytest.mark.parametrize("method", ["scpb1", "rsa"])
def test_the_papers_methods_overlook_an_outage_and_the_certificate_says_so(method):
    problem = rare.outage()
    result = problem.program.solve(method, max_samples=500)
    assert 100 < problem.of(result) - problem.optimum <= result.absolute_gap


def test_a_decision_that_is_safe_from_an_outage_is_certified():
    program = exposed(FAILURE(1e-6), 1, lambda v: [50 * v[0]], price=5e6, cover_price=1)
    assert program.certify({"cover": 50.01}, gap=0.01).status == "gap_reached"


def test_two_decisions_are_compared_on_the_events_of_both():
    problem = rare.outage()
    bold, safe = ({"stock": {0: 110}, "reserve": reserve} for reserve in (0, 150))
    true = problem.objective(np.array([110, 0])) - problem.objective(np.array([110, 150]))
    difference = problem.program.compare(bold, safe, confidence=0.999)
    assert 0.98 * true < difference.low <= true <= difference.high


def test_the_value_of_the_stochastic_solution_counts_the_outage():
    problem = rare.outage()
    found = problem.program.value_of_information(2048, gap=0.01, confidence=0.999)
    mean_value = np.array(list(found.mean_value_decision.values()))
    assert 300 < found.vss.low <= problem.objective(mean_value) - problem.optimum <= found.vss.high


def test_a_declared_outage_that_makes_a_decision_infeasible_is_reported():
    program = exposed(FAILURE(1e-7), 1, lambda v: [50 * v[0]], price=1, most_lost=0)
    with pytest.raises(pyscpb.InfeasibleError, match=r"infeasible in \S+e-0[56]% .*value\[0\] = 1"):
        program.evaluate({"cover": 10})


def test_an_impossible_far_tail_does_not_spoil_an_ordinary_model():
    """No sale lies between 0 and a negative demand, which is six deviations out."""
    result = newsvendor(scipy.stats.norm(120, 20)).program.solve()
    assert (result.status, result.objective.infeasible) == ("gap_reached", 0)


def test_an_ordinary_model_is_sampled_from_its_true_distribution():
    assert known.many_products().program.solve(gap=0.01).details["rare_events"]["found"] == 0


def largest_of_many(loss):
    """The largest of 100 values is almost never 0, which it is when all are at their medians."""
    m = pyo.ConcreteModel()
    m.value = pyo.Param(range(100), mutable=True, initialize=0)
    m.failed = pyo.Param(mutable=True, initialize=0)
    m.cover, m.largest, m.lost = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.above = pyo.Constraint(range(100), rule=lambda m, k: m.largest + m.cover / 2 >= m.value[k])
    m.struck = pyo.Constraint(expr=m.lost >= m.failed)
    m.cost = pyo.Objective(expr=m.cover + m.largest + loss * m.lost)
    program = pyscpb.TwoStageProgram.from_model(m, [m.cover])
    program.random(m.value, scipy.stats.uniform(-1, 2))
    program.random(m.failed, scipy.stats.bernoulli(1e-5))
    return program.certify({"cover": 0}, gap=0.1)


def test_an_unusual_median_scenario_is_no_rare_event():
    assert largest_of_many(loss=1e-3).details["rare_events"]["found"] == 0


def test_an_unusual_median_scenario_hides_no_rare_event():
    objective = largest_of_many(loss=1e5).objective
    assert objective.low <= 99 / 101 + 1 <= objective.high < 2.1


def test_the_result_says_how_rare_an_event_of_a_function_could_be():
    result = known.hidden_shock().program.solve(gap=0.05)
    chance = result.details["rare_events"]["may_have_missed_below"]
    assert chance == approx(-np.log(0.05) / 2**22)
    assert "rarer than about 1 in 1,400,000 may have been missed" in str(result)


def test_a_search_that_runs_out_withholds_the_status(monkeypatch):
    monkeypatch.setattr(search, "_MOST_COINCIDENCES", 2)
    distribution, size, losses, _, _ = CASES["ten pairs"]
    result = exposed(distribution, size, losses, 1e7).certify(
        {"cover": 1}, gap=None, absolute_gap=1e6
    )
    assert result.status == "finished"
    assert "too many rare events" in str(result)


def test_an_outlier_does_not_loosen_the_target():
    """A function hides a loss, whose few draws put 0 inside the objective's interval."""
    program = exposed(
        lambda rng, n: rng.random(n) < 2e-4, 1, lambda v: [100 * v[0]], 1e5, cover_price=1
    )
    for seed in range(5):
        result = program.certify({"cover": 90}, gap=0.05, seed=seed)
        assert result.status == "finished"  # it costs 390, and the optimum 200


@pytest.mark.parametrize("workers", [1, 2])
def test_a_run_with_rare_events_repeats_and_resumes(tmp_path, workers):
    program = rare.outage().program
    alone = numbers(program.solve(gap=0.01))
    for _ in ("fresh", "replayed"):
        assert (
            numbers(program.solve(gap=0.01, workers=workers, checkpoint=tmp_path / "work")) == alone
        )

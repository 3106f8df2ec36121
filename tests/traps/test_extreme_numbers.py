"""Stand-ins for infinity, huge penalties, large constants, far origins and tiny costs."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from tests.differential.programs import BY_CUTS
from tests.programs import tuned

SOLVERS = ["HiGHS", "PIQP", "Clarabel", "Newton", "Ipopt"]


def reserve(solver="HiGHS", offers=(30, 500), penalty=9.0, need=80):
    """A reserve costs 3, and the market 2 for as much as it offers. A reserve of 50 is best."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Param(mutable=True, initialize=30)
    m.reserve, m.spare = pyo.Var(bounds=(0, 1e30)), pyo.Var(bounds=(-5, 5))
    m.bought, m.unmet = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.market = pyo.Constraint(expr=m.bought <= m.offer)
    m.met = pyo.Constraint(expr=m.reserve + m.bought + m.unmet >= need)
    if solver == "Clarabel":
        m.disc = pyo.Constraint(expr=m.spare**2 <= 1)
    idle = {"PIQP": m.spare**2, "Clarabel": m.spare + 1, "Newton": pyo.cosh(m.spare) - 1}
    m.cost = pyo.Objective(
        expr=3 * m.reserve + 2 * m.bought + penalty * m.unmet + idle.get(solver, m.spare + 5)
    )
    program = pyscpb.TwoStageProgram.from_model(
        m, [m.reserve], solver="ipopt" if solver == "Ipopt" else "auto"
    )
    program.random(m.offer, pyscpb.Empirical(offers))
    return program


@pytest.fixture(params=SOLVERS)
def solver(request):
    if request.param in ("Newton", "Ipopt"):
        request.getfixturevalue("ipopt")
    return request.param


@pytest.mark.parametrize(
    ("offer", "penalty"), [(1e13, 9), (1e20, 9), (1e30, 9), (500, 1e11), (500, 1e20), (1e30, 1e16)]
)
def test_stand_ins_and_penalties_change_nothing(solver, offer, penalty):
    result = reserve(solver, (30, offer), penalty).solve(workers=1)
    assert (result.status, result.decision["reserve"]) == ("optimal", approx(50, rel=1e-6))
    assert result.objective.mean == approx(3 * 50 + 2 * 30, rel=1e-6)


def test_a_huge_penalty_is_paid_in_full(solver):
    program = reserve(solver, penalty=1e20)
    assert program.evaluate({"reserve": 46}).mean == approx(1e20 * 4 / 2, rel=1e-6)
    found = program.recourse({"reserve": 46}, {"offer": 500})
    assert (found.solution["bought"], found.solution["unmet"]) == (approx(34, rel=1e-6), 0)


def test_small_costs_count_beside_a_penalty_that_cannot_be_avoided():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=1)
    m.held, m.unmet = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.NonNegativeReals)
    m.cheap, m.dear = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    m.met = pyo.Constraint(expr=m.held + m.cheap + m.dear + m.unmet >= m.need)
    m.cost = pyo.Objective(expr=m.held + 2 * m.cheap + 3 * m.dear + 1e17 * m.unmet)
    program = pyscpb.TwoStageProgram.from_model(m, [m.held])
    program.random(m.need, pyscpb.Empirical([15, 20, 30]))
    assert program.solve(workers=1).objective.mean == approx(1e17 * (2 + 12) / 3)
    assert program.recourse({"held": 10}, {"need": 15}).value == approx(2 * 4 + 3)
    table = program.simulate({"held": 10}, samples=16, variables=[])
    assert np.allclose(table["objective"][table["need"] == 15], 10 + 2 * 4 + 3)


@pytest.mark.parametrize("penalty", [1e9, 1e12, 1e14, 1e16, 1e18, 1e20])
def test_under_cvar_a_huge_penalty_gives_the_optimum_or_is_named(penalty):
    try:
        result = reserve(penalty=penalty).solve(risk=pyscpb.CVaR(0.5, 1), workers=1)
    except pyscpb.SolverError as error:
        assert penalty > 1e14 and f"1 to {penalty:g} in the objective" in str(error)
    else:
        assert result.objective.mean == approx(2 * (3 * 50 + 2 * 30))


@pytest.mark.parametrize(("limit", "profit"), [(1e15, 1e15), (1e20, None), (1e30, None)])
@pytest.mark.parametrize("random", [False, True])
def test_a_limit_from_1e20_on_is_none(limit, profit, random):
    m = pyo.ConcreteModel()
    m.limit = pyo.Param(mutable=True, initialize=limit)
    m.floor = pyo.Param(mutable=True, initialize=1)
    m.held, m.sold = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.least = pyo.Constraint(expr=m.sold + m.held >= m.floor)
    m.most = pyo.Constraint(expr=m.sold <= m.limit)
    m.profit = pyo.Objective(expr=m.sold - m.held, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.held])
    program.random(m.floor, pyscpb.Empirical([3000, 4000]))
    if random:
        program.random(m.limit, pyscpb.Empirical([5000, limit]))
    for ask in (lambda: program.solve(workers=1).objective, lambda: program.evaluate({"held": 0})):
        if profit is None:
            with pytest.raises(pyscpb.UnboundedError, match="sold"):
                ask()
        else:
            assert ask().mean == approx(profit / (1 + random))


def stock(distribution, constant, stage):
    """Three products at 2 each, whose shortage costs 10: the best stock is the 0.8 quantile."""
    first, second, each = pyo.ConcreteModel(), pyo.ConcreteModel(), range(3)
    first.stock = pyo.Var(each, bounds=(0, 900))
    first.cost = pyo.Objective(expr=constant * (stage == 1) + 2 * sum(first.stock.values()))
    second.demand = pyo.Param(each, mutable=True, initialize=1)
    second.short = pyo.Var(each, within=pyo.NonNegativeReals)
    second.met = pyo.Constraint(each, rule=lambda m, i: first.stock[i] + m.short[i] >= m.demand[i])
    second.cost = pyo.Objective(expr=constant * (stage == 2) + 10 * sum(second.short.values()))
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.demand, distribution)
    return program


@pytest.mark.parametrize("stage", [1, 2])
@pytest.mark.parametrize("constant", [1e11, -3e12])
def test_a_large_constant_does_not_loosen_the_optimum(constant, stage):
    history = np.random.default_rng(1).gamma(3, 40, (2000, 3))
    program = tuned(stock(pyscpb.Empirical(history), constant, stage), **BY_CUTS)
    result = program.solve(gap=None, absolute_gap=0.02, workers=1)

    def cost(held):
        return 2 * held.sum() + 10 * (history - held).clip(min=0).mean(axis=0).sum()

    best = cost(np.quantile(history, 0.8, axis=0, method="inverted_cdf"))
    assert cost(np.array(list(result.decision.values()))) - best <= result.absolute_gap <= 0.02
    assert result.objective.mean - constant == approx(best, abs=0.02)
    found = program.recourse({"stock": [0, 0, 0]}, {"demand": [1, 2, 3]})
    assert found.value - constant * (stage == 2) == approx(60, abs=1e-3)


@pytest.mark.parametrize("stage", [1, 2])
def test_nor_a_sampled_gap(stage):
    program = stock(scipy.stats.uniform(0, 100), 1e11, stage)
    result = program.solve(gap=None, absolute_gap=1.0, workers=1)
    true_gap = sum((held - 80) ** 2 / 20 for held in result.decision.values())
    assert result.status == "gap_reached"
    assert true_gap <= result.absolute_gap <= 1
    assert result.objective.high - result.objective.low < 10
    by_saa = program.solve(pyscpb.SAA(scenarios=256), gap=None, workers=1)
    assert list(by_saa.decision.values()) == approx([80] * 3, abs=1)  # within a few strata


def tracking(origin, form, distribution):
    """Both a setting and a later correction cost their square. The best setting is 2/3 the mean."""
    m = pyo.ConcreteModel()
    m.wanted = pyo.Param(mutable=True, initialize=9)
    m.setting, m.correction = pyo.Var(), pyo.Var(bounds=(origin - 50, None))
    m.met = pyo.Constraint(expr=m.setting + m.correction >= 2 * origin + m.wanted)

    def square(v):
        return v**2 - 2 * origin * v + origin**2 if form == "written out" else (v - origin) ** 2

    later = square(m.correction)
    if form == "in a row":
        m.effort = pyo.Var()
        m.bounded, later = pyo.Constraint(expr=later <= m.effort), m.effort
    m.cost = pyo.Objective(expr=square(m.setting) / 2 + later)
    program = pyscpb.TwoStageProgram.from_model(m, [m.setting])
    program.random(m.wanted, distribution)
    return program


@pytest.mark.parametrize("form", ["square", "written out", "in a row"])
@pytest.mark.parametrize("origin", [1e5, -1e6, 1e7])
def test_quadratic_variables_far_from_0(origin, form):
    program = tracking(origin, form, pyscpb.Empirical([7, 9, 11]))
    result = program.solve(workers=1)
    assert result.decision["setting"] - origin == approx(6, abs=1e-3)
    assert (result.status, result.objective.mean) == ("optimal", approx(27 + 8 / 3, rel=1e-6))
    assert program.certify({"setting": origin + 7}).absolute_gap == approx(1.5, rel=1e-4)
    found = program.recourse({"setting": origin + 7}, {"wanted": 10})
    assert found.solution["correction"] - origin == approx(3, abs=1e-4)
    assert found.subgradient["setting"] == approx(-6, rel=1e-4)
    # The objective's constant belongs to the first stage.
    assert found.value + origin**2 * (form == "written out") == approx(9, rel=1e-4)


def test_they_are_sampled_and_saved_in_the_users_numbers(tmp_path):
    program, path = tracking(1e7, "square", scipy.stats.uniform(7, 4)), tmp_path / "run.json"
    result = program.solve(checkpoint=path, workers=1)
    assert result.status == "gap_reached"
    assert 1.5 * (result.decision["setting"] - 1e7 - 6) ** 2 <= result.absolute_gap
    assert json.dumps(result.decision["setting"]) in path.read_text()


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_costs_that_their_probabilities_make_tiny(method):
    """In 400 unlikely scenarios, a margin times its weight is below HiGHS's tolerance."""
    m = pyo.ConcreteModel()
    m.size = pyo.Param(mutable=True, initialize=1)
    m.fee, m.lent, m.borrowed = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.funded = pyo.Constraint(expr=m.lent == m.borrowed)
    m.most = pyo.Constraint(expr=m.borrowed <= m.size * m.fee)
    m.cost = pyo.Objective(expr=1e-2 * m.fee + 4.00e-3 * m.borrowed - 4.01e-3 * m.lent)
    program = pyscpb.TwoStageProgram.from_model(m, [m.fee])
    sizes, weights = np.linspace(100, 9e4, 401), np.append(1 - 400e-6, np.full(400, 1e-6))
    program.random(m.size, pyscpb.Empirical(sizes, weights))
    result = program.solve(method, workers=1)
    assert result.objective.mean == approx(1e-2 - 1e-5 * (weights @ sizes), rel=1e-9)
    assert result.absolute_gap <= 1e-9

"""A measure that gives only its adjusted probabilities, as the architecture page adds one."""

import itertools
import json
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, stats

import pyscpb
from pyscpb.reformulation.risk.measure import RiskMeasure, outcome_weights
from tests.docs.test_pages import blocks

[CODE] = [code for _, code in blocks("docs/architecture.md", "python") if "RiskMeasure" in code]
exec(CODE, PAGE := {"__name__": __name__})
MeanSemideviation = PAGE["MeanSemideviation"]
WEIGHT = 0.8
RISK = MeanSemideviation(WEIGHT)


def semideviation(costs, probabilities):
    mean = probabilities @ costs
    return mean + WEIGHT * probabilities @ np.maximum(costs - mean, 0)


@dataclass(frozen=True)
class Tail(RiskMeasure):
    """Pure CVaR without its extensive form. Most outcomes get no weight."""

    share: float

    def adjusted_probabilities(self, costs, probabilities):
        order, found = np.argsort(-costs), np.zeros(len(costs))
        found[order] = np.diff((probabilities[order].cumsum() / self.share).clip(max=1), prepend=0)
        return found


@dataclass(frozen=True)
class Smooth(RiskMeasure):
    """The mean plus the root of E[(Z − E Z)⁺²], which no finite set of cuts describes."""

    def adjusted_probabilities(self, costs, probabilities):
        excess = np.maximum(costs - probabilities @ costs, 0)
        excess /= np.sqrt(probabilities @ excess**2)
        return probabilities * (1 + excess - probabilities @ excess)


# --- Two stages: products bought in lots under a budget, and any shortage made up at a penalty ---

PRICE, PENALTY, BUDGET = np.array([3.0, 4.0, 5.0]), np.array([7.0, 6.5, 12.0]), 110.0
RNG = np.random.default_rng(5)
DEMAND, CHANCES = RNG.gamma(3, 3.5, (30, 3)), RNG.dirichlet(np.full(30, 5.0))


def products(whole_orders=False, whole_shortages=False, sign=1, demand=DEMAND, chances=CHANCES):
    def kind(whole):
        return pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals

    m, each = pyo.ConcreteModel(), range(3)
    m.demand = pyo.Param(each, mutable=True, initialize=10)
    m.order = pyo.Var(each, within=kind(whole_orders))
    m.short = pyo.Var(each, within=kind(whole_shortages))
    m.budget = pyo.Constraint(expr=sum(PRICE[i] * m.order[i] for i in each) <= BUDGET)
    m.served = pyo.Constraint(each, rule=lambda m, i: m.order[i] + m.short[i] >= m.demand[i])
    total = sum(PRICE[i] * m.order[i] + PENALTY[i] * m.short[i] for i in each)
    m.cost = pyo.Objective(expr=sign * total, sense=pyo.minimize if sign > 0 else pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.order])
    program.random(m.demand, pyscpb.Empirical(demand, weights=chances))
    return m, program


def costs_of(order):
    return PRICE @ order + np.maximum(DEMAND - order, 0) @ PENALTY


def orders(result):
    return np.array(list(result.decision.values()))


def optimum(whole_orders=False, whole_shortages=False, demand=DEMAND, p=CHANCES, budget=BUDGET):
    """Solve the measure's linear program, over the orders, the shortages and the excesses."""
    count = len(p)
    recourse = np.kron(np.eye(count), PENALTY)
    rows = np.block(
        [
            [-PRICE, np.zeros(4 * count)],
            [np.tile(np.eye(3), (count, 1)), np.eye(3 * count), np.zeros((3 * count, count))],
            [np.zeros((count, 3)), p @ recourse - recourse, np.eye(count)],
        ]
    )
    return optimize.milp(
        np.concatenate([PRICE, p @ recourse, WEIGHT * p]),
        constraints=optimize.LinearConstraint(rows, [-budget, *demand.ravel(), *[0] * count]),
        integrality=np.repeat([whole_orders, whole_shortages, 0], [3, 3 * count, count]),
        options={"mip_rel_gap": 0},
    ).fun


@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize(("whole", "sign"), [(False, 1), (False, -1), (True, 1), (True, -1)])
def test_two_stages_reach_the_optimum_of_the_linear_program(method, whole, sign):
    result = products(whole, sign=sign)[1].solve(method, risk=RISK)
    assert result.status == "optimal" and result.absolute_gap < 1e-5
    assert sign * result.objective.mean == approx(optimum(whole), rel=1e-7)
    assert semideviation(costs_of(orders(result)), CHANCES) == approx(optimum(whole), rel=1e-7)


def test_integer_recourse_reaches_the_optimum_of_the_integer_program():
    demand, p = DEMAND[:6], np.full(6, 1 / 6)
    result = products(False, True, demand=demand, chances=p)[1].solve(risk=RISK, gap=None)
    assert result.status == "optimal"
    assert result.objective.mean == approx(optimum(False, True, demand, p), rel=1e-6)


def test_the_budget_has_the_dual_of_the_risk():
    slope = (optimum(budget=BUDGET + 1e-3) - optimum()) / 1e-3
    assert slope < -0.1
    assert products()[1].solve(risk=RISK).duals["budget"] == approx(slope, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_a_measure_that_ignores_most_scenarios_agrees_with_its_extensive_form(method):
    program = products()[1]
    known = program.solve(risk=pyscpb.CVaR(0.8, mean_weight=0)).objective.mean
    result = program.solve(method, risk=Tail(0.2))
    assert result.status == "optimal" and result.objective.mean == approx(known, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_a_smooth_measure_reaches_the_optimum_of_a_nonlinear_solver(method):
    def risk(point):
        costs = PRICE @ point[:3] + point[3:].reshape(-1, 3) @ PENALTY
        return CHANCES @ costs + np.sqrt(CHANCES @ np.maximum(costs - CHANCES @ costs, 0) ** 2)

    rows = np.block([[-PRICE, np.zeros(90)], [np.tile(np.eye(3), (30, 1)), np.eye(90)]])
    known = optimize.minimize(
        risk,
        np.append(np.zeros(3), DEMAND),
        method="SLSQP",
        bounds=optimize.Bounds(0),
        constraints=optimize.LinearConstraint(rows, np.append(-BUDGET, DEMAND)),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    result = products()[1].solve(method, risk=Smooth())
    assert result.status == "optimal" and result.objective.mean == approx(known.fun, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_the_risk_can_bound_a_problem_whose_mean_is_unbounded(method):
    m = pyo.ConcreteModel()
    m.rate = pyo.Param(mutable=True, initialize=0)
    m.bet, m.gain = pyo.Var(bounds=(1, None)), pyo.Var()
    m.paid = pyo.Constraint(expr=m.gain <= m.rate * m.bet)
    m.profit = pyo.Objective(expr=m.gain, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.bet])
    program.random(m.rate, pyscpb.Empirical([-1.0, 1.5]))
    result = program.solve(method, risk=RISK)
    assert result["bet"] == approx(1) and result.objective.mean == approx(0.25 - WEIGHT * 0.625)
    with pytest.raises(pyscpb.UnboundedError):
        program.solve(method, risk=MeanSemideviation(0.1))


@pytest.mark.parametrize("power", [1, 2])
def test_cuts_by_block_and_feasibility_cuts_agree_with_the_extensive_form_of_cvar(power):
    m, each = pyo.ConcreteModel(), range(40)
    m.demand = pyo.Param(each, mutable=True, initialize=10)
    m.stock, m.short = pyo.Var(each, bounds=(0, None)), pyo.Var(each, bounds=(0, 15))
    m.served = pyo.Constraint(each, rule=lambda m, i: m.stock[i] + m.short[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.stock[i] + (2 + i / 9) * m.short[i] ** power for i in each))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, pyscpb.Empirical(np.random.default_rng(0).gamma(3, 4, (48, 40))))
    known = program.solve("extensive", risk=pyscpb.CVaR(0.25, mean_weight=0)).objective.mean
    result = program.solve(risk=Tail(0.75), gap=None)
    assert result.status == "optimal" and result.objective.mean == approx(known, rel=1e-6)


def test_evaluate_compare_and_certify_use_every_scenario():
    program, a, b = products()[1], np.array([5.0, 5.0, 10.0]), np.array([9.0, 4.0, 12.0])
    one, other = (semideviation(costs_of(order), CHANCES) for order in (a, b))
    first, second = ({f"order[{i}]": order[i] for i in range(3)} for order in (a, b))
    found = program.evaluate(first, samples=8, risk=RISK)
    assert (found.low, found.high) == approx((one, one))
    assert program.compare(first, second, risk=RISK).mean == approx(one - other)
    assert program.certify(first, risk=RISK).absolute_gap == approx(one - optimum(), rel=1e-5)
    backtest = program.evaluate(first, risk=RISK, scenarios=DEMAND[:10])
    assert backtest.mean == approx(semideviation(costs_of(a)[:10], np.full(10, 0.1)))


def test_the_result_names_the_measure_and_gives_the_mean(tmp_path):
    result = products(sign=-1)[1].solve(risk=RISK)
    mean = -CHANCES @ costs_of(orders(result))
    assert sum(stage.mean for stage in result.stages.values()) == approx(mean)
    result.save(tmp_path / "result.json")
    stored = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert stored["settings"]["risk"] == {
        "measure": "MeanSemideviation",
        "parameters": {"weight": WEIGHT},
    }
    loaded = pyscpb.load_result(tmp_path / "result.json")
    loaded.save(tmp_path / "report.html")
    for text in (str(loaded), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "The risk-adjusted profit is MeanSemideviation(weight=0.8). The expected" in text


def test_a_checkpoint_is_replayed_only_for_the_same_measure(tmp_path):
    program, path = products()[1], tmp_path / "run.json"
    other = program.solve(risk=MeanSemideviation(0.1), checkpoint=path)
    first, again = (program.solve(risk=RISK, checkpoint=path) for _ in range(2))
    assert other.objective.mean < first.objective.mean == approx(optimum(), rel=1e-7)
    assert (again.decision, again.samples) == (first.decision, first.samples)


def test_what_would_have_to_sample_the_measure_is_refused():
    m, program = products()
    for arguments in ({"method": "scpb1"}, {"method": "saa"}, {"max_samples": 10}):
        with pytest.raises(pyscpb.ModelError, match="MeanSemideviation is solved over all"):
            program.solve(risk=RISK, **arguments)
    with pytest.raises(pyscpb.ModelError, match="about the mean"):
        program.value_of_information(result=program.solve(risk=RISK))
    m.service = pyo.Constraint(expr=m.short[0] <= 3)
    program.expectation_constraint(m.service)
    with pytest.raises(pyscpb.ModelError, match="MeanSemideviation cannot be combined with"):
        program.solve(risk=RISK)
    m, program = products()
    program.random(m.demand, stats.gamma(3), replace=True)
    with pytest.raises(pyscpb.ModelError, match=r"MeanSemideviation needs .* infinitely many"):
        program.evaluate({f"order[{i}]": 1 for i in range(3)}, risk=RISK)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda costs, p: 2 * p, "sum to 1"),
        (lambda costs, p: 1.0 * (np.arange(len(p)) == costs.argmin()), "lower the mean"),
    ],
)
def test_probabilities_that_break_the_contract_are_refused(rule, message):
    broken = type("Broken", (RiskMeasure,), {"adjusted_probabilities": staticmethod(rule)})
    with pytest.raises(pyscpb.ModelError, match=message):
        products()[1].solve(risk=broken())


def test_costs_that_differ_by_rounding_alone_keep_the_contract():
    for cost in np.linspace(1, 30, 50):
        costs = np.array([cost, np.nextafter(cost, 99), cost, 7.0])
        weights = outcome_weights(Tail(0.4), costs, np.array([0.3, 0.5, 0.2, 0.0]))
        assert weights == approx([0, 1, 0, 0])


# --- Many stages: stock is ordered before each period's demand, and what is missing is owed ---

DEMANDS, ODDS, PERIODS = np.array([0, 2, 5]), np.array([0.3, 0.5, 0.2]), 3
HELD, OWED, UNIT_COST = 1.0, 4.0, 0.5


def inventory(within=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    m.time = pyo.RangeSet(0, PERIODS)
    m.later = pyo.Set(initialize=range(1, PERIODS + 1), within=m.time)
    m.demand = pyo.Param(m.later, mutable=True, initialize=2)
    m.order = pyo.Var(m.time, within=within, bounds=(0, 4))
    m.stock, m.charge = pyo.Var(m.later), pyo.Var(m.later)
    m.balance = pyo.Constraint(
        m.later,
        rule=lambda m, t: (
            m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.order[t - 1] - m.demand[t]
        ),
    )
    m.holding = pyo.Constraint(m.later, rule=lambda m, t: m.charge[t] >= HELD * m.stock[t])
    m.owing = pyo.Constraint(m.later, rule=lambda m, t: m.charge[t] >= -OWED * m.stock[t])
    m.cost = pyo.Objective(expr=UNIT_COST * sum(m.order.values()) + sum(m.charge.values()))
    program = pyscpb.MultistageProgram.from_model(m, time=m.time)
    for t in m.later:
        program.random(m.demand[t], pyscpb.Empirical(DEMANDS, weights=ODDS))
    return program


def nested_optimum():
    """Solve the tree's linear program, in which each node has a value and an excess."""
    m, paths = pyo.ConcreteModel(), range(len(DEMANDS))
    nodes = [path for t in range(PERIODS + 1) for path in itertools.product(paths, repeat=t)]
    number = {path: k for k, path in enumerate(nodes)}
    m.order = pyo.Var(range(len(nodes)), bounds=(0, 4))
    m.value = pyo.Var(range(len(nodes)))
    m.charge, m.excess = (pyo.Var(range(len(nodes)), bounds=(0, None)) for _ in range(2))
    m.rows = pyo.ConstraintList()
    for path, k in number.items():
        if path:
            stock = sum(m.order[number[path[:t]]] - DEMANDS[path[t]] for t in range(len(path)))
            m.rows.add(m.charge[k] >= HELD * stock)
            m.rows.add(m.charge[k] >= -OWED * stock)
        children = [(ODDS[j], number[(*path, j)]) for j in paths if len(path) < PERIODS]
        mean = sum(p * m.value[child] for p, child in children)
        for _, child in children:
            m.rows.add(m.excess[child] >= m.value[child] - mean)
        risk = mean + WEIGHT * sum(p * m.excess[child] for p, child in children)
        m.rows.add(m.value[k] == UNIT_COST * m.order[k] + m.charge[k] + risk)
    m.cost = pyo.Objective(expr=m.value[0])
    pyo.SolverFactory("appsi_highs").solve(m)
    return pyo.value(m.cost)


def by_dynamic_programming(period=0, stock=0):
    """Return the nested optimum over whole orders."""
    if period == PERIODS:
        return 0.0

    def after(level):
        return max(HELD * level, -OWED * level) + by_dynamic_programming(period + 1, level)

    return min(
        UNIT_COST * order
        + semideviation(np.array([after(stock + order - d) for d in DEMANDS]), ODDS)
        for order in range(5)
    )


def test_a_small_tree_reaches_the_nested_optimum():
    result = inventory().solve(risk=RISK)
    assert result.status == "optimal" and result.objective.mean == approx(nested_optimum())
    assert "nested MeanSemideviation(weight=0.8)" in str(result)
    assert result.settings["risk"] is None


def test_a_small_tree_with_integers_agrees_with_dynamic_programming():
    result = inventory(pyo.NonNegativeIntegers).solve(risk=RISK)
    assert result.status == "optimal" and result.objective.mean == approx(by_dynamic_programming())


def test_sddp_reaches_the_nested_optimum_and_its_saved_policy_keeps_it(tmp_path):
    program, known, path = inventory(), nested_optimum(), tmp_path / "policy.json"
    program.solve("sddp", risk=Tail(0.5), checkpoint=tmp_path / "run.json")
    result = program.solve("sddp", risk=RISK, checkpoint=tmp_path / "run.json")
    assert result.details["bound"] == approx(known)
    assert "trained for nested MeanSemideviation(weight=0.8)" in str(result)
    result.save(path)
    assert inventory().evaluate(path, risk=RISK).mean == approx(known)


def test_nodes_that_the_measure_ignores_are_still_decided_well():
    program = inventory()
    known, found = (program.solve(risk=risk) for risk in (pyscpb.NestedCVaR(0.6, 1), Tail(0.4)))
    assert found.objective.mean == approx(known.objective.mean)
    assert program.evaluate(found).mean == approx(program.evaluate(known).mean)


def test_each_cvar_is_refused_with_the_other_number_of_stages():
    with pytest.raises(pyscpb.ModelError, match=r"risk must be pyscpb\.NestedCVaR"):
        inventory().solve(risk=pyscpb.CVaR(0.9))
    with pytest.raises(pyscpb.ModelError, match=r"risk must be pyscpb\.CVaR"):
        products()[1].solve(risk=pyscpb.NestedCVaR(0.9))

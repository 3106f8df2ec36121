import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from tests import programs
from tests.statistics import known


def test_the_newsvendor_orders_the_critical_quantile():
    result = known.newsvendor().program.solve()
    assert result.decision["order"] == pytest.approx(107.897, rel=0.01)
    phases = list(dict.fromkeys(line.phase for line in result.history))
    assert phases == ["start", "scpb", "finish", "objective", "certificate"]
    assert np.all(np.diff([line.samples for line in result.history]) >= 0)
    assert result.history[-1].bound >= known.newsvendor().optimum


@pytest.mark.parametrize("method", [pyscpb.Auto(finish=False), pyscpb.Auto(scpb=False), "saa"])
def test_each_part_alone_gets_close(method):
    problem = known.many_products()
    result = problem.program.solve(method, gap=None, max_samples=6000)
    assert result.gap is None
    assert result.samples <= 6000
    assert problem.of(result) <= 1.002 * problem.optimum


def test_scpb_finds_its_scale_from_a_start_at_zero():
    problem = known.long_tail()
    result = problem.program.solve(
        pyscpb.Auto(finish=False), gap=None, max_samples=20_000, start={"stock[0]": 0}
    )
    assert problem.of(result) <= 1.05 * problem.optimum


def example_4_2(first_distribution, second_distribution):
    """Birge and Louveaux's: at least 80% of each demand must be met."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    model.y = y = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    model.demand = pyo.Param([1, 2], mutable=True, initialize=4)
    model.first_input = pyo.Constraint(expr=3 * y[1] + 2 * y[2] <= model.x[1])
    model.second_input = pyo.Constraint(expr=2 * y[1] + 5 * y[2] <= model.x[2])
    model.served = pyo.Constraint([1, 2], rule=lambda m, i: (0.8 * m.demand[i], y[i], m.demand[i]))
    model.cost = pyo.Objective(expr=3 * model.x[1] + 2 * model.x[2] - 15 * y[1] - 12 * y[2])
    program = pyscpb.TwoStageProgram.from_model(model, first_stage=[model.x])
    program.random(model.demand, {1: first_distribution, 2: second_distribution})
    return program


def test_example_4_2_has_the_textbook_optimum():
    distributions = (scipy.stats.rv_discrete(values=([4, high], [0.5, 0.5])) for high in (6, 8))
    result = example_4_2(*distributions).solve()
    assert (result.status, result.objective.mean) == ("optimal", pytest.approx(30.94))


def test_example_4_2_with_uniform_demand_covers_the_worst_case():
    program = example_4_2(scipy.stats.uniform(4, 2), scipy.stats.uniform(4, 4))
    result = program.solve()
    # No plan can buy less than 80% of the largest demands needs, and more does not pay.
    assert list(result.decision.values()) == pytest.approx([27.2, 41.6])
    assert (result.status, result.infeasibility) == ("gap_reached", None)
    assert program.evaluate(result.decision, samples=1_000_000).infeasible == 0


@pytest.mark.parametrize(
    ("cost", "unit"), [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e-6, 1e6)]
)
def test_units_change_neither_the_status_nor_the_quality(cost, unit):
    price, penalty, median = np.array([1, 2, 3.0]), np.array([4, 5, 9.0]), np.array([80, 100, 50.0])
    units, model = [unit, 1, 1], pyo.ConcreteModel()
    model.stock = pyo.Var(range(3), within=pyo.NonNegativeReals)
    model.short = pyo.Var(range(3), within=pyo.NonNegativeReals)
    model.demand = pyo.Param(range(3), mutable=True, initialize=1)
    model.met = pyo.Constraint(
        range(3), rule=lambda m, i: units[i] * m.stock[i] + m.short[i] >= m.demand[i]
    )
    terms = (price[i] * units[i] * model.stock[i] + penalty[i] * model.short[i] for i in range(3))
    model.cost = pyo.Objective(expr=cost * sum(terms))
    program = pyscpb.TwoStageProgram.from_model(model, first_stage=[model.stock])
    program.random(model.demand, distribution := scipy.stats.lognorm(s=0.3, scale=median))

    def true_cost(stock):
        return price @ stock + penalty @ known.lognormal_excess(stock, median, 0.3)

    result = program.solve()
    assert result.status == "gap_reached"
    stock = np.array(list(result.decision.values())) * units
    assert true_cost(stock) <= 1.0002 * true_cost(distribution.isf(price / penalty))


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("lands", 225.624), ("gbd", 1655.628), ("20term", 254_311.55), ("storm", 15_498_739.41)],
)
def test_the_benchmark_instances_reach_their_published_optima(smps, name, optimum):
    program = pyscpb.read_smps(smps / name)
    result = program.solve()
    assert (result.status, result.gap <= 1e-3) == ("gap_reached", True)
    judged = program.evaluate(result, samples=4096 if name in ("20term", "storm") else 200_000)
    assert judged.mean == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("far", [1e7, 1e12])
def test_a_far_bound_is_not_taken_for_none(far):
    shop = programs.newsvendor(cost=-1)
    shop.first.order.setub(far)
    result = shop.program.solve(pyscpb.Auto(scpb=False), start={"order": 100})
    assert result.decision["order"] == pytest.approx(far, rel=1e-3)

"""Cuts by block, against an extensive form in plain Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from pyscpb.core.deadline import NEVER
from pyscpb.solvers.compiled import machine_code
from pyscpb.twostage.saa.aggregation import ByBlock, aggregation_for
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.twostage.saa.sample_average import SampleAverage
from tests.programs import depots, numbers, tuned
from tests.statistics.known import many_products

PRODUCTS, SITES, SCENARIOS = range(12), range(3), 20


class Stocks:
    """Products share a budget and nothing else. Demands, yields and prices are random."""

    def __init__(self, seed, may_fall_short=True, with_switches=False, curvature=0):
        rng = np.random.default_rng(seed)
        self.may_fall_short, self.with_switches = may_fall_short, with_switches
        self.curvature = curvature
        self.price, self.freight = rng.uniform(1, 3, (2, len(PRODUCTS), len(SITES)))
        low, high = np.repeat([[5, 0.6, 0], [30, 1, 2]], len(PRODUCTS), axis=1)
        self.scenarios = rng.uniform(low, high, (SCENARIOS, len(low)))

    def first(self, m):
        m.stock = pyo.Var(PRODUCTS, SITES, bounds=(0, 25))
        m.open = pyo.Var(SITES, within=pyo.Binary if self.with_switches else pyo.UnitInterval)
        m.room = pyo.Constraint(SITES, rule=lambda m, s: sum(m.stock[:, s]) <= 250 * m.open[s])
        return sum(self.price[key] * m.stock[key] for key in m.stock) + 90 * sum(m.open.values())

    def second(self, b, m, values):
        demand, kept, fee = ([values[k * len(PRODUCTS) + p] for p in PRODUCTS] for k in range(3))
        b.sent = pyo.Var(PRODUCTS, SITES, within=pyo.NonNegativeReals)
        b.short = pyo.Var(PRODUCTS, bounds=(0, None if self.may_fall_short else 0))
        b.apart = pyo.Var()  # no decision enters its row
        b.rows = pyo.ConstraintList()
        b.rows.add(b.apart >= demand[0])
        for p in PRODUCTS:
            b.rows.add(sum(b.sent[p, :]) + b.short[p] >= demand[p])
            for s in SITES:
                b.rows.add(b.sent[p, s] <= (kept[p] if s else 0.9) * m.stock[p, s])
        sent = sum((self.freight[p, s] + fee[p]) * b.sent[p, s] for p, s in b.sent)
        if self.curvature:
            sent += self.curvature * sum(
                (b.short[p] + 0.5 * b.sent[p, 0] - 1) ** 2 for p in PRODUCTS
            )
        return sent + 14 * sum(b.short.values()) + b.apart + fee[0] * m.stock[1, 1] + fee[1]

    def program(self):
        m = pyo.ConcreteModel()
        m.drawn = pyo.Param(range(3 * len(PRODUCTS)), mutable=True, initialize=1)
        m.later = pyo.Block()
        m.cost = pyo.Objective(expr=self.first(m) + self.second(m.later, m, m.drawn))
        program = pyscpb.TwoStageProgram.from_model(m, [m.stock, m.open])
        program.random(m.drawn, pyscpb.Empirical(self.scenarios))
        return program

    def optimum(self, risk=None):
        m = pyo.ConcreteModel()
        m.later, first = pyo.Block(range(SCENARIOS)), self.first(m)
        costs = [first + self.second(m.later[k], m, row) for k, row in enumerate(self.scenarios)]
        m.cost = pyo.Objective(expr=sum(costs) / SCENARIOS)
        if risk is not None:
            m.edge, m.excess = pyo.Var(), pyo.Var(range(SCENARIOS), within=pyo.NonNegativeReals)
            m.tail = pyo.Constraint(
                range(SCENARIOS), rule=lambda m, k: m.excess[k] >= costs[k] - m.edge
            )
            m.cost.expr += risk.weight * (
                m.edge + sum(m.excess.values()) / SCENARIOS / (1 - risk.level)
            )
        pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 0})
        return pyo.value(m.cost)


@pytest.mark.parametrize("has_kernel", [True, False], ids=["kernel", "HiGHS"])
@pytest.mark.parametrize("form", [{}, {"may_fall_short": False}, {"with_switches": True}], ids=str)
def test_the_optimum_is_that_of_the_extensive_form(form, has_kernel, monkeypatch):
    if not has_kernel:
        monkeypatch.setattr(machine_code, "runner", lambda deadline: None)
    monkeypatch.setattr("pyscpb.twostage.saa.continuous_routes.solve_in_one_call", pytest.fail)
    stocks = Stocks(0, **form)
    result = tuned(stocks.program(), exact_extensive_form=0, fallback_extensive_form=0).solve()
    assert result.status == "optimal"
    assert result.objective.mean == approx(stocks.optimum(), rel=1e-7)


@pytest.mark.parametrize("risk", [pyscpb.CVaR(0.93, 2), pyscpb.CVaR(0.3, 0.5)], ids=str)
@pytest.mark.parametrize("form", [{}, {"may_fall_short": False}, {"with_switches": True}], ids=str)
def test_cvar_keeps_the_blocks_and_the_optimum(form, risk, monkeypatch):
    monkeypatch.setattr("pyscpb.twostage.saa.continuous_routes.solve_in_one_call", pytest.fail)
    monkeypatch.setattr("pyscpb.twostage.saa.aggregation.ByScenario", pytest.fail)
    monkeypatch.setattr(
        "pyscpb.twostage.saa.aggregation._TAIL_GROUPS", 2
    )  # so the threshold splits one
    stocks = Stocks(0, **form)
    result = tuned(stocks.program(), exact_extensive_form=0).solve(risk=risk)
    assert result.status == "optimal"
    assert result.objective.mean == approx(stocks.optimum(risk), rel=1e-7)


def test_a_large_quadratic_stage_is_cut_by_block(monkeypatch):
    stocks = Stocks(0, curvature=0.3)
    expected = stocks.program().solve("extensive").objective.mean
    monkeypatch.setattr("pyscpb.twostage.saa.extensive._FEWEST_QUICK", 1)
    monkeypatch.setattr("pyscpb.twostage.saa.continuous_routes.solve_in_one_call", pytest.fail)
    monkeypatch.setattr("pyscpb.twostage.saa.aggregation.ByScenario", pytest.fail)
    thresholds = {"exact_extensive_form": 0, "quick_quadratic_form": 0, "lshaped_variables": 0}
    result = tuned(stocks.program(), **thresholds).solve(gap=1e-4)
    assert result.status == "gap_reached"
    assert 0 <= result.objective.mean - expected <= result.absolute_gap


def test_the_cuts_add_up_to_the_whole_one_and_each_is_valid():
    problem, rng = Stocks(1).program()._compile(), np.random.default_rng(0)
    sample = SampleAverage(problem, problem.all_scenarios(), NEVER)
    here, *others = rng.uniform(0, 15, (6, problem.first.variables))
    found = sample.at(here)
    aggregation = aggregation_for(sample, found)
    assert isinstance(aggregation, ByBlock)
    values, slopes = aggregation.cuts(found)
    assert values.mean() == approx(sample.weights @ found.values)
    assert slopes.mean(axis=0) == approx(sample.weights @ found.slopes)
    for there in others:
        assert (
            values + slopes @ (there - here) <= aggregation.cuts(sample.at(there))[0] + 1e-7
        ).all()


def test_only_narrow_blocks_get_cuts_of_their_own():
    assert blocks_for_cuts(Stocks(0).program()._compile()).count == len(PRODUCTS) + 1
    assert blocks_for_cuts(depots(60)._compile()) is None


def test_a_sampled_solve_bounds_its_true_gap_on_any_workers():
    known = many_products(200)
    result = known.program.solve(workers=1)
    assert result.status == "gap_reached"
    assert 0 <= known.of(result) - known.optimum <= result.absolute_gap
    assert numbers(known.program.solve(workers=2)) == numbers(result)

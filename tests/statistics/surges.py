"""Coverage of `solve()` under rare surges: python -m tests.statistics.surges [SEEDS [NAME ...]]

Each run asks for a gap of 1%. It counts whether that was reached, and whether the bound on the gap,
the objective's interval and any service level hold, by the problem's closed forms.
"""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import pyomo.environ as pyo
import scipy.stats
from scipy.optimize import brentq

import pyscpb
from tests.statistics import rare
from tests.statistics.known import Known, normal_excess

CHANCE = 1e-5
USUAL, SURGE = (100, 20), (1e6, 1e5)  # the mean and the standard deviation of the demand
HANDLING = 0.1  # the cost of each unit of demand, which makes the objective random


def shortage(stock):
    """E[(demand − stock)⁺]."""
    return (1 - CHANCE) * normal_excess(stock, *USUAL) + CHANCE * normal_excess(stock, *SURGE)


def cvar_of_demand(level):
    usual, surge = scipy.stats.norm(*USUAL), scipy.stats.norm(*SURGE)
    at = brentq(lambda d: (1 - CHANCE) * usual.sf(d) + CHANCE * surge.sf(d) - (1 - level), 0, 1e3)
    return at + shortage(at) / (1 - level)


def stock_cost(stock):
    return stock[0] + HANDLING * ((1 - CHANCE) * USUAL[0] + CHANCE * SURGE[0])


def surging_shop(demand=None):
    """Return a model with its rows switched off, and its program."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=100)
    m.stock, m.short = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
    m.served = pyo.Constraint(expr=m.stock + m.short >= m.demand)
    m.mean = pyo.Constraint(expr=m.short <= 12)
    m.covered = pyo.Constraint(expr=m.demand - m.stock <= 0)
    for row in (m.served, m.mean, m.covered):
        row.deactivate()
    m.cost = pyo.Objective(expr=m.stock + HANDLING * m.demand)
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    parts = [scipy.stats.Normal(mu=mean, sigma=deviation) for mean, deviation in (USUAL, SURGE)]
    program.random(m.demand, demand or scipy.stats.Mixture(parts, weights=[1 - CHANCE, CHANCE]))
    return m, program


@dataclass(frozen=True)
class Limited(Known):
    level: Callable = None  # of the stock
    limit: float = 0.0


def expectation():
    """The surge makes 10 of the mean shortage of 12 that is allowed."""
    m, program = surging_shop()
    m.served.activate()
    m.mean.activate()
    program.expectation_constraint(m.mean)
    best = brentq(lambda stock: shortage(stock) - 12, 0, 1e3)
    return Limited(program, stock_cost, stock_cost([best]), level=shortage, limit=12)


def cvar():
    """The surge raises the mean of the worst 10% of the demand from 135 to 235."""
    m, program = surging_shop()
    m.covered.activate()
    program.cvar_constraint(m.covered, 0.9)
    best = cvar_of_demand(0.9)
    return Limited(program, stock_cost, stock_cost([best]), level=lambda stock: best - stock)


PROBLEMS = {f.__name__: f for f in (expectation, cvar, rare.sampled_shock, rare.sampled_outage)}


def coverage(name, seeds):
    problem, counts = PROBLEMS[name](), Counter()
    for seed in range(seeds):
        result = problem.program.solve(gap=0.01, seed=seed, workers=1, progress=False)
        true, bound = problem.of(result), result.absolute_gap
        counts["gap_reached"] += result.status == "gap_reached"
        counts["gap holds"] += bound is not None and bool(true - problem.optimum <= bound)
        counts["interval holds"] += bool(result.objective.low <= true <= result.objective.high)
        if isinstance(problem, Limited):
            level, [reported] = problem.level(result["stock"]), result.constraints.values()
            counts["limit holds"] += bool(level <= problem.limit)
            counts["level holds"] += bool(reported.estimate.low <= level <= reported.estimate.high)
    return counts


if __name__ == "__main__":
    for name in sys.argv[2:] or PROBLEMS:
        print(name, dict(coverage(name, int(sys.argv[1]) if sys.argv[1:] else 200)), flush=True)

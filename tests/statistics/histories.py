"""What a short history promises for new data: python -m tests.statistics.histories [COUNT [NAME]]

Each problem draws its histories from a distribution under which any decision's value is known.
"""

import runpy
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from scipy import signal, stats

import pyscpb
from models import inventory
from pyscpb.api.validation import cross_validation
from pyscpb.statistics.row_intervals import row_margins
from tests.statistics import policies
from tests.support import workloads_folder

QUIET = {"workers": 1, "progress": False}
FRESH_DAYS = 8192  # a wind bid's true value is its mean on so many. That errs by 3% of a margin
LIMITS = {"expectation": 3.0, "cvar": 5.0}
WORST_FIFTH = pyscpb.CVaR(0.8, mean_weight=0)


def products(rows, **keywords):
    """A stock for each column of demands costs 1 a unit, and its shortage costs 10."""
    m = _stocks(rows)
    m.short = pyo.Var(m.goods, within=pyo.NonNegativeReals)
    m.met = pyo.Constraint(m.goods, rule=lambda m, i: m.stock[i] + m.short[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.stock.values()) + 10 * sum(m.short.values()))
    return m, _program(m, rows, keywords)


def capacities(rows, probability):
    """The least total of stocks that covers all columns with a joint probability."""
    m = _stocks(rows)
    m.met = pyo.Constraint(m.goods, rule=lambda m, i: m.stock[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.stock.values()))
    program = _program(m, rows, {})
    program.chance_constraint(m.met, probability)
    return m, program


def limited_shortage(rows, kind, flipped=False):
    """The least stock under a limit on the mean shortage, or on the worst fifth of the excess."""
    m = _stocks(rows)
    m.short = pyo.Var(within=pyo.NonNegativeReals if kind == "expectation" else pyo.Reals)
    m.met = pyo.Constraint(expr=m.stock[1] + m.short >= m.demand[1])
    m.limit = pyo.Constraint(expr=-m.short >= -LIMITS[kind] if flipped else m.short <= LIMITS[kind])
    m.cost = pyo.Objective(expr=m.stock[1] + 1e-3 * m.short)
    program = _program(m, rows, {})
    if kind == "expectation":
        program.expectation_constraint(m.limit)
    else:
        program.cvar_constraint(m.limit, 0.8)
    return m, program


def true_limited(result, kind):
    stock = result["stock[1]"]
    worst_fifth = 100 + 20 * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
    return mean_shortage(stock) if kind == "expectation" else worst_fifth - stock


def inventory_from(rows, periods=policies.PERIODS):
    """The inventory whose demand is drawn from these rows in every period."""
    program = inventory.build(periods)
    [declared] = program._definition._declarations
    program.random(declared.targets, pyscpb.Empirical(rows), replace=True)
    return program


def _stocks(rows):
    m = pyo.ConcreteModel()
    m.goods = pyo.RangeSet(rows.shape[1])
    m.demand = pyo.Param(m.goods, mutable=True, initialize=100)
    m.stock = pyo.Var(m.goods, within=pyo.NonNegativeReals)
    return m


def _program(m, rows, keywords):
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, pyscpb.Empirical(rows, **keywords))
    return program


def stocks_of(result):
    return np.array(list(result.decision.values()))


def mean_shortage(stocks):
    """Against a demand of N(100, 20)."""
    z = (stocks - 100) / 20
    return 20 * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def cost_of_products(stocks):
    return float(np.sum(stocks + 10 * mean_shortage(stocks)))


def level_of_capacities(stocks):
    return float(stats.norm(100, 10).cdf(stocks).prod())


def demands(seed, rows, columns, deviation=20, correlation=0.0):
    """Normal demands around 100, whose neighbouring rows have this correlation."""
    noise = np.random.default_rng(seed).normal(size=(rows + 100, columns))
    scale = np.sqrt(1 - correlation**2)
    return 100 + deviation * signal.lfilter([scale], [1, -correlation], noise, axis=0)[100:]


@cache
def wind():
    return runpy.run_path(workloads_folder() / "wind_bidding.py")


@cache
def true_wind():
    m, program = wind()["build"]()
    days = pyscpb.Empirical(wind()["history"](FRESH_DAYS, 10**6), exact=True)
    program.random([m.wind, m.spread], days, replace=True)
    return program


def true_profit(result, risk=None):
    return true_wind().evaluate(result.decision, risk=risk, workers=1).mean


@dataclass(frozen=True)
class Known:
    """`program` takes a seed, and `truth` a result. The figure is its objective or its `level`."""

    program: Callable
    truth: Callable
    risk: pyscpb.CVaR | None = None
    level: str | None = None

    def estimate(self, result):
        return (result.constraints[self.level] if self.level else result).out_of_sample


def _products(rows, columns, correlation=0.0):
    return Known(
        lambda seed: products(demands(seed, rows, columns, correlation=correlation))[1],
        lambda result: cost_of_products(stocks_of(result)),
    )


def _capacities(rows, columns, probability):
    return Known(
        lambda seed: capacities(demands(seed, rows, columns, 10), probability)[1],
        lambda result: level_of_capacities(stocks_of(result)),
        level="met",
    )


def _wind(risk=None):
    return Known(lambda seed: wind()["build"](40, seed)[1], partial(true_profit, risk=risk), risk)


PROBLEMS = {
    "products": _products(25, 10),
    "alike_rows": _products(100, 3, correlation=0.7),
    "capacities": _capacities(40, 12, 0.95),
    "inventory": Known(
        lambda seed: inventory_from(policies.DEMAND.rvs(30, random_state=seed)),
        lambda result: policies.true_cost(inventory.build(policies.PERIODS), result),
    ),
    "wind": _wind(),
    "wind_cvar": _wind(WORST_FIFTH),
}


def coverage(name, count):
    """Count the intervals that hold, and give their median width over that of the plain one.

    The plain interval is the normal one on the same held-out values.
    """
    known, held, widths, plain = PROBLEMS[name], 0, [], []

    def watched(values, *given, **named):
        plain.append(2 * stats.norm.ppf(0.975) * stats.sem(values))
        return row_margins(values, *given, **named)

    with mock.patch.object(cross_validation, "row_margins", watched):
        for seed in range(count):
            result = known.program(seed).solve(risk=known.risk, **QUIET)
            found = known.estimate(result)
            held += bool(found.low <= known.truth(result) <= found.high)
            widths.append((found.high - found.low, plain[-1]))
    ours, theirs = np.median(widths, axis=0)
    return {"holds": held, "width": round(float(ours / theirs), 2)}


def losses(known, best, count):
    """Return the mean loss of the plain optimum and that of the regularised decision."""
    found, ways, held = [], Counter(), 0
    for seed in range(count):
        program = known.program(seed)
        plain = program.solve(cross_validate=False, **QUIET)
        chosen = program.solve(regularize="auto", **QUIET)
        values = [known.truth(plain), known.truth(chosen)]
        found.append(np.abs(np.subtract(values, best)))
        ways[chosen.details["regularize"]] += 1
        held += bool(chosen.out_of_sample.low <= values[1] <= chosen.out_of_sample.high)
    plain, chosen = np.mean(found, axis=0).tolist()
    error = float(stats.sem(np.diff(found).ravel()))
    return {
        "plain": plain,
        "regularised": chosen,
        "error": error,
        "holds": held,
        "ways": dict(ways),
    }


def regularised_wind(count):
    return losses(_wind(), true_wind().solve(cross_validate=False, gap=2e-4).objective.mean, count)


def regularised_newsvendor(count):
    return losses(_products(500, 1), cost_of_products(stats.norm(100, 20).ppf(0.9)), count)


def tightened_capacities(count):
    known, counts = _capacities(300, 3, 0.9), Counter()
    for seed in range(count):
        result = known.program(seed).solve(regularize="auto", **QUIET)
        counts["limit holds"] += known.truth(result) >= 0.9
        counts["confirmed"] += "unconfirmed" not in result.details
        counts["mean level"] += known.truth(result) / count
    return dict(counts)


STUDIES = {name: partial(coverage, name) for name in PROBLEMS} | {
    each.__name__: each for each in (regularised_wind, regularised_newsvendor, tightened_capacities)
}

if __name__ == "__main__":
    for name in sys.argv[2:] or STUDIES:
        print(name, STUDIES[name](int(sys.argv[1]) if sys.argv[1:] else 200), flush=True)

"""Time and memory at one size and at ten times that size."""

from functools import partial
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb
from models.utility import Utility
from pyscpb.uncertainty.sampler import Sampler
from tests.benchmarks import ours
from tests.benchmarks.instances import program
from tests.benchmarks.measuring import Clock, in_turns, measure
from tests.benchmarks.tables import figure

MODELS = ("nonzeros", "wide", "utility")
_ROW = 10  # nonzeros
_WIDE_GAP, _WIDE_SECONDS = 0.01, 90


def rows(plan):
    cases = [
        ("lands", "`evaluate` on lands: scenarios", evaluate, ["lands"], 1_000_000),
        ("20term", "`evaluate` on 20term: scenarios", evaluate, ["20term"], 1024),
        ("20term", "`scpb1` on 20term: samples", search, ["20term", "scpb1"], 1000),
        ("20term", "`auto` on 20term: samples", search, ["20term", "auto"], 2000),
        ("nonzeros", "compiling: nonzeros", compiling, [], 100_000),
        ("wide", "`solve` with sparse rows: first-stage variables", wide, [], 1000),
        ("utility", "`minimize` on the utility problem: n", utility, [], 10_000),
    ]
    for name, label, function, arguments, size in cases:
        if plan.among([name]):
            size = plan.size(size, max(size // 100, 20))
            yield "scale", partial(_row, label, function, arguments, size, plan)


def _row(label, function, arguments, size, plan):
    both = (partial(measure, function, *arguments, n, cap=300) for n in (size, 10 * size))
    small, large = map(ours.middle_run, in_turns(plan, *both))
    stopped = "stopped" in large
    return [
        *(label, f"{size:,} / {10 * size:,}"),
        f"{figure(small['seconds'])} / {figure(large['seconds'], stopped)}",
        figure(large["seconds"] / small["seconds"], stopped),
        f"{figure(small['memory'])} / {figure(large['memory'])}",
        "stopped" if stopped else large.get("remark", ""),
    ]


def evaluate(name, samples):
    model = program(name)
    decision = model.solve(gap=None, max_samples=ours.QUICK_SAMPLES)
    # With no more scenarios than samples, `evaluate` would list them in place of sampling.
    with mock.patch.object(Sampler, "scenario_count", None), Clock() as clock:
        estimate = model.evaluate(decision, samples)
    return {"seconds": clock.seconds, "remark": f"{estimate.samples:,} scenarios"}


def search(name, method, samples):
    run = ours.solve(name, method, gap=None, max_samples=samples)
    return {"seconds": run["to_decision"], "remark": f"{run['samples']:,} samples used"}


def compiling(nonzeros):
    """Each row has a first-stage variable, nine others and a random right-hand side."""
    count = nonzeros // _ROW
    weights = np.random.default_rng(0).uniform(1, 2, (count, _ROW - 1)).tolist()
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x = pyo.Var(range(_ROW), bounds=(0, 1))
    second.y = pyo.Var(range(count), within=pyo.NonNegativeReals)
    second.demand = pyo.Param(range(count), mutable=True, initialize=1.0)

    def row(m, i):
        made = sum(weight * m.y[(i + k) % count] for k, weight in enumerate(weights[i]))
        return first.x[i % _ROW] + made >= m.demand[i]

    second.rows = pyo.Constraint(range(count), rule=row)
    second.cost = pyo.Objective(expr=sum(second.y.values()))
    model = pyscpb.TwoStageProgram(first, second)
    model.random(second.demand, scipy.stats.uniform(1, 2))
    with Clock() as clock:
        model._compile()
    return {"seconds": clock.seconds}


def shared_shelves(count):
    """A newsvendor with many products, of which neighbours share a shelf."""
    prices, items = np.random.default_rng(0).uniform(2, 3, count).tolist(), range(count)
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.order = pyo.Var(items, bounds=(0, 200))
    first.shelf = pyo.Constraint(items[1:], rule=lambda m, i: m.order[i - 1] + m.order[i] <= 200)
    first.cost = pyo.Objective(expr=sum(first.order.values()))
    second.demand = pyo.Param(items, mutable=True, initialize=100.0)
    second.sold = pyo.Var(items, bounds=lambda m, i: (0, m.demand[i]))
    second.stock = pyo.Constraint(items, rule=lambda m, i: m.sold[i] <= first.order[i])
    second.cost = pyo.Objective(expr=-sum(prices[i] * second.sold[i] for i in items))
    model = pyscpb.TwoStageProgram(first, second)
    model.random(second.demand, scipy.stats.uniform(50, 100))
    return model


def wide(count):
    model = shared_shelves(count)
    with Clock() as clock:
        result = model.solve(gap=_WIDE_GAP, time_limit=_WIDE_SECONDS)
    gap = "no gap" if result.gap is None else f"gap {result.gap:.2%}"
    return {"seconds": clock.seconds, "remark": f"`{result.status}`, {gap}"}


def utility(n):
    model = Utility(n)
    with Clock() as clock:
        pyscpb.minimize(model.oracle, model.sample, pyscpb.Simplex(), model.start, max_samples=1000)
    return {"seconds": clock.seconds, "remark": f"the call adds {clock.growth:.0f} MB"}

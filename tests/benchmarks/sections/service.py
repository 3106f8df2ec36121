"""Service levels on the workloads, and what a frontier costs beside one solve."""

import runpy
import time
from functools import partial
from types import SimpleNamespace

import pyomo.environ as pyo

import pyscpb
from models import capacity, farmer
from tests.benchmarks.measuring import measure
from tests.benchmarks.tables import figure
from tests.support import workloads_folder

_GAP = 0.005
_WEIGHTS = (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2.5, 4)


def workload_module(name):
    return SimpleNamespace(**runpy.run_path(workloads_folder() / f"{name}.py"))


def fill_rate():
    chain = workload_module("supply_chain")
    model = chain.model()
    model.service = pyo.Constraint(expr=model.fill_rate >= 0.975)
    program = chain.program_of(model, 25)
    program.expectation_constraint(model.service)
    return program


def loss_limit():
    portfolio = workload_module("portfolio")
    model = portfolio.model(120)
    model.service = pyo.Constraint(expr=-sum(model.ret[a] * model.w[a] for a in model.A) <= 0.08)
    program = pyscpb.TwoStageProgram.from_model(model, [model.w])
    program.random(model.ret, pyscpb.Empirical(portfolio.history(120)))
    program.cvar_constraint(model.service, 0.95)
    return program


_LIMITED = {"25 products, fill rate": fill_rate, "portfolio history, CVaR": loss_limit}
_FRONTIERS = {
    "25 products": lambda: workload_module("supply_chain").build(),
    "portfolio history": lambda: workload_module("portfolio").build(historical=True),
    "capacity": capacity.build,
    "farmer": farmer.build,
}


def rows(plan):
    if plan.quick or plan.only:
        return
    for name in _LIMITED:
        yield "service levels", partial(_row, limited, name)
    for name in _FRONTIERS:
        yield "frontier", partial(_row, frontier, name)


def _row(function, name):
    return [name, *measure(function, name)["cells"]]


def limited(name):
    result = _LIMITED[name]().solve(gap=_GAP, time_limit=60, cross_validate=False)
    met = result.constraints["service"]
    levels = [f"{level:.4f}" for level in (met.limit, met.estimate.mean)]
    return {"cells": [figure(result.seconds), f"`{result.status}`", f"{result.gap:.2%}", *levels]}


def frontier(name):
    program, start = _FRONTIERS[name](), time.perf_counter()
    program.solve(gap=_GAP, risk=pyscpb.CVaR(0.95, 1), cross_validate=False)
    one = time.perf_counter() - start
    program.frontier(0.95, _WEIGHTS, _GAP)
    ten = time.perf_counter() - start - one
    return {"cells": [figure(one), figure(ten), figure(ten / one)]}

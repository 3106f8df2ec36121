"""What each route gains: the processor time of a solve with it, and with it switched off."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from unittest import mock

import numpy as np
from scipy.optimize import minimize_scalar

import pyscpb
from pyscpb.twostage.context import Context
from tests.benchmarks import ours
from tests.benchmarks.instances import program
from tests.benchmarks.measuring import Clock, measure
from tests.benchmarks.tables import figure
from tests.programs import tuned
from tests.readers.smps.published import INTEGER_OPTIMA, integer_program
from tests.support import smps_folder
from tests.twostage.saa.test_large_forms import needs, stockists

_NEVER = 10**12
_STOPPED_AT, _LEAST_CAP = 2, 3.0  # times the run with the route, and seconds
_SHORT, _SEEDS = 5.0, 3  # a pair of runs within these seconds is repeated, with other seeds
_STOCKISTS, _GOOD = (2000, 200), 0.01  # scenarios and items, and a good decision's relative loss
_FAST_STARTS = 499_600  # the best cost that is known
_EVALUATED, _SCPB_SAMPLES = 2**19, 2000


@dataclass(frozen=True)
class Case:
    """A route is switched off by fields of `Tuning`, and by stand-ins for functions of pyscpb.

    The protocol describes each `task`.
    """

    problem: str
    gap: float = 0.0
    tuning: dict = field(default_factory=dict)
    stand_ins: dict = field(default_factory=dict)
    risk: pyscpb.CVaR | None = None
    task: str = "solve"


def _unchanged(first, *others):
    return first


def _none(*arguments):
    return None


_EXTENSIVE, _INTEGER_EXTENSIVE = {"route": "extensive form"}, {"route": "integer extensive form"}
CASES = {
    "the L-shaped method": Case("20term", 1e-3, _EXTENSIVE),
    "the extensive form": Case("paper_b", 1e-2, {"route": "L-shaped"}),
    "cuts by block": Case("25 products", 1e-3, {"block_cut_variables": _NEVER}),
    "CVaR by reweighting": Case(
        "25 products",
        1e-3,
        stand_ins={
            "recourse.reweighting.reweighting_of": _none,
            "recourse.second_stage.reweighting_of": _none,
        },
        risk=pyscpb.CVaR(0.95, 1),
    ),
    "exact terms": Case(
        "portfolio mean", 1e-3, stand_ins={"twostage.solve.with_exact_terms": _unchanged}
    ),
    "the ladder": Case("stockists", tuning={"laddered_form": _NEVER}, task="decide"),
    "branch and cut, against the extensive form": Case("depot design", 1e-2, _EXTENSIVE),
    "branch and cut, against partitions": Case("depot design", 1e-2, {"route": "partitions"}),
    "variable upper bounds": Case(
        "facility_location", 1e-2, stand_ins={"twostage.context.with_implied_bounds": _unchanged}
    ),
    "partitions": Case("10 units", 2e-2, {"many_integers": _NEVER}),
    "penalty cuts": Case(
        "10 units", 2e-2, {"route": "partitions"}, {"twostage.saa.partitions.penalties_of": _none}
    ),
    "the integer L-shaped method": Case("sslp_5_25-50", 1e-3, _INTEGER_EXTENSIVE),
    "relaxed partitions": Case("fast starts", 5e-2, {"many_integers": _NEVER}, task="decide"),
    "covers": Case(
        "dcap233-200", 1e-3, stand_ins={"twostage.saa.extensive.with_covers": _unchanged}
    ),
    "branching on many scenarios together": Case("server_location", 1e-2, {"tree_nodes": 0}),
    "the kernel": Case("ssn", 0.1, stand_ins={"solvers.linear.kernel_oracle.kernel_for": _none}),
    "bunching": Case("lands", 1e-3, {"tiny_lp": 0}, task="first solve"),
    "bunching, once the kernel is compiled": Case("lands", tuning={"tiny_lp": 0}, task="evaluate"),
    "the interior-point method on batches of QPs": Case(
        "paper_a", 1e-2, {"together_scenarios": _NEVER}
    ),
    "Newton steps (SQP) before Ipopt": Case("dispatch", 1e-2, {"sqp_variables": 0}),
    "projection by DAQP": Case("storm", tuning={"dense_projection_variables": 0}, task="scpb1"),
}


def rows(plan):
    for route, case in CASES.items():
        if plan.among([case.problem]) and (plan.only or not plan.quick or case.problem == "20term"):
            yield "routes", partial(_row, route, plan)


def _row(route, plan):
    pairs = [_pair(route, 0)]
    if sum(run["seconds"] for run in pairs[0]) < _SHORT and not plan.quick:
        pairs += [_pair(route, seed) for seed in range(1, _SEEDS)]
    on, off = (median(run["seconds"] for run in runs) for runs in zip(*pairs, strict=True))
    short = 2 * sum(not off_run.get("reached") for _, off_run in pairs) > len(pairs)
    case = CASES[route]
    task = f"`gap={case.gap:g}`" if case.task == "solve" else case.task
    return [route, case.problem, task, figure(on), figure(off, short), figure(off / on, short)]


def _pair(route, seed):
    on = measure(run, route, False, seed, cpu=True)
    if not on.get("reached"):
        raise RuntimeError(f"{route} did not reach its target: {on}")
    cap = max(_STOPPED_AT * on["seconds"], _LEAST_CAP)
    return on, measure(run, route, True, seed, cap=cap, cpu=True)


def run(route, off, seed):
    case = CASES[route]
    model, settings = _program(case.problem), {"seed": seed, "workers": 1}
    in_sample = {"cross_validate": False, **settings}
    if case.task == "first solve":  # the working folder is empty
        os.environ.update(NUMBA_CACHE_DIR=os.getcwd(), XDG_CACHE_HOME=os.getcwd())
    else:
        ours.load_kernel()
    if case.task == "evaluate":
        decision = _program(case.problem).solve(**settings).decision
    with ExitStack() as patches:
        if off:
            model = tuned(model, **case.tuning)
            for name, stand_in in case.stand_ins.items():
                patches.enter_context(mock.patch(f"pyscpb.{name}", stand_in))
        if case.task == "decide":
            patches.enter_context(mock.patch.object(Context, "report", _STOPS[case.problem]()))
        reached = True
        with Clock() as clock, suppress(_Good):
            if case.task == "evaluate":
                model.evaluate(decision, _EVALUATED, **settings)
            elif case.task == "scpb1":
                model.solve("scpb1", gap=None, max_samples=_SCPB_SAMPLES, **settings)
            else:
                result = model.solve(gap=case.gap, risk=case.risk, **in_sample)
                reached = result.status in ("gap_reached", "optimal")
    return {"seconds": clock.cpu_seconds, "reached": reached}


def _program(name):
    if name in INTEGER_OPTIMA:
        return integer_program(smps_folder(), name)
    if name == "stockists":
        return stockists(*_STOCKISTS)
    return program(name)


class _Good(BaseException):
    """The run holds a good decision."""


def _stop_if_good():
    """Return a stand-in for `Context.report` that values the stockists' decision in closed form."""

    def cost(stock, need):
        return np.sum(10 * stock + ((need - stock).clip(min=0) ** 2).mean(axis=0))

    table = needs(*_STOCKISTS)
    least = sum(minimize_scalar(cost, bounds=(0, 100), args=(need,)).fun for need in table.T)

    def report(context, *line):
        if not context.incumbent.exists:
            return
        if cost(context.problem.decision_at(context.incumbent.point), table) <= (1 + _GOOD) * least:
            raise _Good

    return report


def _stop_at_a_good_sample():
    """Return a stand-in for `Context.report` that believes the cost on the run's own sample."""

    def report(context, phase, estimate, bound=None):
        if estimate is not None and context.base.factor * estimate <= (1 + _GOOD) * _FAST_STARTS:
            raise _Good

    return report


_STOPS = {"stockists": _stop_if_good, "fast starts": _stop_at_a_good_sample}

"""One second stage with its subgradient, at SCPB's own iterates."""

from functools import partial
from unittest import mock

import numpy as np

from pyscpb import Auto
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.scaling import scaled
from tests.benchmarks.instances import SMPS, problem, program
from tests.benchmarks.measuring import Clock, measure
from tests.benchmarks.peers.loops import INTERFACES, IpoptExecutable, PersistentHighs
from tests.benchmarks.tables import figure
from tests.programs import tuned

_CALLS, _IPOPT_CALLS, _N = 1000, 100, 100
_AGREEMENT = 1e-5  # relative to the largest value
_MICRO = 1e6
_TURN = 100  # calls


def rows(plan):
    for name in plan.among(SMPS):
        yield "oracle", partial(_linear_row, name, plan.size(_CALLS, 40))
    for name in plan.among(("paper_a", "paper_b")):
        yield "nonlinear oracle", partial(_nonlinear_row, name, plan.size(_CALLS, 40))


def _linear_row(name, count):
    run = measure(linear, name, count)
    interface = min(INTERFACES, key=run.get)
    own, peer = run["pyscpb"], run[interface]
    times = figure(_MICRO * own), figure(_MICRO * peer), figure(peer / own)
    return [name, *times, f"`{interface}`", f"{run['difference']:.0e}"]


def _nonlinear_row(name, count):
    run = measure(nonlinear, name, count)
    calls = [figure(_MICRO * run[key]) for key in ("fast", "ipopt", "peer")]
    ratios = [figure(run["peer"] / run[key]) for key in ("fast", "ipopt")]
    rest = f"{run['difference']:.0e}", figure(run["compile"]), figure(run["iterations"])
    return [name, *calls, *ratios, *rest]


def linear(name, count):
    calls = _calls(program(name), Auto(finish=False), count)
    times, values = dict.fromkeys(("pyscpb", *INTERFACES), 0.0), {}
    # The sides take turns, so that a slow spell of the machine falls on all of them.
    loops = {interface: PersistentHighs(problem(name), interface) for interface in INTERFACES}
    own, turns = [], range(0, len(calls), _TURN)
    for first in turns:
        part = calls[first : first + _TURN]
        seconds, found = _own(problem(name), part)
        times["pyscpb"] += seconds * len(part) / len(calls)
        own += list(found)
        for interface, loop in loops.items():
            seconds, found = _loop(loop, part)
            times[interface] += seconds * len(part) / len(calls)
            values.setdefault(interface, []).extend(found)
    return {**times, "difference": max(difference(own, each) for each in values.values())}


def nonlinear(name, count):
    model = program(name, n=_N)
    with Clock() as compiling:
        compiled = model._compile()
    history = model.solve("scpb1", gap=None, max_samples=count).history
    searching = [line for line in history if line.phase == "scpb1"][-1]
    calls = _calls(model, "scpb1", count)
    few = calls[-min(_IPOPT_CALLS, count // 8) :]
    fast, values = _own(compiled, calls)
    ipopt, by_ipopt = _own(tuned(compiled, solver="ipopt"), few)
    peer, expected = _loop(IpoptExecutable(name, n=_N), few)
    return {
        "fast": fast,
        "ipopt": ipopt,
        "peer": peer,
        "compile": compiling.seconds,
        "iterations": _CALLS * (searching.seconds - history[0].seconds) / searching.samples,
        "difference": max(difference(v[-len(few) :], expected) for v in (values, by_ipopt)),
    }


def difference(own, expected):
    largest = float(np.abs(np.subtract(own, expected)).max() / np.abs(expected).max())
    if not largest <= _AGREEMENT:
        raise RuntimeError(f"The values differ from the peer's by {largest:.1e}")
    return largest


def _calls(model, method, count):
    """The decision, in the user's units, and the scenario of each call that SCPB makes."""
    calls, solve = [], SecondStage.solve

    def recording(self, point, features, variables=True):
        calls.append((point * self._problem.units, features.copy()))
        return solve(self, point, features, variables)

    with mock.patch.object(SecondStage, "solve", recording):
        model.solve(method, gap=None, max_samples=count, workers=1)
    return calls


def _own(compiled, calls):
    inner = scaled(compiled).problem
    oracle = SecondStage(inner)
    oracle.stay_near(calls[0][0] / inner.units)  # as each run of SCPB does

    def call(decision, scenario):
        solution = oracle.solve(decision / inner.units, scenario, variables=False)
        return inner.objective_unit * solution.value, solution.subgradient

    return _loop(call, calls)


def _loop(oracle, calls):
    """The seconds for one call, after a first that sets the solver up, and the values."""
    oracle(*calls[0])
    with Clock() as clock:
        values = [oracle(*call)[0] for call in calls]
    return clock.seconds / len(calls), np.array(values)

"""Scenarios a second, the gain from a second worker, and where one worker's time goes."""

import heapq
import time
from contextlib import closing
from functools import partial
from unittest import mock

import highspy
import numpy as np

from pyscpb.recourse.second_stage import SecondStage
from pyscpb.runtime.workers import Workers
from pyscpb.solvers.simplex.kernel import Kernel
from pyscpb.solvers.simplex.lazy_kernel import LazyKernel
from tests.benchmarks import ours
from tests.benchmarks.instances import SMPS, problem
from tests.benchmarks.measuring import Clock, in_turns, measure
from tests.benchmarks.peers.loops import INTERFACES, PersistentHighs
from tests.benchmarks.sections.oracle import difference
from tests.benchmarks.tables import figure

_PEER_SAMPLES = 512
_CLUSTERS = (64, 1000)
_TARGETS = {"storm": 0.001, "20term": 0.001, "ssn": 0.01, "Brazil": 0.05}


def rows(plan):
    for name in plan.among(SMPS):
        yield "evaluate", partial(_throughput, name, plan)
    for name in plan.among(plan.size(_TARGETS, ["storm", "20term", "ssn"])):
        yield "workers", partial(_workers, name, plan)


def _throughput(name, plan):
    decision = ours.timed(name, plan, seeds=1)[0]["decision"]
    samples = ours.evaluated_samples(name, plan)
    named = problem(name).named(np.array(decision))
    turns = in_turns(
        plan,
        *(partial(measure, ours.evaluate, name, named, samples, workers) for workers in (1, 2)),
        partial(measure, loop, name, decision, plan.size(_PEER_SAMPLES, 16)),
    )
    one, two, peer = (ours.middle(runs, "rate") for runs in turns)
    return [name, *map(figure, (one, two, peer, two / peer, two / one))]


def _workers(name, plan):
    settings = ours.certifying(name, plan, _TARGETS[name])
    ones, twos = in_turns(
        plan,
        partial(measure, profile, name, **settings),
        partial(measure, ours.solve, name, workers=2, **settings),
    )
    one = ours.middle_run(ones)
    two = ours.middle(twos, "seconds")
    seconds, rounds = one["seconds"], one["rounds"]
    serial = seconds - sum(map(sum, rounds))
    limits = [seconds / (serial + sum(_span(r, cores) for r in rounds)) for cores in _CLUSTERS]
    shares = [f"{part / seconds:.0%}" for part in (one["solvers"], serial)]
    return [name, *map(figure, (seconds, two, seconds / two)), *shares, *map(figure, limits)]


def loop(name, decision, samples):
    model, point, rates = problem(name), np.array(decision), []
    scenarios = model.scenarios((0,), samples)
    own = SecondStage(model).solve_many(point, scenarios).values
    for interface in INTERFACES:
        peer = PersistentHighs(model, interface, fixed=point)
        peer(point, scenarios[0])
        with Clock() as clock:
            values = [peer(point, scenario)[0] for scenario in scenarios]
        difference(own, np.array(values))
        rates.append(samples / clock.seconds)
    return {"rate": max(rates)}


def profile(name, **settings):
    """A one-worker solve, with a timer around HiGHS, the kernel and each task."""
    solvers, rounds = [], []
    spread = Workers.map

    def timed(solve):
        def timed_solve(*arguments):
            start = time.perf_counter()
            outcome = solve(*arguments)
            solvers.append(time.perf_counter() - start)
            return outcome

        return timed_solve

    def timed_map(*arguments, **keywords):
        rounds.append(tasks := [])
        with closing(spread(*arguments, **keywords)) as outcomes:
            start = time.perf_counter()
            for outcome in outcomes:
                tasks.append(time.perf_counter() - start)
                yield outcome
                start = time.perf_counter()

    with (
        mock.patch.object(highspy._core._Highs, "run", timed(highspy._core._Highs.run)),
        mock.patch.object(Kernel, "_solve", timed(Kernel._solve)),
        mock.patch.object(LazyKernel, "fill", timed(LazyKernel.fill)),
        mock.patch.object(Workers, "map", timed_map),
    ):
        seconds = ours.solve(name, workers=1, **settings)["seconds"]
    return {"seconds": seconds, "solvers": sum(solvers), "rounds": rounds}


def _span(tasks, cores):
    """When the last task ends, if each goes to the first free core."""
    ends = [0.0] * cores
    for task in tasks:
        heapq.heapreplace(ends, ends[0] + task)
    return max(ends)

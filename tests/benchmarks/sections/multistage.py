"""Many stages: certified solves, and SDDP beside a plain loop, Novomodelo and extensive forms."""

import math
import runpy
from functools import partial
from importlib.util import find_spec

import highspy
import numpy as np
from pyomo.core.expr.visitor import replace_expressions
from scipy import stats
from scipy.stats import qmc

import pyscpb
from models import hydro_thermal, inventory
from pyscpb.core.deadline import NEVER
from pyscpb.core.stage.indicators import IndicatorList
from pyscpb.multistage import tree
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.graph.node import layers_of
from pyscpb.multistage.training import Training
from pyscpb.results import digits
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Run
from pyscpb.solvers.linear.highs import model_of
from tests.benchmarks import ours
from tests.benchmarks.measuring import Clock, in_turns, measure
from tests.benchmarks.peers import sddp_loop
from tests.benchmarks.tables import figure, percent
from tests.multistage import brazil, markets
from tests.support import smps_folder, workloads_folder

_LOOP_SECONDS, _OUTCOMES = 300, 64
_NOVOMODELO_SECONDS = 60


def _instance(stoch):
    return pyscpb.read_smps(smps_folder() / "multistage" / stoch)


def _workload(file, **sizes):
    built = runpy.run_path(workloads_folder() / f"{file}.py")["build"](**sizes)
    return built[1] if isinstance(built, tuple) else built


def _battery(hours):
    """Return the workload's model on its continuous price, and a program of it."""
    battery = runpy.run_path(workloads_folder() / "battery.py")
    shape, coefficient, spread = battery["fit"](battery["price_history"]())
    m = battery["make_model"](hours, shape)
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.residual, pyscpb.Autoregressive(0, coefficient, stats.norm(0, spread)))
    return m, program


def _battery_on_its_price(hours):
    return _battery(hours)[1]


def _cascade(**settings):
    m, laws = runpy.run_path(workloads_folder() / "hydro_cascade.py")["make_model"](**settings)
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.noise, laws)
    return m, program


def _cascade_for_ever():
    m, program = _cascade(end_value=0)
    program.initial_state(m.start, m.volume)
    program.initial_state(m.last, m.inflow)
    program.repeat(0.9)
    return program


SOLVES = {
    "inventory, 12": (inventory.build, {"gap": 0.01}),
    "hydro_thermal, 12": (hydro_thermal.build, {"gap": 0.01}),
    "pltexpa-7-16": (partial(_instance, "pltexpa-7-16.sto"), {"gap": 0.001}),
    "battery, 168": (partial(_workload, "battery", hours=168), {"gap": 0.01}),
    **{
        f"plant of {count} products, 12": (
            partial(_workload, "shared_plant", products=count),
            settings,
        )
        for count, settings in (
            (12, {"gap": 0.04, "time_limit": 60}),
            (30, {"gap": 0.025}),
            (100, {"gap": 0.025}),
            (300, {"gap": 0.025}),
        )
    },
    "plant of 2 products with setups, 12": (
        partial(_workload, "shared_plant", products=2, setups=True),
        {"gap": 0.2, "time_limit": 120},
    ),
    "cascade of 20 reservoirs, 52": (
        partial(_workload, "hydro_cascade", reservoirs=20),
        {"gap": 0.03, "time_limit": 180},
    ),
    "battery on its price, 24": (partial(_battery_on_its_price, 24), {"gap": 0.01}),
    "battery on its price, 168": (partial(_battery_on_its_price, 168), {"gap": 0.01}),
    "battery on a log price, 24": (markets.Battery(log=True).program, {"gap": 0.01}),
    "reservoir with a price, 12": (markets.Reservoir().program, {"gap": 0.02}),
    "Brazil's history, for ever": (brazil.for_ever, {"gap": 0.05}),
    "Brazil's history, for ever, tighter": (brazil.for_ever, {"gap": 0.01, "time_limit": 180}),
    "cascade of 10 reservoirs, for ever": (_cascade_for_ever, {"gap": 0.1, "time_limit": 300}),
    "Brazil, 12": (brazil.continuous, {"gap": 0.05}),
    "Brazil, 12, tighter": (brazil.continuous, {"gap": 0.025, "time_limit": 600}),
    "Brazil, 120": (partial(brazil.continuous, 120), {"gap": 0.01, "time_limit": 180}),
}
TREES = {
    "Brazil's history, 3": brazil.historical,
    "pltexpa-5-6": partial(_instance, "pltexpa-5-6.sto"),
}
WARM = {
    "battery": ("battery", 0.01),
    "cascade": ("cascade", 0.03),
    "cascade, tighter": ("cascade", 0.01),
}
NAMES = (*SOLVES, *TREES, "warm starts", "plain loop", "novomodelo", "ten times the stages")


def rows(plan):
    for name in plan.among(plan.size(SOLVES, ["inventory, 12"])):
        yield "multistage", partial(_solve_row, name)
    for name in plan.among(plan.size(TREES, [])):
        yield "multistage extensive", partial(_tree_row, name, plan)
    for name in WARM if plan.among(["warm starts"]) and not plan.quick else ():
        yield "warm starts", partial(_warm_row, name)
    if plan.among(["plain loop"]):
        yield "plain loop", partial(_loop_row, plan.size(_LOOP_SECONDS, 3))
    if plan.among(["novomodelo"]) and find_spec("novomodelo"):
        yield "novomodelo", partial(_novomodelo_row, plan.size(_NOVOMODELO_SECONDS, 2))
    if plan.among(["ten times the stages"]) and not plan.quick:
        yield "stages", partial(_stages_row, plan)


def _solved(program, **settings):
    ours.load_kernel()
    with Clock() as clock:
        result = program.solve(cross_validate=False, **settings)
    return result, clock.seconds


def solve(name):
    build, settings = SOLVES[name]
    result, seconds = _solved(build(), **settings)
    cells = [
        f"`{result.status}`",
        percent(result.gap),
        str(result.objective).split(" (")[0],
        digits.number(result.details["bound"], 6),
    ]
    return {"seconds": seconds, "cells": cells}


def _solve_row(name):
    found = measure(solve, name)
    settings = ", ".join(f"{key}={value}" for key, value in SOLVES[name][1].items())
    return [
        name,
        f"`{settings}`",
        figure(found["seconds"]),
        *found["cells"],
        round(found["memory"]),
    ]


def cold_and_warm(name):
    """Solve, move the opening state and raise the forecast by 3%, and solve again in both ways."""
    name, gap = WARM[name]
    m, program = _battery(168) if name == "battery" else _cascade()
    opening, state = (m.soc0, m.soc) if name == "battery" else (m.start, m.volume)
    program.initial_state(opening, state)
    earlier, _ = _solved(program, gap=gap)
    for each in opening.values():
        each.set_value(0.8 * each.value)
    for each in m.forecast.values() if name == "battery" else ():
        each.set_value(1.03 * each.value)
    if name == "cascade":
        wetter = {id(each): 1.03 * each for each in m.inflow.values()}
        for row in m.water.values():
            row.set_value(replace_expressions(row.expr, wetter))

    def mean_seconds(start):
        runs = [_solved(program, gap=gap, seed=seed, start=start) for seed in (1, 2, 3)]
        assert all(result.status == "gap_reached" for result, _ in runs)
        return float(np.mean([seconds for _, seconds in runs]))

    return {"seconds": mean_seconds(None), "warm": mean_seconds(earlier)}


def _warm_row(name):
    found = measure(cold_and_warm, name)
    times = found["seconds"], found["warm"], found["seconds"] / found["warm"]
    return [name, f"{WARM[name][1]:.0%}", *map(figure, times)]


def on_tree(name):
    result, seconds = _solved(TREES[name](), gap=1e-4)
    return {"seconds": seconds, "value": result.objective.mean}


def by_extensive_form(name, algorithm):
    """Building the form is outside the clock."""
    problem = TREES[name]()._compile()
    form = tree.TreeForm(problem, layers_of(problem.nodes), None).stage
    model, highs = model_of(form), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("solver", algorithm)
    matrix = model.matrix
    with Clock() as clock:
        highs.passModel(
            *(matrix.shape[1], matrix.shape[0], matrix.nnz, 1, 1, form.constant.base[0]),
            *(model.cost, model.lower, model.upper, model.row_lower, model.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, np.zeros(len(model.cost), np.int32)),
        )
        highs.run()
    return {"seconds": clock.seconds, "value": problem.factor * highs.getObjectiveValue()}


def _tree_row(name, plan):
    own, peer = measure(on_tree, name), measure(by_extensive_form, name, "simplex", cap=plan.cap)
    other = measure(by_extensive_form, name, "ipm", cap=peer["seconds"])
    peer = peer if "stopped" in other else min(peer, other, key=lambda run: run["seconds"])
    assert "stopped" in peer or np.isclose(peer["value"], own["value"], rtol=1e-4, atol=0)
    times = [
        figure(seconds, "stopped" in peer)
        for seconds in (peer["seconds"], peer["seconds"] / own["seconds"])
    ]
    return [name, figure(own["seconds"]), *times]


def _noise(stages=12):
    distributions = [
        qmc.MultivariateNormalQMC(np.zeros(4), brazil.data().sigma[t % 12], seed=t)
        for t in range(stages)
    ]
    return [distribution.random(_OUTCOMES) for distribution in distributions]


def by_plain_loop(seconds):
    history = sddp_loop.lower_bounds(_noise(), seconds)
    return {"seconds": history[-1][0], "bound": history[-1][1], "iterations": len(history)}


def _to_bound(program, bound, **settings):
    """The time includes compiling the model."""
    result, seconds = _solved(program, gap=None, **settings)
    reached = next(line for line in result.history if (line.bound or -np.inf) >= bound)
    return {"seconds": reached.seconds + seconds - result.seconds}


def to_loops_bound(bound, samples):
    return _to_bound(brazil.continuous(12, _noise()), bound, max_samples=samples)


def _loop_row(seconds):
    peer = measure(by_plain_loop, seconds)
    samples = 100_000 + 3 * 11 * _OUTCOMES * peer["iterations"] // 2
    return _race_row("Brazil, 12", peer, measure(to_loops_bound, peer["bound"], samples))


def by_novomodelo(selection, seconds):
    from tests.benchmarks.peers import novomodelo

    history = novomodelo.lower_bounds(12, selection, ours.CORES, seconds)
    return {"seconds": history[-1][0], "bound": history[-1][1], "iterations": len(history)}


def to_novomodelos_bound(bound, samples):
    return _to_bound(brazil.historical(12), bound, max_samples=samples, workers=ours.CORES)


def _novomodelo_row(seconds):
    from tests.benchmarks.peers.novomodelo import SELECTIONS

    runs = [measure(by_novomodelo, selection, seconds) for selection in SELECTIONS]
    peer = max(runs, key=lambda run: run["bound"])
    solves = 11 * len(brazil.data().history) * ours.CORES * peer["iterations"]
    own = measure(to_novomodelos_bound, peer["bound"], 100_000 + 3 * solves)
    return _race_row("Brazil's history, 12", peer, own)


def _race_row(name, peer, own):
    figures = [
        f"{peer['iterations']:,}",
        f"{peer['bound']:,.0f}",
        figure(own["seconds"]),
        figure(peer["seconds"] / own["seconds"]),
    ]
    return [name, figure(peer["seconds"]), *figures]


def per_iteration(stages):
    """Return the mean time of the second to the eighth iteration, each of which has four paths."""
    graph = brazil.continuous(stages)._compile()
    with Run(Options(workers=1, progress=False), threads_pay=False) as run:
        context = MultistageContext(run, graph, None, *[IndicatorList().finished()] * 2)
        Training(context).run(32, math.inf, NEVER)
    times = [line.seconds for line in run.monitor.history]
    return {"seconds": (times[7] - times[0]) / 7}


def _stages_row(plan):
    turns = in_turns(
        plan, partial(measure, per_iteration, 12), partial(measure, per_iteration, 120)
    )
    short, long = (ours.middle(runs, "seconds") for runs in turns)
    return ["Brazil", figure(1000 * short), figure(1000 * long), figure(long / short)]

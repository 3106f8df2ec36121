"""Whether a time limit is kept, and whether more time ever gives a worse decision."""

import math
import multiprocessing
import runpy
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pyomo.environ as pyo

import pyscpb
from pyscpb.results import digits
from pyscpb.results.wording import UNCONFIRMED, UNSEARCHED
from pyscpb.solvers.compiled import machine_code
from tests.benchmarks.instances import WORKLOADS, Workload
from tests.benchmarks.measuring import measure
from tests.benchmarks.tables import figure
from tests.support import smps_folder, workloads_folder

_FILES = {
    **WORKLOADS,
    "wind bidding": Workload("wind_bidding", {}),
    "firm wind bidding": Workload("wind_bidding", {"reliability": 0.9}),
    **{
        f"{hours} hours{label}": Workload("capacity_expansion", {"hours": hours, "co2_cap": cap})
        for hours in (168, 672)
        for label, cap in (("", None), (" capped", 10))
    },
    "8760 hours listed capped": Workload(
        "capacity_expansion", {"hours": 8760, "random_gas": False, "co2_cap": 10}
    ),
    "battery": Workload("battery", {}),
    "battery week": Workload("battery", {"hours": 168}),
    "hydro cascade": Workload("hydro_cascade", {}),
    "shared plant": Workload("shared_plant", {}),
    "plant with setups": Workload("shared_plant", {"products": 2, "setups": True}),
}
NAMES = ("knapsacks", "saphir-50", *_FILES)
_QUICK_NAMES, _QUICK_LIMITS = ("knapsacks", "wind bidding"), (1, 2)
_SECONDS, _SHARE = 2.0, 0.1  # by which a call may pass its limit
_ROUNDING = 1e-6  # relative


def rows(plan):
    names, limits = (
        plan.among(plan.size(NAMES, _QUICK_NAMES)),
        plan.size(plan.limits, _QUICK_LIMITS),
    )
    limits, workers = sorted(limits), 1 if plan.pairs else None
    machine_code.runner()  # so that no call waits for the kernel to be compiled
    pool = ThreadPoolExecutor(2 if plan.pairs else 1)
    try:
        runs = {name: pool.submit(measure, calls, name, limits, workers) for name in names}
        for name in names:
            for place in range(len(limits)):
                yield "limits", partial(_row, name, runs[name], place)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def calls(name, limits, workers):
    """Compile the program once, and solve it for each limit in a process forked from this one."""
    program = _program(name)
    program._compile = cache(program._compile)
    program._compile()
    if isinstance(program, pyscpb.TwoStageProgram):
        program._definition.objective_parts = cache(program._definition.objective_parts)
        program._definition.objective_parts()
    risk = {"risk": _FILES[name].risk} if name in _FILES else {}
    solve = partial(program.solve, workers=workers, progress=False, **risk)
    return {"calls": [_in_a_process(solve, limit) for limit in limits]}


def _in_a_process(solve, limit):
    forking, cap = multiprocessing.get_context("fork"), 2 * limit + 20
    reader, writer = forking.Pipe(duplex=False)
    process = forking.Process(target=lambda: writer.send(_call(solve, limit)))
    process.start()
    writer.close()
    try:
        found = reader.recv() if reader.poll(cap) else {"status": "killed", "seconds": cap}
    except EOFError:
        found = {"status": "crashed", "seconds": None}
    process.kill()
    process.join()
    return {"limit": limit, **found}


def _call(solve, limit):
    began = time.perf_counter()
    try:
        result = solve(time_limit=limit)
    except pyscpb.Error as error:
        return {"status": type(error).__name__, "seconds": time.perf_counter() - began}
    seconds, objective = time.perf_counter() - began, result.objective
    sign = 1 if result.sense == "minimize" else -1
    faults = {
        "only a start": result.details.get(UNSEARCHED),
        "level unconfirmed": result.details.get(UNCONFIRMED),
        "infeasible scenarios": objective.infeasible,
    }
    return {
        "status": result.status,
        "seconds": seconds,
        "objective": digits.interval(objective.mean, objective.low, objective.high),
        "costs": sorted([sign * objective.low, sign * objective.high]),
        "remarks": [remark for remark, applies in faults.items() if applies],
    }


def _row(name, run, place):
    *earlier, call = run.result()["calls"][: place + 1]
    limit, seconds = call["limit"], call["seconds"]
    is_kept = seconds is not None and seconds <= limit + max(_SECONDS, _SHARE * limit)
    worse = [f"**worse than at {each['limit']:g} s**" for each in earlier if _is_worse(call, each)]
    return [
        f"{name}, {limit:g} s",
        "" if seconds is None else figure(seconds, at_least=call["status"] == "killed"),
        "yes" if is_kept else "**no**",
        f"`{call['status']}`",
        call.get("objective", ""),
        ", ".join([*call.get("remarks", []), *worse]),
    ]


def _is_worse(call, earlier):
    """Tell whether the call's interval is wholly worse than that of an earlier, usable decision."""
    if "costs" not in call or "costs" not in earlier or set(earlier["remarks"]) - {"only a start"}:
        return False
    least, most = call["costs"][0], earlier["costs"][1]
    return math.isfinite(least - most) and least - most > _ROUNDING * abs(most)


def _program(name):
    if name == "knapsacks":
        return _knapsacks()
    if name == "saphir-50":
        return pyscpb.read_smps(smps_folder() / "large" / name, maximize=True)
    workload = _FILES[name]
    built = runpy.run_path(workloads_folder() / f"{workload.file}.py")["build"](**workload.sizes)
    return built[1] if isinstance(built, tuple) else built


def _knapsacks(items=100, rows=5, scenarios=20):
    """Covering knapsacks in both stages, so that each scenario is a hard integer program."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    early, late = rng.integers(1, 100, (rows, items)), rng.integers(1, 100, (rows, items))
    m.goods = pyo.RangeSet(0, items - 1)
    m.price = pyo.Param(m.goods, mutable=True, initialize=50)
    m.now, m.later = pyo.Var(m.goods, within=pyo.Binary), pyo.Var(m.goods, within=pyo.Binary)
    m.cover = pyo.ConstraintList()
    for first, second in zip(early.tolist(), late.tolist(), strict=True):
        covered = sum(first[i] * m.now[i] + second[i] * m.later[i] for i in m.goods)
        m.cover.add(covered >= 0.75 * (sum(first) + sum(second)))
    costs = rng.integers(1, 100, items).tolist()
    m.cost = pyo.Objective(expr=sum(costs[i] * m.now[i] + m.price[i] * m.later[i] for i in m.goods))
    program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.now])
    program.random(m.price, pyscpb.Empirical(rng.integers(1, 100, (scenarios, items))))
    return program

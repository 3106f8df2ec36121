"""Integer second stages: SIPLIB's instances beside SCIP and the extensive form in plain HiGHS."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from tests.benchmarks import ours
from tests.benchmarks.instances import program
from tests.benchmarks.measuring import Clock, in_turns, measure
from tests.benchmarks.peers import extensive
from tests.benchmarks.tables import figure, percent
from tests.readers.smps.published import INTEGER_OPTIMA, integer_files, integer_program
from tests.support import smps_folder

_GAP, _LONGEST = 1e-3, 600
_PEERS = ("HiGHS", "SCIP's Benders", "SCIP")


def rows(plan):
    names = plan.among(plan.size(INTEGER_OPTIMA, ["sizes-3"]))
    for name in names:
        yield "integer", partial(_row, name, plan)
    if len(names) == len(INTEGER_OPTIMA):
        yield "integer", partial(_mean, plan)
    if plan.among(["fast starts"]) and not plan.quick:
        yield "fast starts", _fast_starts


def solve(name):
    model = integer_program(smps_folder(), name)
    ours.load_kernel()
    with Clock() as clock:
        result = model.solve(gap=_GAP)
    return {"seconds": clock.seconds, "value": result.objective.mean, "gap": result.gap}


def by_highs(name):
    problem = integer_program(smps_folder(), name)._compile()
    scenarios, first, second = problem.all_scenarios(), problem.first, problem.second
    with Clock() as clock:
        form = extensive.extensive_form(problem, scenarios.features, scenarios.weights)
        later = first.variables + second.variables * np.arange(len(scenarios))[:, None]
        integers = np.append(first.integers, later + second.integers)
        highs = extensive.loaded(form, {"mip_rel_gap": _GAP}, integers)
        highs.run()
    return {"seconds": clock.seconds, "value": highs.getObjectiveValue()}


def by_scip(name, benders):
    """SCIP cannot read scenarios that inherit from each other, and then gets them written out."""
    import pyscipopt

    def read(files):
        Path("instance.smps").write_text("".join(f"{file.name}\n" for file in files))
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"reading/storeader/usebenders": benders, "limits/gap": _GAP})
        model.readProblem("instance.smps")
        return model

    try:
        model = read([Path(shutil.copy(file, ".")) for file in integer_files(smps_folder(), name)])
    except OSError:
        integer_program(smps_folder(), name).write_smps(".")
        model = read([Path(f"problem.{end}") for end in ("cor", "tim", "sto")])
    with Clock() as clock:
        model.optimize()
    return {"seconds": clock.seconds, "value": model.getObjVal()}


@cache
def _measured(name, plan):
    """The peers use one core each, so two run at a time. None goes on past the best one's time."""
    [runs] = in_turns(plan, partial(measure, solve, name))
    calls = dict(
        zip(_PEERS, [(by_highs, name), (by_scip, name, True), (by_scip, name, False)], strict=True)
    )
    finished = []

    def timed(peer):
        try:
            run = measure(*calls[peer], cap=lambda: min(plan.cap, _LONGEST, *finished))
        except RuntimeError:
            return {"failed": True}
        if not run.get("stopped"):
            if abs(run["value"] / INTEGER_OPTIMA[name] - 1) > 2 * _GAP:
                return {"failed": True}
            finished.append(run["seconds"])
        return run

    with ThreadPoolExecutor(ours.CORES) as pool:
        peers = list(pool.map(timed, _PEERS))
    best = min(
        (run for run in peers if "failed" not in run),
        key=lambda run: ("stopped" in run and bool(finished), run["seconds"]),
    )
    return runs, peers, best["seconds"] / ours.middle(runs, "seconds"), not finished


def _row(name, plan):
    runs, peers, ratio, at_least = _measured(name, plan)
    above = (runs[0]["value"] - INTEGER_OPTIMA[name]) / abs(INTEGER_OPTIMA[name])
    times = [
        "failed" if "failed" in run else figure(run["seconds"], "stopped" in run) for run in peers
    ]
    own = figure(ours.middle(runs, "seconds")), percent(above), percent(runs[0]["gap"])
    return [name, *own, *times, figure(ratio, at_least)]


def _mean(plan):
    ratios, bounds = zip(*(_measured(name, plan)[2:] for name in INTEGER_OPTIMA), strict=True)
    return ["geometric mean", *[""] * 6, figure(geometric_mean(ratios), any(bounds))]


def commit_with_fast_starts():
    """The plan without fast starts keeps its own commitment of the three small units."""
    fast, slow = program("fast starts"), program("10 units")
    with Clock() as clock:
        result = fast.solve(gap=0.05, time_limit=300)
    costs = fast.evaluate(result, 1024, seed=1), slow.evaluate(slow.solve(), 16_384, seed=1)
    shown = [str(cost).split(" (")[0] for cost in costs]
    return {"cells": [figure(clock.seconds), f"`{result.status}`", percent(result.gap), *shown]}


def _fast_starts():
    return ["10 units", *measure(commit_with_fast_starts)["cells"]]

"""Runs of pyscpb. A seed fixes the numbers, so sections of one command share their runs."""

import json
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import pyscpb
from tests.benchmarks.instances import INSTANCES, program
from tests.benchmarks.measuring import Clock, measure

CORES = 2
QUICK_SAMPLES = 200
_ASSESSING = ("objective", "certificate")
_RUNS = {}


def solve(name, method="auto", **settings):
    """`method` is a name, or the settings of `Auto`."""
    model = program(name)
    with Clock() as clock:
        result = model.solve(
            method if isinstance(method, str) else pyscpb.Auto(**method), **settings
        )
    # The history's clock starts after compiling, which the decision must pay for too.
    searching = [line.seconds for line in result.history if line.phase not in _ASSESSING]
    return {
        "seconds": clock.seconds,
        "to_decision": clock.seconds - result.seconds + searching[-1],
        "decision": list(result.decision.values()),
        "status": result.status,
        "gap": result.gap,
        "samples": result.samples,
        "objective": str(result.objective).split(" (")[0],
    }


def certifying(name, plan):
    """The defaults, but for the target."""
    return plan.size({"gap": INSTANCES[name].gap}, {"gap": None, "max_samples": QUICK_SAMPLES})


def timed(name, plan, seeds=3):
    """Default runs, one at a time."""
    settings = certifying(name, plan)
    return [_run(name, seed, settings, None) for seed in range(plan.size(seeds, 1))]


def untimed(jobs):
    """A run for each `(name, seed, settings)`, one on each core."""

    def run(job):
        return _RUNS.get(_key(*job, None)) or _run(*job, 1)

    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(run, jobs))


def middle(runs, key):
    return median(run[key] for run in runs)


def middle_run(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def reached(runs):
    return f"{sum(run['status'] in ('gap_reached', 'optimal') for run in runs)} of {len(runs)}"


def _key(*run):
    return json.dumps(run, sort_keys=True)


def _run(name, seed, settings, workers):
    if (key := _key(name, seed, settings, workers)) not in _RUNS:
        run = measure(solve, name, seed=seed, workers=workers, **settings)
        if "stopped" in run:
            raise RuntimeError(f"{key} did not end")
        _RUNS[key] = run
    return _RUNS[key]

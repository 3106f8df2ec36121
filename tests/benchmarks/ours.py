"""Runs of pyscpb. A seed fixes the numbers, so the untimed sections reuse earlier runs."""

import json
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import pyscpb
from pyscpb.core.deadline import NEVER
from pyscpb.solvers.compiled import machine_code
from tests.benchmarks.instances import program, target_of
from tests.benchmarks.measuring import Clock, measure

CORES = 2
QUICK_SAMPLES = 200
_ASSESSING = ("objective", "certificate")
_ON_THE_KERNEL = (
    "storm",
    "20term",
    "ssn",
    "capacity",
    "facility_location",
    "server_location",
    "Brazil",
)
_RUNS = {}


def load_kernel():
    """Each process does this once, so it is timed apart."""
    machine_code.runner()
    machine_code.interior_runner(NEVER)


def kernel_loading():
    with Clock() as clock:
        load_kernel()
    return {"seconds": clock.seconds}


def evaluate(name, decision, samples, workers):
    model = program(name)
    if name in _ON_THE_KERNEL:
        load_kernel()
    with Clock() as clock:
        estimate = model.evaluate(decision, samples, workers=workers)
    return {"rate": estimate.samples / clock.seconds, "seconds": clock.seconds}


def evaluated_samples(name, plan):
    """lands and gbd get fewer scenarios than they have, or all would be listed."""
    return plan.size(2**19 if name in ("lands", "gbd") else 4096, 64)


def solve(name, method="auto", **settings):
    """`method` is a name, or the settings of `Auto`."""
    model = program(name)
    if name in _ON_THE_KERNEL:
        load_kernel()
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


def certifying(name, plan, gap=None):
    """The defaults, but for the target."""
    return plan.size({"gap": gap or target_of(name)}, {"gap": None, "max_samples": QUICK_SAMPLES})


def timed(name, plan, seeds=3, gap=None):
    """Default runs, one at a time. They are made anew, since the machine changes its pace."""
    settings = certifying(name, plan, gap)
    return [run(name, seed, settings) for seed in range(plan.size(seeds, 1))]


def untimed(jobs):
    """A run for each `(name, seed, settings)`, one on each core."""

    def on_one_core(job):
        return _RUNS.get(_key(*job)) or run(*job, 1)

    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(on_one_core, jobs))


def middle(runs, key):
    return median(run[key] for run in runs)


def middle_run(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def reached(runs):
    return f"{sum(run['status'] in ('gap_reached', 'optimal') for run in runs)} of {len(runs)}"


def _key(*run):
    return json.dumps(run, sort_keys=True)


def run(name, seed, settings, workers=None):
    found, key = (
        measure(solve, name, seed=seed, workers=workers, **settings),
        _key(name, seed, settings),
    )
    if "stopped" in found:
        raise RuntimeError(f"{key} did not end")
    _RUNS[key] = found
    return found

"""The true cost of decisions, on randomised Sobol batches that are the same for all."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import pyscpb
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.scaling import scaled
from tests.benchmarks import known
from tests.benchmarks.instances import INSTANCES, problem, program
from tests.benchmarks.measuring import measure
from tests.benchmarks.ours import CORES, QUICK_SAMPLES

_BATCHES = 16
_JUDGING, _REFERENCE = 1001, 1002  # seeds that no run uses
_REFERENCE_SCENARIOS = {"lands": 65_536, "gbd": 65_536, "storm": 1024, "20term": 1024, "ssn": 4096}
_REFERENCE_SECONDS = 240
_REFERENCE_BATCH = 16  # times the usual one, for the reference's own cost


def costs(name, decision, plan):
    """The mean cost in each batch."""
    return _costs(name, tuple(decision), plan.size(INSTANCES[name].batch, 8))


@cache
def _costs(name, decision, size):
    judged = scaled(problem(name)).problem
    point = np.array(decision) / judged.units

    def mean(batch):
        scenarios = judged.scenarios((_JUDGING, size, batch), size)
        return SecondStage(judged).solve_many(point, scenarios).values.mean()

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(CORES) as pool:
        means = np.array(list(pool.map(mean, range(_BATCHES))))
    if not np.isfinite(means).all():
        raise RuntimeError(f"A decision for {name} is infeasible in some scenario")
    return judged.objective_unit * (Functions(judged.first).cost(point)[0] + means)


def interval(batches):
    """The mean, and the half-width of its 95% interval."""
    return float(np.mean(batches)), float(stats.t.ppf(0.975, len(batches) - 1) * stats.sem(batches))


def excess(name, decision, others, plan):
    """The cost above the mean of other decisions, as a share of the optimum, and its margin."""
    base = np.mean([costs(name, other, plan) for other in others], axis=0)
    return interval((costs(name, decision, plan) - base) / INSTANCES[name].optimum)


@cache
def reference(name, plan):
    """The best known `decision`, with its `cost` and that cost's `margin`."""

    def find():
        scenarios = plan.size(_REFERENCE_SCENARIOS[name], 4)
        decision = measure(large_sample_optimum, name, scenarios)["decision"]
        size = plan.size(_REFERENCE_BATCH * INSTANCES[name].batch, 16)
        cost, margin = interval(_costs(name, tuple(decision), size))
        return {"cost": cost, "margin": margin, "decision": decision}

    return known.remembered("reference", name, find, plan)


def above_reference(name, decision, plan):
    return excess(name, decision, [reference(name, plan)["decision"]], plan)


def large_sample_optimum(name, scenarios):
    model, settings = program(name), {"gap": None, "seed": _REFERENCE}
    start = model.solve(max_samples=max(4 * scenarios, QUICK_SAMPLES), **settings)
    result = model.solve(
        pyscpb.SAA(scenarios), start=start, time_limit=_REFERENCE_SECONDS, **settings
    )
    return {"decision": list(result.decision.values())}

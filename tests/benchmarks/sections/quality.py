"""How good the decisions are, and whether the certificate sees a bad one. Nothing is timed."""

from functools import partial
from statistics import median

import numpy as np

from tests.benchmarks import judging, ours
from tests.benchmarks.instances import INSTANCES, MODELS, SMPS, problem, program, target_of
from tests.benchmarks.measuring import measure
from tests.benchmarks.peers import extensive
from tests.benchmarks.tables import percent

_SEEDS, _BUDGET = 5, 20_000
_MEAN_SAMPLES = 2**16  # Sobol points, whose mean is exact to about 1e-5


def rows(plan):
    for name in plan.among(SMPS):
        yield "reference", partial(_reference, name, plan)
    for name in plan.among(("gbd", "20term")):
        yield "mean-value solutions", partial(_mean_value, name, plan)
    for name in plan.among(MODELS):
        yield "models", partial(_model, name, plan)
    for name in plan.among(SMPS):
        yield "defaults", partial(_seeds, name, ours.certifying(name, plan), plan)
    budget = {"gap": None, "max_samples": plan.size(_BUDGET, ours.QUICK_SAMPLES)}
    for name in plan.among(SMPS):
        yield "budget", partial(_seeds, name, budget, plan)


def _reference(name, plan):
    found, published = judging.reference(name, plan), INSTANCES[name].optimum
    above = percent(found["cost"] / published - 1, found["margin"] / published)
    return [name, f"{published:,}", f"{found['cost']:,.3f} ± {found['margin']:,.3f}", above]


def _seeds(name, settings, plan):
    runs = ours.untimed([(name, seed, settings) for seed in range(plan.size(_SEEDS, 1))])
    above = sorted(judging.above_reference(name, run["decision"], plan) for run in runs)
    middle, worst = above[len(above) // 2], above[-1]
    base, published = judging.reference(name, plan)["cost"], INSTANCES[name].optimum
    costs = [f"{base + excess * published:,.3f}" for excess, _ in (middle, worst)]
    cells = [name, f"{median(run['samples'] for run in runs):,}", percent(*middle), percent(*worst)]
    return cells + costs + ([ours.reached(runs)] if "max_samples" not in settings else [])


def _model(name, plan):
    gap = target_of(name)
    (run,) = ours.untimed([(name, 0, plan.size({"gap": gap}, {"gap": gap, "time_limit": 1}))])
    bound = "none" if run["gap"] is None else percent(run["gap"])
    return [name, f"{100 * gap:g}%", f"`{run['status']}`", bound, run["objective"]]


def _mean_value(name, plan):
    model = problem(name)
    mean = extensive.sample(model, _MEAN_SAMPLES).mean(axis=0, keepdims=True)
    decision = extensive.solve(model, mean)[1].tolist()
    excess, margin = judging.above_reference(name, decision, plan)
    bound = measure(certify, name, decision, plan.size(None, 2))["bound"] / INSTANCES[name].optimum
    return [name, percent(excess, margin), percent(bound), f"{bound / excess:.2f}"]


def certify(name, decision, seconds):
    result = program(name).certify(problem(name).named(np.array(decision)), time_limit=seconds)
    return {"bound": np.inf if result.absolute_gap is None else result.absolute_gap}

"""The parts of the default method, alone and together, at equal samples. Nothing is timed."""

from functools import partial
from statistics import median_low

from tests.benchmarks import judging, ours
from tests.benchmarks.instances import SMPS
from tests.benchmarks.tables import percent

_METHODS = ("scpb1", {"finish": False}, {"scpb": False}, "auto")
_SEEDS, _BUDGET = 3, 6000


def rows(plan):
    for name in plan.among(SMPS):
        yield "ablation", partial(_row, name, plan)


def _row(name, plan):
    seeds, budget = plan.size(_SEEDS, 1), plan.size(_BUDGET, 3 * ours.QUICK_SAMPLES)
    settings = [{"method": method, "gap": None, "max_samples": budget} for method in _METHODS]
    runs = ours.untimed([(name, seed, each) for each in settings for seed in range(seeds)])
    above = [judging.above_reference(name, run["decision"], plan) for run in runs]
    medians = (median_low(above[first : first + seeds]) for first in range(0, len(runs), seeds))
    return [name, f"{budget:,}", *(percent(*each) for each in medians)]

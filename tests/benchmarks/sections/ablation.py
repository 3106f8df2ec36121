"""The parts of the default method, alone and together, at equal samples. Nothing is timed."""

from functools import partial
from statistics import median_low
from unittest import mock

from pyscpb.twostage.methods import auto
from tests.benchmarks import judging, ours
from tests.benchmarks.instances import SMPS, program
from tests.benchmarks.measuring import measure
from tests.benchmarks.tables import percent

_METHODS = ("scpb1", {"finish": False}, {"scpb": False}, "auto")
_SEEDS, _BUDGET = 3, 6000
_COMPARED = 4096  # scenarios


def rows(plan):
    for name in plan.among(SMPS):
        yield "ablation", partial(_row, name, plan)
    for name in plan.among((*SMPS, "paper_a", "paper_b")):
        yield "share of SCPB", partial(_share, name, plan)


def _row(name, plan):
    seeds, budget = plan.size(_SEEDS, 1), plan.size(_BUDGET, 3 * ours.QUICK_SAMPLES)
    settings = [{"method": method, "gap": None, "max_samples": budget} for method in _METHODS]
    runs = ours.untimed([(name, seed, each) for each in settings for seed in range(seeds)])
    above = [judging.above_reference(name, run["decision"], plan) for run in runs]
    medians = (median_low(above[first : first + seeds]) for first in range(0, len(runs), seeds))
    return [name, f"{budget:,}", *(percent(*each) for each in medians)]


def _share(name, plan):
    found = measure(scpb_within_auto, name, plan.size(_COMPARED, 64), **ours.certifying(name, plan))
    return [name, f"{found['samples']:,}", f"{found['all samples']:,}", f"{found['share']:.0%}"]


def scpb_within_auto(name, compared, **settings):
    """Return how much of the way from the start's cost to the result's SCPB has gone."""
    model, seen, scpb = program(name), {}, auto.tuned_scpb

    def watched(context, start, *arguments):
        end, named = scpb(context, start, *arguments), context.problem.named
        seen.update(start=named(start), end=named(end), samples=context.incumbent.samples)
        return end

    with mock.patch.object(auto, "tuned_scpb", watched):
        result = model.solve(**settings)
    gained, whole = (model.compare(seen["start"], x, compared).mean for x in (seen["end"], result))
    return {"samples": seen["samples"], "all samples": result.samples, "share": gained / whole}

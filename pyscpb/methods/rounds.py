"""One round of the finish: the optimum of a fresh sample, made safe for other scenarios."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyscpb.arrays import Array
from pyscpb.errors import UnboundedError
from pyscpb.execution.run import Run
from pyscpb.execution.sizes import affordable
from pyscpb.feasibility.region import Region
from pyscpb.recourse.second_stage import SecondStage, moving_names
from pyscpb.sampled.fit import Fit, Goal
from pyscpb.sampled.sample import Pass, Sample
from pyscpb.sampled.solving import fit_sample
from pyscpb.seeds import Purpose, Seed
from pyscpb.statistics.certificate import MOST_CORNERS
from pyscpb.statistics.intervals import Summary
from pyscpb.stored import storable

_FEW_CORNERS = 8  # tried while nothing has been infeasible
_SCREENED = 4096  # scenarios; a decision that survives them fails in about one of as many


@storable
@dataclass(frozen=True)
class Round:
    """`gain` is how much better than the start a point can be on this sample, where known."""

    fit: Fit
    gain: float
    objective: Summary


def solve_round(
    run: Run,
    start: Array,
    size: int,
    number: int,
    tolerance: Callable[[Summary], float],
    radius: float = 0.0,
    budget: float = math.inf,
) -> Round:
    """`tolerance` tells from a rough objective how exactly the sample is to be solved."""

    def compute() -> Round:
        problem, before, screened = run.problem, run.samples, 0
        features = problem.scenarios(run.seed(Purpose.SAMPLE, number), size)
        sample = Sample(problem, features, run.deadline, workers=run.workers)
        region, first = Region(problem, run.cuts, run.deadline), sample.at(start)

        def observe(best: Pass) -> None:
            run.samples, run.best = before + sample.spent + screened, best.point
            run.report("finish", best.value)

        point, objective = start, _rough(first.totals)
        while True:
            goal = Goal(tolerance(objective), budget=budget - screened)
            fit = fit_sample(sample, region, point, goal, radius, observe)
            if not math.isfinite(fit.value):
                break
            rough, objective = (
                objective,
                _rough(
                    fit.totals if len(fit.totals) else first.totals + fit.value - first.value,
                    fit.value,
                ),
            )
            room = budget - sample.spent - screened
            point, spent = secure(run, region, fit.point, (number,), room - 2 * size)
            screened += spent
            # A poor start overstates the objective, and with it the tolerance.
            settled = not len(fit.totals) or tolerance(objective) >= tolerance(rough) / 2
            if point is fit.point and settled:
                break
            if room - spent < 2 * size:
                fit = Fit(point, fit.value, fit.bound, region.cuts)
                break
        run.samples = before + sample.spent + screened
        if not len(fit.totals):
            run.report("finish", fit.value)
        kept = Fit(fit.point, fit.value, fit.bound, region.cuts, fit.radius)
        return Round(kept, first.value - fit.value, objective)

    options = run.options
    inputs = [start, size, number, run.cuts, radius, budget, options.gap, options.absolute_gap]
    outcome = run.step("round", inputs, compute)
    run.cuts = outcome.fit.cuts
    return outcome


def secure(
    run: Run, region: Region, point: Array, counters: Seed, budget: float
) -> tuple[Array, int]:
    """The point itself, or the nearest one that survives the scenarios that it did not.

    The corners of the support are always tried. Once something has been infeasible, a fresh sample
    is too, and that is counted.
    """
    problem, spent = run.problem, 0
    seed = run.seed(Purpose.SCREEN, *counters)
    scenario = problem.scenarios(seed, 1)[0]
    while True:
        most = MOST_CORNERS if len(region.cuts) else _FEW_CORNERS
        broken, complete = region.separator.probe(point, scenario, most)
        size = int(min(affordable(problem, 1.0, 256), _SCREENED, (budget - spent) // 2))
        if len(region.cuts) and not (complete or len(broken)) and size > 0:
            features = problem.scenarios(seed, size)
            values = SecondStage(problem, run.deadline).solve_many(point, features).values
            broken, spent = features[values == math.inf], spent + size
        if not len(broken):
            return point, spent
        region.exclude(point, broken)
        point = region.nearest_decision(point)


def unbounded(run: Run, direction: Array) -> UnboundedError:
    names = moving_names(run.problem.first_labels.variables, direction)
    return UnboundedError(
        f"The objective is unbounded: it improves without limit along {names or 'the decision'}. "
        "Add a bound or a constraint, or check the signs of the costs."
    )


def _rough(totals: Array, mean: float | None = None) -> Summary:
    """As if the scenarios were independent. It only steers the effort."""
    finite = totals[np.isfinite(totals)]
    if not len(finite):
        return Summary(mean or 0.0, 0.0, 0.0, 0.0, 0, 1.0)
    mean, spread = float(finite.mean()) if mean is None else mean, float(finite.std())
    reach = float(np.abs(finite - finite.mean()).max())
    margin = 0.0 if abs(mean) > 0.1 * spread else abs(mean)
    return Summary(mean, margin, spread, reach, len(finite), 0.0)

"""One round of the finish: the optimum of a fresh sample, made safe for other scenarios."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.records import storable
from pyscpb.common.seeds import Purpose
from pyscpb.errors import UnboundedError
from pyscpb.execution.context import Run
from pyscpb.methods.screening import secure
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import moving_names
from pyscpb.saa.sample_average import Evaluation, SampleAverage
from pyscpb.saa.select import solve_saa
from pyscpb.saa.solution import SAASolution, StoppingRule
from pyscpb.statistics.intervals import Summary

_NEAR_ZERO = 0.1  # standard deviations; a rough mean within them may well be 0


@storable
@dataclass(frozen=True)
class Round:
    """`gain` is how much better than the start the fit is on this sample."""

    fit: SAASolution
    gain: float
    objective: Summary


def solve_round(
    run: Run,
    start: Array,
    size: int,
    number: int,
    goal_for: Callable[[Summary], StoppingRule],
    radius: float = 0.0,
    budget: float = math.inf,
) -> Round:
    """`goal_for` tells from a rough objective how exactly the sample is to be solved."""

    def compute() -> Round:
        problem, before, screened = run.problem, run.samples, 0
        lines = len(run.monitor.history)
        features = problem.scenarios(run.seed(Purpose.SAMPLE, number), size)
        sample = SampleAverage(problem, features, run.deadline, workers=run.workers)
        feasible_set, first = FeasibleSet(problem, run.cuts, run.deadline), sample.at(start)

        def observe(best: Evaluation) -> None:
            run.samples, run.best = before + sample.spent + screened, best.point
            run.report("finish", best.value)

        point, objective = start, _rough(first.totals, first.value)
        while True:
            goal = replace(goal_for(objective), budget=budget - screened)
            fit = solve_saa(sample, feasible_set, point, goal, radius, observe)
            if not math.isfinite(fit.value):
                break
            objective = _rough(fit.totals if len(fit.totals) else first.totals, fit.value)
            room = budget - sample.spent - screened - 2 * size  # beyond another fit
            point, spent = secure(run, feasible_set, fit.point, (number,), room)
            screened += spent
            # A poor start overstates the objective, and with it the tolerance.
            exact = fit.value - fit.bound <= 2 * goal_for(objective).slack(fit.value)
            loose = not exact and goal_for(objective).tolerance < goal.tolerance / 2
            if room < spent or (point is fit.point and not loose):
                fit = replace(fit, point=point)
                break
        run.samples = before + sample.spent + screened
        if len(run.monitor.history) == lines:  # an extensive form has no passes to report
            run.report("finish", fit.value)
        kept = SAASolution(fit.point, fit.value, fit.bound, feasible_set.cuts, fit.radius)
        return Round(kept, first.value - fit.value, objective)

    options = run.options
    inputs = [start, size, number, run.cuts, radius, budget, options.gap, options.absolute_gap]
    outcome = run.step("round", inputs, compute)
    run.cuts = outcome.fit.cuts
    return outcome


def unbounded(run: Run, direction: Array) -> UnboundedError:
    names = moving_names(run.problem.first_labels.variables, direction)
    return UnboundedError(
        f"The objective is unbounded: it improves without limit along {names or 'the decision'}. "
        "Add a bound or a constraint, or check the signs of the costs."
    )


def _rough(totals: Array, mean: float) -> Summary:
    """It only steers the effort."""
    finite = totals[np.isfinite(totals)]
    if not len(finite):
        return Summary(mean if math.isfinite(mean) else 0.0, 0.0, 0.0, 0.0, 0, 1.0)
    mean, spread = mean if math.isfinite(mean) else float(finite.mean()), float(finite.std())
    margin = 0.0 if abs(mean) > _NEAR_ZERO * spread else abs(mean)
    reach = float(np.abs(finite - finite.mean()).max())
    return Summary(mean, margin, spread, reach, len(finite), 0.0)

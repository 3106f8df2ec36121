"""One round of a search: the SAA solution of a fresh sample, screened for feasibility."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.records import storable
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.feasibility.separation import MOST_CORNERS
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.statistics.intervals import Summary, central_spread
from pyscpb.twostage.context import Context
from pyscpb.twostage.saa.routes import solve_saa
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule
from pyscpb.uncertainty.sampler import ScenarioSet

_FEW_CORNERS = 8  # tried while nothing has been infeasible
_SCREENED = 4096  # scenarios; a decision that survives them fails in about one of as many
_NEAR_ZERO = 0.1  # standard deviations; a rough mean within them may well be 0


def screen(
    context: Context, feasible_set: FeasibleSet, point: Array, number: int = 0, budget: float = 0
) -> tuple[Array, int]:
    """Screen a point for feasibility, and repair it if it fails. Also return the samples spent.

    The corners of the support are always tried. Once something has been infeasible, the run's
    screening sample with this number is too, as far as the budget goes.
    """
    problem, spent = relaxation_of(context.problem), 0
    seed = context.seed(Purpose.SCREEN, number)
    scenario = problem.scenarios(seed, 1)[0]
    most_scenarios = min(scenarios_in(problem, problem.tuning.screening_seconds, 256), _SCREENED)

    def infeasible_at(trial: Array) -> Array:
        nonlocal spent
        in_question = len(feasible_set.cuts) > 0
        corners = MOST_CORNERS if in_question else _FEW_CORNERS
        broken, complete = feasible_set.separator.probe(trial, scenario, corners)
        size = int(min(most_scenarios, (budget - spent) // 2))
        if complete or len(broken) or not in_question or size <= 0:
            return broken
        spent += size
        features = problem.scenarios(seed, size)
        values = SecondStage(problem, context.search_deadline).solve_many(trial, features).values
        return features[values == math.inf]

    point = feasible_set.repair(point, infeasible_at, integral=True)
    return point, spent


@storable
@dataclass(frozen=True)
class Round:
    """The `solution` of one sample, with a rough summary of its `objective`.

    `gain` is how much better than the start the solution is, on that sample.
    """

    solution: SAASolution
    gain: float
    objective: Summary


def solve_round(
    context: Context,
    start: Array,
    size: int,
    number: int,
    tolerance_for: Callable[[Summary], float],
    radius: float = 0.0,
    budget: float = math.inf,
) -> Round:
    """Solve the run's sample with this number, within a budget of second-stage solves.

    `tolerance_for` tells from a rough objective how exactly the sample is to be solved. The sample
    is solved again if screening moves the solution, or if the tolerance turns out too loose.
    """
    problem, incumbent, deadline = context.problem, context.incumbent, context.search_deadline

    def compute() -> Round:
        lines, end = len(context.monitor.history), incumbent.samples + budget
        scenarios = problem.sample(context.seed(Purpose.SAMPLE, number), size, context.proposal)
        sample = SampleAverage(
            problem, scenarios, deadline, context.workers, on_spend=incumbent.spend
        )
        feasible_set = FeasibleSet(problem, incumbent.cuts, deadline)
        # SCPB's point is not integral, so the incumbent is another one, which may yet be better.
        held = None if problem.first.is_integral(start) else sample.at(incumbent.point)

        def observe(point: Array, value: float) -> None:
            if held is None or value <= held.value:
                incumbent.move_to(point)
            context.report("finish", value)

        at_start = sample.at(start)
        point, objective = start, _rough_summary(scenarios, at_start.totals, at_start.value)
        while True:
            rule = StoppingRule(
                tolerance_for(objective),
                budget=sample.spent + end - incumbent.samples,
                wants_duals=True,
            )
            found = solve_saa(sample, feasible_set, point, rule, radius, observe)
            if held is not None and held.value < found.value and feasible_set.contains(held.point):
                found = replace(found, point=held.point, value=held.value, totals=held.totals)
            point = found.point
            if not math.isfinite(found.value):
                break
            totals = found.totals if len(found.totals) else at_start.totals
            objective = _rough_summary(scenarios, totals, found.value)
            spare = end - incumbent.samples - 2 * size  # beyond another solve of the sample
            point, screened = screen(context, feasible_set, found.point, number, spare)
            incumbent.spend(screened)
            # Branching again would take as long as the next round.
            loose = not len(problem.integer_columns) and _too_loose(
                found, rule, tolerance_for(objective)
            )
            settled = point is found.point and not loose
            if settled or screened > spare:
                break
        if len(context.monitor.history) == lines:  # an extensive form has no iterations to report
            context.report("finish", found.value)
        solution = replace(found, point=point, cuts=feasible_set.cuts, totals=np.zeros(0))
        return Round(solution, at_start.value - found.value, objective)

    gaps = [context.options.gap, context.options.absolute_gap]
    inputs = [start, size, number, incumbent.cuts, radius, budget, gaps, context.proposal]
    outcome = context.step("round", inputs, compute)
    incumbent.add_cuts(outcome.solution.cuts)
    incumbent.note_duals(outcome.solution.point, outcome.solution.duals, outcome.solution.slope)
    return outcome


def _too_loose(found: SAASolution, used: StoppingRule, tolerance: float) -> bool:
    """A poor start overstates the objective, and with it the tolerance that was used."""
    missed = found.value - found.bound > 2 * StoppingRule(tolerance).slack(found.value)
    return missed and tolerance < used.tolerance / 2


def _rough_summary(scenarios: ScenarioSet, totals: Array, mean: float) -> Summary:
    """Summarise a sample that shaped the decision. That sizes tolerances, and certifies nothing."""
    finite = np.isfinite(totals)
    if not finite.any():
        return Summary(mean if math.isfinite(mean) else 0.0, 0.0, 0.0, 0.0, 0, 1.0)
    totals, ratios = totals[finite], scenarios.ratios[finite]
    average = float(np.average(totals, weights=ratios))
    deviations = ratios * np.abs(totals - average)
    mean, spread = mean if math.isfinite(mean) else average, math.sqrt((deviations**2).mean())
    margin = 0.0 if abs(mean) > _NEAR_ZERO * spread else abs(mean)
    central = central_spread(totals, ratios)
    return Summary(mean, margin, spread, deviations.max(), len(totals), 0.0, central_spread=central)

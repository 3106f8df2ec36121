"""The answer and the `Result` of a two-stage search, in the user's own units and sense."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import InfeasibleError, LimitError, denoised, listed
from pyscpb.recourse.feasibility.diagnosis import conflict, repaired_decision
from pyscpb.recourse.feasibility.separation import MOST_CORNERS, Separator
from pyscpb.recourse.feasibility.uncovered_tail import TailSearch, UncoveredTail
from pyscpb.recourse.ranges import Ranges
from pyscpb.reformulation.risk.measure import form_of
from pyscpb.results import digits
from pyscpb.results.noise import denoised_estimate
from pyscpb.results.record import Estimate, RiskFigures, Status
from pyscpb.results.result import Result
from pyscpb.results.samples import SAMPLE
from pyscpb.results.wording import MEAN, UNCOVERED, UNSEARCHED
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision
from pyscpb.runtime.run import Answer, Search
from pyscpb.statistics.intervals import UNKNOWN, chance_bound
from pyscpb.statistics.missed_events import missed_events
from pyscpb.twostage.certificate.importance import search_is_unfinished
from pyscpb.twostage.certificate.objective import Assessment
from pyscpb.twostage.context import Context
from pyscpb.twostage.shadow_prices import named_duals
from pyscpb.uncertainty.folds import sample_sizes


def report_uncovered_tail(context: Context, infeasible: Array) -> bool:
    """Note a tail of a distribution that no decision covers, and tell whether that voids the gap.

    It does if the run has met that tail: its draws hold the incumbent back, or are among the
    `infeasible` features. A tail that is too thin for that gets a note. If there is no time to
    tell, the gap is void too.
    """
    if context.base.sampler.scenario_count is not None:
        return False
    incumbent, monitor = context.incumbent, context.monitor
    search = TailSearch(context.base, context.decision(incumbent.point), context.run.overtime)
    try:
        met = search.met_by(incumbent.cuts, infeasible)
    except Expired:
        return True
    if met is not None and met.certain:
        monitor.details[UNCOVERED] = (
            f"No decision covers every scenario: {_fault(met)}. {_remedy(met)}"
        )
        monitor.notes.append(monitor.details[UNCOVERED])
        return True
    if met is not None:
        monitor.notes.append(
            f"If {met.value} has no {met.side} limit, no decision covers every scenario: "
            f"{_fault(met)}. The decision then only follows the furthest draw. {_remedy(met)}"
        )
        return False
    with suppress(Expired):
        context.run.overtime.check()
        if (thin := search.anywhere()) is not None:
            monitor.notes.append(
                f"Whatever the decision, {_fault(thin)}. This decision met no such scenario, and "
                "the figures leave them out. A truncated distribution has none."
            )
    return False


def _fault(tail: UncoveredTail) -> str:
    return f"{tail.rows} cannot hold far in the {tail.side} tail of {tail.value}"


def _remedy(tail: UncoveredTail) -> str:
    return (
        f"Add a shortage variable with a penalty, or truncate the distribution of {tail.value}, "
        "for example with scipy.stats.truncnorm. If the row is a service level, pass it to "
        "chance_constraint(), expectation_constraint() or cvar_constraint()."
    )


# Adds to a result, by this deadline, what only the caller knows how to compute.
Finish = Callable[[Result, Deadline], Result]


def as_it_is(result: Result, deadline: Deadline) -> Result:
    """The `Finish` that adds nothing."""
    return result


class TwoStageSearch(Search):
    """What the searches of a two-stage program share, with or without service levels.

    Attributes:
        context: It is replaced once there is a start near which the second stages can begin.
        found: The assessment of the decision that `answer` has returned.
    """

    def __init__(self, context: Context, method: str, settings: dict[str, Any]) -> None:
        self.context, self._method, self._settings = context, method, settings
        self.found: Assessment | None = None

    def decision(self) -> dict[str, float] | None:
        incumbent = self.context.incumbent
        return self.context.problem.named(incumbent.point) if incumbent.exists else None

    def advice(self) -> str:
        return f"Look for an objective with no lower limit. {Ranges(self.context.base).cause()}"

    def make_feasible(self) -> bool:
        """See that there is an incumbent which satisfies the first stage. Tell if it had to move.

        A run that had no time even for a start takes the decision that is nearest to 0.
        """
        context, incumbent = self.context, self.context.incumbent
        try:
            if not incumbent.exists:
                origin = np.zeros(context.problem.first.variables)
                nearest = context.feasible_set(context.last_resort).nearest_decision(origin)
                incumbent.move_to(nearest, searched=False)
            point, cuts = incumbent.point, incumbent.cuts
            repaired = repaired_decision(context.problem, point, cuts, context.last_resort)
        except Expired:
            raise LimitError(
                "The time ran out before any decision was found that satisfies the first stage, "
                "though there may well be one. Give the run more time, or pass one as start=."
            ) from None
        if repaired is not None:
            incumbent.move_to(repaired, incumbent.searched)
        return repaired is not None

    def answer_from(self, found: Assessment, status: Status) -> Answer:
        """Return an assessed decision in the user's units, and keep it in the checkpoint."""
        context, incumbent, objective = self.context, self.context.incumbent, found.objective
        if objective.infeasible == 1:
            self._report_no_feasible_decision(found, status)
        if report_uncovered_tail(context, found.infeasible):
            # A problem that has no solution has no gap, and more samples would not give it one.
            found = replace(found, bound=math.inf)
        self.found = found
        meets_target = context.gap_test.is_met(objective, found.bound) and (
            not search_is_unfinished(context, found.point)
        )
        saved = SavedDecision.of(context.problem, found.point, incumbent.cuts, incumbent.samples)
        is_optimal = status == "optimal" and found.bound < math.inf
        context.journal.offer(saved, certified=meets_target or is_optimal)
        return Answer(
            context.problem.named(found.point),
            objective.for_user(context.base.factor, context.options.confidence),
            found.bound * context.base.objective_unit,
            meets_target,
            incumbent.samples,
        )

    def _report_no_feasible_decision(self, found: Assessment, status: Status) -> None:
        """Add a note if a limit has stopped the search, and otherwise raise an error."""
        context, decision = self.context, self.context.decision(found.point)
        fault = conflict(context.base, decision, found.infeasible[0], context.run.overtime)
        message = f"The run ended before it found a decision that is feasible: {fault}."
        if status not in ("time_limit", "sample_limit", "interrupted"):
            raise InfeasibleError(f"{message} Give it more samples or more time.")
        more = "samples" if status == "sample_limit" else "time"
        context.monitor.notes.append(f"{message} With more {more}, it may find one.")

    def described_with(self, result: Result, scaled_duals: Array) -> Result:
        """Add the fields that any two-stage result has, given the first stage's scaled duals."""
        context, base, found = self.context, self.context.base, self.found
        assert found is not None
        confidence = context.options.confidence
        search = context.rare_events.at(context.decision(found.point))
        rare_events, missed = missed_events(
            base.sampler, context.proposal, search, found.objective, confidence
        )
        notes = [*base.sampler.notes(), *result.notes, *_notes(context, found), *missed]
        details = {**result.details, "rare_events": rare_events}
        if rows := sample_sizes((context.whole or base).sampler):
            details[SAMPLE] = {"rows": rows}
        if found.integrality is not None and math.isfinite(found.objective.mean):
            cost = found.integrality.for_user(base.objective_unit, confidence)
            details["integrality"] = {"mean": cost.mean, "low": cost.low, "high": cost.high}
            notes.append(_integrality_note(cost, abs(result.objective.mean), base.objective_unit))
        is_stopped = result.status in ("time_limit", "interrupted")
        if is_stopped and not context.incumbent.searched and self._method != "certify":
            details[UNSEARCHED] = True
        duals, reduced_costs = named_duals(context.problem, scaled_duals)
        figures = found.risk
        if math.isnan(found.objective.mean) and form_of(context.options.risk) is not None:
            figures = [UNKNOWN] * 3
        risk = [each.for_user(base.factor, confidence) for each in figures or ()]
        if len(risk) == 1:  # the measure has no CVaR and no value at risk to show
            details[MEAN] = risk.pop().mean
        return replace(
            result,
            sense="minimize" if base.sign > 0 else "maximize",
            method=self._method,
            infeasibility=_infeasibility(context, found),
            percentiles=tuple(sorted((base.factor * found.percentiles + 0.0).tolist())),
            notes=tuple(notes),
            settings={**result.settings, "sampling": base.sampler.design, "method": self._settings},
            variables=base.first_labels.own,
            details=details,
            duals=duals,
            reduced_costs=reduced_costs,
            risk=RiskFigures(*risk) if risk else None,
        )


def _notes(context: Context, found: Assessment) -> Iterator[str]:
    base = context.base
    if base.unproved and found.bound < math.inf:
        yield (
            f"The gap holds if {listed(list(base.unproved))} is convex. No rule proves that, and "
            "no cut contradicted it."
        )
    if context.journal.replayed_unchecked:
        yield (
            "Steps of the search came from the checkpoint, which cannot tell whether a sampler's "
            "code has changed. The objective and the gap were computed anew. If it has changed, "
            "delete the checkpoint: a new search may find a better decision."
        )


def _infeasibility(context: Context, assessment: Assessment) -> float | None:
    """Bound the chance of an infeasible second stage, where that is in question."""
    objective = assessment.objective
    if objective.exhaustive or not objective.samples:
        return objective.infeasible or None
    if not objective.infeasible:
        if not len(cuts := context.incumbent.cuts):
            return None
        separator = Separator(context.problem, context.run.overtime)
        with suppress(Expired):
            broken, complete = separator.probe(assessment.point, cuts.scenarios[0], MOST_CORNERS)
            if complete and not len(broken):
                return None
    ordinary = objective.samples // (2 if context.proposal else 1)  # from the true distribution
    return chance_bound(objective.infeasible * ordinary, ordinary, context.options.confidence)


def _integrality_note(cost: Estimate, objective: float, unit: float) -> str:
    cost = denoised_estimate(cost, max(objective, unit))
    if cost.low == cost.high == 0:
        return "At this decision, whole numbers in the second stage cost no more than fractions."
    share = (
        f", or {digits.percent(max(cost.mean, 0.0) / objective)} of the objective"
        if denoised(objective, unit)
        else ""
    )
    return (
        "At this decision, whole numbers in the second stage cost "
        f"{digits.interval(cost.mean, cost.low, cost.high)} more than fractions would{share}."
    )

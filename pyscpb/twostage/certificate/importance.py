"""Importance sampling in a run: when rare events are sought, and what is said of those missed."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyscpb.core.arrays import Array
from pyscpb.core.errors import listed
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.recourse.rare_events.pilot import RecourseProbe
from pyscpb.recourse.rare_events.search import EventsFound, find_rare_events
from pyscpb.recourse.sizes import guard_scenarios
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.statistics.evaluator import samples_for_each_event, samples_to_show
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.context import Context
from pyscpb.twostage.saa.routes import is_enumerable
from pyscpb.uncertainty.proposal import Proposal


def seek_rare_events(
    context: Context, point: Array, also: Callable[[Seed], EventsFound] | None = None
) -> bool:
    """Seek rare events at a decision, unless that was done, and add them to the proposal.

    Return whether the new events matter so much that the decision should be made again. `also` is
    a further search, for the events that matter to other figures than the cost.
    """
    base, options, known = context.base, context.options, context.rare_events
    decision = context.decision(point)
    if known.axes.is_empty or is_enumerable(base) or known.at(decision) is not None:
        return False
    seed = context.seed(Purpose.PILOT, known.searches)

    def compute() -> EventsFound:
        context.monitor.show(context.incumbent.samples, "rare events")
        probe = RecourseProbe(base, decision, context.deadline)
        found = find_rare_events(probe, known.axes, context.risk, seed, context.gap_test.target_at)
        return found if also is None else EventsFound.joined([found, also(seed)])

    findings = context.step(
        "rare events", [decision, seed, options.gap, options.absolute_gap], compute
    )
    return sum(event.importance for event in known.add(decision, findings)) > findings.urgent


def size_for_each_event(problem: Problem, proposal: Proposal, draws: float) -> int:
    """Return the size of a sample that holds each event so many times, as far as time allows."""
    return samples_for_each_event(proposal, draws, guard_scenarios(problem))


def size_for_estimate(problem: Problem, proposal: Proposal, risk: RiskMeasure | None) -> int:
    """Return the fewest scenarios that show each known event, and the tail that CVaR averages."""
    return samples_to_show(problem.sampler, proposal, risk, guard_scenarios(problem))


def search_is_unfinished(context: Context, point: Array) -> bool:
    """Tell whether the search for rare events at this decision gave up before its end."""
    findings = context.rare_events.at(context.decision(point))
    return findings is not None and findings.unfinished


def missed_events(context: Context, point: Array, objective: Summary) -> tuple[float, str | None]:
    """Return the probability below which an event may have been missed, and a note if it is due."""
    if objective.exhaustive:
        return 0.0, None
    # An event this likely escapes the objective's sample only with the error probability.
    ordinary = objective.samples * (1 - context.proposal.shares.sum() if context.proposal else 1)
    chance = min(-math.log(1 - context.options.confidence) / ordinary, 1.0)
    known = context.rare_events
    findings = known.at(context.decision(point))
    if search_is_unfinished(context, point):
        reason = "There were too many rare events to find them all, so the gap is not certified."
    elif known.axes.is_empty:
        return chance, None
    elif findings is None:
        reason = "There was no time to seek out rare events at this decision."
    elif not known.axes.drawn:
        return findings.missed_below(context.options.confidence), None
    elif findings.draws == math.inf:
        reason = f"Rare values of {listed(_only_drawn(context.base))} could not be sought out."
    else:
        chance = min(chance, findings.missed_below(context.options.confidence))
        reason = (
            f"Rare values of {listed(_only_drawn(context.base))} were sought among "
            f"{findings.draws:,.0f} draws, since there is no inverse CDF to search along."
        )
    odds = float(f"{1 / chance:.2g}")
    return chance, f"{reason} An event rarer than about 1 in {odds:,.0f} may have been missed."


def _only_drawn(problem: Problem) -> list[str]:
    sampler = problem.sampler
    return [
        name
        for source, span in sampler.spans()
        if not source.uniforms
        for name in sampler.names[span]
    ]

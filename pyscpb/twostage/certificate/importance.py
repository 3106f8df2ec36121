"""Importance sampling in a run: when rare events are sought, and what is said of those missed."""

from __future__ import annotations

from collections.abc import Callable

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.recourse.rare_events.pilot import RecourseProbe
from pyscpb.recourse.rare_events.search import EventsFound, find_rare_events
from pyscpb.recourse.sizes import guard_scenarios
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.statistics.evaluator import samples_for_each_event, samples_to_show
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

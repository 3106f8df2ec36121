"""What a result says of the rare events that its estimates may lack."""

from __future__ import annotations

import math
from typing import Any

from pyscpb.core.errors import listed
from pyscpb.recourse.rare_events.axes import axes_of
from pyscpb.recourse.rare_events.search import EventsFound
from pyscpb.statistics.intervals import Summary
from pyscpb.uncertainty.proposal import Proposal
from pyscpb.uncertainty.sampler import Sampler


def missed_events(
    sampler: Sampler,
    proposal: Proposal,
    search: EventsFound | None,
    objective: Summary,
    confidence: float,
) -> tuple[dict[str, Any], list[str]]:
    """Return a result's `details["rare_events"]`, and a note if the search fell short.

    It has if it was skipped, was left unfinished, or could only look among draws.

    `search` is the one at the result's decision, or None if there was none.
    """
    chance, reason = 0.0, ""
    if not objective.exhaustive:
        # An event this likely escapes the objective's sample only with the error probability.
        ordinary = objective.samples * (1 - proposal.shares.sum() if proposal else 1)
        chance = min(-math.log(1 - confidence) / ordinary, 1.0) if ordinary else 1.0
        drawn = _only_drawn(sampler)
        if search is None:
            if not axes_of(sampler).is_empty:
                reason = "There was no time to seek out rare events at this decision."
        elif search.unfinished:
            reason = (
                "There were too many rare events to find them all, so the gap is not certified."
            )
        elif not drawn:
            chance = search.missed_below(confidence)
        elif search.draws == math.inf:  # no survey was made
            reason = f"Rare values of {listed(drawn)} could not be sought out."
        else:
            chance = min(chance, search.missed_below(confidence))
            reason = (
                f"Rare values of {listed(drawn)} were sought among {search.draws:,.0f} draws, "
                "since there is no inverse CDF to search along."
            )
    details = {"found": len(proposal.events), "may_have_missed_below": float(chance)}
    if not reason:
        return details, []
    odds = float(f"{1 / chance:.2g}")
    return details, [f"{reason} An event rarer than about 1 in {odds:,.0f} may have been missed."]


def _only_drawn(sampler: Sampler) -> list[str]:
    return [
        name
        for source, span in sampler.spans()
        if not source.uniforms
        for name in sampler.names[span]
    ]

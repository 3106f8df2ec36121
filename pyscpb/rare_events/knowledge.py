"""What the searches for rare events of one run have found."""

from __future__ import annotations

from pyscpb.common.arrays import Array
from pyscpb.rare_events.axes import axes_of
from pyscpb.rare_events.search import Findings
from pyscpb.sampling.proposal import TRUE_LAW, RareEvent
from pyscpb.sampling.sampler import Sampler


class KnownEvents:
    """The `proposal` draws every event that has mattered at any decision so far.

    An event stays when a later decision is safe from it, since a sample without it would make
    that safety seem a waste. A proposal changes only between samples, never within one.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.axes, self.proposal = axes_of(sampler), TRUE_LAW
        self._findings: dict[bytes, Findings] = {}

    @property
    def searches(self) -> int:
        return len(self._findings)

    def at(self, decision: Array) -> Findings | None:
        """Return what the search at this decision found, if there was one."""
        return self._findings.get(decision.tobytes())

    def add(self, decision: Array, findings: Findings) -> list[RareEvent]:
        """Take in a search's findings, and return the events that are new."""
        self._findings[decision.tobytes()] = findings
        new = [event for event in findings.events if not self.proposal.covers(event)]
        self.proposal = self.proposal.with_events(findings.events)
        return new

"""Proposals for importance sampling, as densities on the unit cube that a sampler transforms.

The true distribution is the uniform density. A proposal is a defensive mixture (Hesterberg, 1995):
at least half of it is the true distribution, so no likelihood ratio exceeds 2. Each other part
makes one rare event common. An event inside a sampler has no place on the cube: it is a stratum,
which `Sampler.with_outliers` draws.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pyscpb.core.arrays import Array, indices
from pyscpb.core.records import storable
from pyscpb.uncertainty.designs import EDGE
from pyscpb.uncertainty.strata import Stratum

# The events' share of a proposal is one of these, at which a Sobol design splits evenly.
_SHARES = (1 / 8, 1 / 4, 1 / 2)
_FEW_EVENTS = 4  # more than these never get the smallest share
_SAME_DIRECTION = 0.95  # a cosine
_MILD = 20.0  # up to this density, plain sampling draws a piece often enough
_MOST = 0.9  # the share of a tilt's mass that counts as most of it
_COVERED = 0.25  # the least ratio of densities at which one event can stand in for another
_FEWEST_MET = 4.0  # draws of a stratum, on average; a sample then has none once in 55


@storable
@dataclass(frozen=True)
class Tilt:
    """A change of measure along one direction, by a piecewise constant density for its *level*.

    The level is Φ(direction · z), where z are the normal scores of the cube's `coordinates` and the
    direction has length 1. It falls between `edges[k]` and `edges[k + 1]` with the probability
    `masses[k]`. What is orthogonal to the direction keeps its true distribution.
    """

    coordinates: Array
    direction: Array
    edges: Array
    masses: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "coordinates", indices(self.coordinates))

    def density(self, cube: Array) -> Array:
        """Return the tilted density at each point of the unit cube."""
        return self.density_at(self._levels(cube))

    def density_at(self, levels: Array) -> Array:
        """Return the tilted density at each level."""
        return self._heights[self._piece(levels)]

    def move(self, cube: Array) -> None:
        """Change uniform points in place, so that they have this density."""
        levels = self._levels(cube)
        ends = np.concatenate([[0.0], self.masses.cumsum()])
        used = np.flatnonzero(self.masses)
        piece = used[ends[used].searchsorted(levels, side="right") - 1]
        within = ((levels - ends[piece]) / self.masses[piece]).clip(max=1.0)
        low, high = self.edges[piece], self.edges[piece + 1]
        # Rounding must not carry a level into the next piece.
        moved = np.minimum(low + within * (high - low), np.nextafter(high, 0.0)).clip(min=EDGE)
        if len(self.coordinates) == 1:
            points = (moved if self.direction[0] > 0 else 1 - moved)[:, None]
        else:
            step = np.outer(ndtri(moved) - ndtri(levels), self.direction)
            points = ndtr(ndtri(cube[:, self.coordinates]) + step)
        cube[:, self.coordinates] = points.clip(EDGE, 1 - EDGE)

    def is_like(self, other: Tilt) -> bool:
        """Tell whether the other tilt has about the same direction, and the same pieces."""
        common, ours, theirs = np.intersect1d(self.coordinates, other.coordinates, True, True)
        if not len(common) or not np.array_equal(self.edges, other.edges):
            return False
        return bool(self.direction[ours] @ other.direction[theirs] >= _SAME_DIRECTION)

    def covers(self, other: Tilt) -> bool:
        """Tell whether this tilt is dense enough where a like tilt has most of its mass."""
        return bool(other.masses[self.masses >= _COVERED * other.masses].sum() >= _MOST)

    @property
    def is_mild(self) -> bool:
        """Whether the true distribution is dense enough where this tilt has most of its mass."""
        return bool(self.masses[self._heights <= _MILD].sum() >= _MOST)

    @cached_property
    def _heights(self) -> Array:
        return self.masses / np.diff(self.edges)

    def _piece(self, levels: Array) -> Array:
        return self.edges[1:-1].searchsorted(levels, side="right")

    def _levels(self, cube: Array) -> Array:
        if len(self.coordinates) == 1:
            column = cube[:, self.coordinates[0]]
            return column if self.direction[0] > 0 else 1 - column
        return ndtr(ndtri(cube[:, self.coordinates]) @ self.direction).clip(EDGE, 1 - EDGE)


@storable
@dataclass(frozen=True)
class RareEvent:
    """A rare event, given by the tilts on separate coordinates that together make it common.

    `importance` is the event's probability times its effect, in standard deviations of the cost.
    An event inside a sampler has a `stratum` in place of tilts.
    """

    tilts: Sequence[Tilt]
    importance: float
    stratum: Stratum | None = None

    @staticmethod
    def average(events: Sequence[RareEvent]) -> RareEvent:
        """Return the average of the tilts of like events, in the last one's directions."""
        tilts = [
            replace(alike[-1], masses=np.mean([tilt.masses for tilt in alike], axis=0))
            for alike in zip(*(event.tilts for event in events), strict=True)
        ]
        return replace(events[-1], tilts=tilts, importance=max(e.importance for e in events))

    def is_like(self, other: RareEvent) -> bool:
        """Tell whether the two events have about the same tilts, pair by pair."""
        if self.stratum is not None:
            return self.covers(other) and other.covers(self)
        if len(self.tilts) != len(other.tilts) or self.coordinates.isdisjoint(other.coordinates):
            return False
        return all(ours.is_like(theirs) for ours, theirs in self._pairs(other))

    def covers(self, other: RareEvent) -> bool:
        """Tell whether this event's draws already hold the other event often enough."""
        if self.stratum is not None and other.stratum is not None:
            return self.stratum.covers(other.stratum)
        if self.stratum is not None or other.stratum is not None:
            return False
        if not self.coordinates <= other.coordinates and not self.is_like(other):
            return False
        unmatched = [
            theirs
            for theirs in other.tilts
            if not any(ours.is_like(theirs) and ours.covers(theirs) for ours in self.tilts)
        ]
        all_matched = len(other.tilts) - len(unmatched) == len(self.tilts)
        return all_matched and all(tilt.is_mild for tilt in unmatched)

    def moved(self, places: Array | int) -> RareEvent:
        """Return the event on another cube, where coordinate k is `places[k]`, or `places + k`."""
        new = (lambda own: places + own) if isinstance(places, int) else places.__getitem__
        tilts = [replace(tilt, coordinates=new(tilt.coordinates)) for tilt in self.tilts]
        return replace(self, tilts=tilts)

    def _pairs(self, other: RareEvent) -> Iterator[tuple[Tilt, Tilt]]:
        return zip(self.tilts, other.tilts, strict=True)

    @cached_property
    def coordinates(self) -> frozenset[int]:
        return frozenset(j for tilt in self.tilts for j in tilt.coordinates.tolist())


@storable
@dataclass(frozen=True)
class Proposal:
    """The sampling density: a mixture of the true distribution and a part for each rare event.

    With no event it is the true distribution, and is false as a Boolean.
    """

    events: Sequence[RareEvent] = ()

    def __bool__(self) -> bool:
        return len(self.events) > 0

    @cached_property
    def shares(self) -> Array:
        """Return the probability of each event's part of the mixture.

        A part in proportion to an event's importance minimises the variance. Half of the events'
        total is shared out evenly, since their importance changes with the decision.
        """
        # Past 1, an importance tells only that the ordinary cost hardly varies.
        importance = np.array([event.importance for event in self.events]).clip(max=1.0)
        wanted = importance.sum() / (1 + importance.sum())
        allowed = _SHARES if len(self.events) <= _FEW_EVENTS else _SHARES[1:]
        total = next((share for share in allowed if share >= wanted), allowed[-1])
        return total / 2 * (importance / importance.sum() + 1 / len(importance))

    @cached_property
    def strata(self) -> dict[str, list[tuple[Stratum, float]]]:
        """The strata with their shares, by the name of their source's first value."""
        found: dict[str, list[tuple[Stratum, float]]] = {}
        for event, share in zip(self.events, self.shares if self else (), strict=True):
            if event.stratum is not None:
                found.setdefault(event.stratum.value, []).append((event.stratum, float(share)))
        return found

    def oversampling(self, value: str) -> float:
        """Return how many draws of the source of these strata a sample makes for each scenario."""
        strata = self.strata[value]
        wanted = max(share / stratum.probability for stratum, share in strata)
        affordable = max(stratum.affordable for stratum, _ in strata) / len(self.strata)
        return max(min(wanted, affordable), 1.0)

    def affording(self, factor: float) -> Proposal:
        """Return the proposal whose samples may make so many times the draws for their strata."""
        events = [
            replace(each, stratum=replace(own, affordable=factor * own.affordable))
            if (own := each.stratum)
            else each
            for each in self.events
        ]
        return Proposal(events) if self.strata else self

    @cached_property
    def least_frequency(self) -> float:
        """The share of a sample's scenarios that hold its most seldom drawn event."""
        return min([float(self.shares.min()), *self._frequencies()])

    def meets_strata(self, scenarios: int) -> bool:
        """Tell whether a sample of so many scenarios will almost surely draw from each stratum."""
        return all(scenarios * frequency >= _FEWEST_MET for frequency in self._frequencies())

    def _frequencies(self) -> Iterator[float]:
        for value, strata in self.strata.items():
            oversampling = self.oversampling(value)
            yield from (stratum.probability * oversampling for stratum, _ in strata)

    def covers(self, event: RareEvent) -> bool:
        """Tell whether the proposal already draws this event often enough."""
        return any(known.covers(event) for known in self.events)

    def with_events(self, events: Sequence[RareEvent]) -> Proposal:
        """Return the proposal that draws these events too."""
        merged = list(self.events)
        for event in events:
            place = next((k for k, known in enumerate(merged) if known.is_like(event)), None)
            if place is not None:
                merged[place] = RareEvent.average([merged[place], event])
            elif event.stratum is None or not self.covers(event):
                merged.append(event)
        return Proposal(merged)

    def transform(self, uniforms: Array) -> tuple[Array, Array]:
        """Return a point of the proposal for each uniform point, and its likelihood ratio.

        The first of the uniforms picks the part of the mixture, and the others give the point.
        """
        part, cube = self.shares.cumsum().searchsorted(uniforms[:, 0]), uniforms[:, 1:].copy()
        for number in np.unique(part[part < len(self.events)]).tolist():
            points = cube[part == number]
            for tilt in self.events[number].tilts:
                tilt.move(points)
            cube[part == number] = points
        return cube, 1 / self._density(cube)

    def _density(self, cube: Array) -> Array:
        """Return the mixture's density. One matrix product serves all multivariate tilts."""
        slanted = [
            tilt for event in self.events for tilt in event.tilts if len(tilt.coordinates) > 1
        ]
        shared = np.unique(np.concatenate([indices(), *(tilt.coordinates for tilt in slanted)]))
        directions = np.zeros((len(slanted), len(shared)))
        for row, tilt in zip(directions, slanted, strict=True):
            row[shared.searchsorted(tilt.coordinates)] = tilt.direction
        levels = iter(ndtr(directions @ ndtri(cube[:, shared]).T).clip(EDGE, 1 - EDGE))
        density = np.full(len(cube), 1 - self.shares.sum())
        for share, event in zip(self.shares, self.events, strict=True):
            factors = [
                tilt.density_at(next(levels)) if len(tilt.coordinates) > 1 else tilt.density(cube)
                for tilt in event.tilts
            ]
            density += share * np.prod(factors, axis=0)
        return density


TRUE_DISTRIBUTION = Proposal()

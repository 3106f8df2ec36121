"""The search for the rare events that matter at a decision, and what a run's searches found.

An event matters if it is an outlier, and its probability times its effect is not negligible. The
search tries each tail and atom alone, then many of them together, and then the directions in which
the cost rises fastest. Of a sampler, it tries the extremes of millions of draws. Where nothing
matters, it takes about a hundred second stages.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pyscpb.core.arrays import Array
from pyscpb.core.records import storable
from pyscpb.core.seeds import Seed
from pyscpb.recourse.rare_events.axes import RAREST, Axes, axes_of, blocks_of
from pyscpb.recourse.rare_events.extremes import (
    DEEPEST,
    coincidence_of,
    event_along,
    events_in_tails,
    group_trials,
    likeliest_direction,
    reduced,
    steepest_direction,
)
from pyscpb.recourse.rare_events.outliers import events_in_survey, surveys_for
from pyscpb.recourse.rare_events.pilot import OUTLIER, Pilot, Probe
from pyscpb.reformulation.risk.mean_cvar import MeanCVaR
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal, RareEvent
from pyscpb.uncertainty.sampler import Sampler

# An importance below this is a small part of the margin of an interval on ten thousand scenarios.
NEGLIGIBLE = 1e-4
_SHARE_OF_TARGET = 0.05  # and it must be below this share of the target gap too
_URGENT = 0.05  # an importance that calls for a new decision, however loose the target
_RETREATS = (DEEPEST, 5.5, 4.5, 3.5, 2.5)  # a tail is tried at these depths until it has an answer
_EXPLAINED = 2.0  # times the sum of its members' own effects, up to which a trial shows nothing new
_MOST_COINCIDENCES, _MOST_DIRECTIONS = 256, 32
_PATIENCE, _DIRECTION_PATIENCE = 4, 2  # negligible ones, after which the search for more ends
# A cost that is linear in the scores has an effect of at most their length. A direction is sought
# where a trial's effect is this many times as large.
_SUPERLINEAR = 3.0
_WIDE_DRAWS, _INFLATION = 24, 5.0  # they pass 4.5 deviations along any direction 49 times in 50
_MOST_PROBES = 4096  # coordinates, for a gradient by finite differences


@storable
@dataclass(frozen=True)
class EventsFound:
    """The result of one search: the rare events that matter at a decision.

    `unfinished` says that the search stopped at its limit on the number of events.

    A decision that was made without events of the importance `urgent` must be made again.
    `draws` is the size of the smallest survey of a sampler, and infinite if there is none.
    `spread` is the standard deviation of the cost, which is the unit of importance.
    """

    events: Sequence[RareEvent] = ()
    urgent: float = math.inf
    unfinished: bool = False
    draws: float = math.inf
    spread: float = 0.0

    @staticmethod
    def joined(findings: Sequence[EventsFound]) -> EventsFound:
        """Return the findings of several searches as one. Like events are averaged evenly."""
        groups: list[list[RareEvent]] = []
        for event in (event for found in findings for event in found.events):
            if any(known.covers(event) for group in groups for known in group):
                continue
            if (group := next((each for each in groups if each[0].is_like(event)), None)) is None:
                groups.append(group := [])
            group.append(event)
        return EventsFound(
            [RareEvent.average(group) for group in groups],
            min(found.urgent for found in findings),
            any(found.unfinished for found in findings),
            min(found.draws for found in findings),
        )

    def missed_below(self, confidence: float) -> float:
        """Return the probability of an event that the search finds with this confidence."""
        return max(-math.log(1 - confidence) / self.draws, RAREST)


def find_rare_events(
    probe: Probe,
    axes: Axes,
    risk: RiskMeasure | None,
    seed: Seed,
    target_for: Callable[[float], float] = lambda cost: 0.0,
) -> EventsFound:
    """Find the rare events that matter to a probe's cost.

    `target_for` gives the absolute gap that is sought at a total cost. An event that is negligible
    beside it is left out.
    """
    if axes.is_empty or not (pilot := Pilot(probe, axes, seed)).is_usable:
        return EventsFound()
    target = target_for(probe.other_costs + pilot.median)
    least = min(NEGLIGIBLE, _SHARE_OF_TARGET * target / pilot.spread) if target else NEGLIGIBLE
    search = _EventSearch(pilot, least)
    if (form := form_of(risk)) is not None and form.weight:
        search.weigh_the_tail(form)
    finished, draws = not len(axes) or search.try_axes(), math.inf
    for survey, spans in surveys_for(pilot, seed[0]):
        search.events += events_in_survey(pilot, survey, spans, least)
        draws = min(draws, survey.draws)
    urgent = min(target / pilot.spread, _URGENT) if target else _URGENT
    return EventsFound(search.events, urgent, not finished, draws, pilot.spread)


class _EventSearch:
    def __init__(self, pilot: Pilot, least: float) -> None:
        self._pilot, self._axes, self._least = pilot, pilot.axes, least
        self.events: list[RareEvent] = []
        # The depth to which each tail has an answer, and the effect of each outlier alone.
        self.deepest = np.zeros(self._axes.tails)
        self._alone = np.zeros(len(self._axes))

    def weigh_the_tail(self, form: MeanCVaR) -> None:
        """Place CVaR's threshold, by the first-order reliability method or the ordinary sample."""
        pilot, axes, depth = self._pilot, self._axes, float(ndtri(max(form.level, 0.5)))
        threshold, direction = float(np.quantile(pilot.ordinary_costs, form.level)), None
        if 0 < len(axes.movable) <= _MOST_PROBES:
            trials = np.vstack([np.eye(1, len(axes)), np.eye(1, len(axes), axes.tails // 2)])
            trials = np.vstack(
                [depth * trials, group_trials(axes, np.full(axes.tails, depth), pilot.rng)]
            )
            scores = axes.scores(trials[~trials[:, axes.tails :].any(axis=1)])
            costs = pilot.at_scores(scores).costs
            direction = steepest_direction(
                pilot, scores[np.where(costs < math.inf, costs, -math.inf).argmax()]
            )
        if direction is not None:
            nearer = steepest_direction(pilot, depth * direction)
            direction = direction if nearer is None else nearer
            [cost] = pilot.at_scores(depth * direction[None]).costs
            threshold = max(threshold, cost) if math.isfinite(cost) else threshold
        pilot.threshold, pilot.tail_weight = threshold, form.weight / (1 - form.level)
        if direction is not None:
            self._keep(event_along(pilot, direction))

    def try_axes(self) -> bool:
        """Try the axes alone and together. Tell whether all events were found."""
        self.try_single_axes()
        trials = group_trials(self._axes, self.deepest, self._pilot.rng)
        effects = self.unexplained_effects(trials)
        finished = self.try_directions(trials, effects)
        return self.try_coincidences(trials, effects) and finished

    def try_single_axes(self) -> None:
        """Try the axes in small blocks, and then one by one those of each block that stands out."""
        axes = self._axes
        suspects = self._suspect_tails()
        self._alone[suspects] = effects = self._effects_alone(suspects, self.deepest[suspects])
        tails, effects = suspects[effects > OUTLIER], effects[effects > OUTLIER]
        # Beyond this depth a tail is too unlikely to matter, even with its largest effect.
        depths = np.minimum(-ndtri(self._least / effects), self.deepest[tails])
        for event in events_in_tails(
            self._pilot, tails[self._effects_alone(tails, depths) > OUTLIER]
        ):
            self._keep(event)

        atoms = self._suspect_atoms()
        self._alone[atoms] = effects = self._effects_alone(atoms, np.ones(len(atoms)))
        for atom, effect in zip(
            atoms[effects > OUTLIER, None], effects[effects > OUTLIER], strict=True
        ):
            self._keep(
                RareEvent(axes.tilts(atom, np.ones(1)), float(effect * axes.probabilities(atom)[0]))
            )
        self._alone[self._alone <= OUTLIER] = 0.0

    def unexplained_effects(self, trials: Array) -> Array:
        """Return each trial's effect beyond those that its members have alone.

        At a kink even the usual scenario may come back with another subgradient, which is no event.
        """
        explained = _EXPLAINED * ((trials > 0) @ self._alone)
        return np.nan_to_num(self._pilot.trial_effects(trials)) * trials.any(axis=1) - explained

    def try_directions(self, trials: Array, effects: Array) -> bool:
        """Find events to which many values add a little each. Tell whether all were found."""
        pilot, axes = self._pilot, self._axes
        only_tails = ~trials[:, axes.tails :].any(axis=1)
        scores, effects = axes.scores(trials[only_tails]), effects[only_tails]
        if not 1 < len(axes.movable) <= _MOST_PROBES:
            return True
        # These find directions that no value has of its own, such as a difference of two.
        wide = np.zeros((_WIDE_DRAWS // 2, scores.shape[1]))
        wide[:, axes.movable] = _INFLATION * pilot.rng.standard_normal(
            (len(wide), len(axes.movable))
        )
        scores = np.vstack([scores, wide, -wide]).clip(-DEEPEST, DEEPEST)
        effects = np.append(effects, pilot.effects(pilot.at_scores(scores[len(effects) :])))
        patience = _DIRECTION_PATIENCE
        for _ in range(_MOST_DIRECTIONS):
            linear = np.maximum(_SUPERLINEAR * np.linalg.norm(scores, axis=1), OUTLIER)
            excess = np.nan_to_num(effects) / linear
            if excess.max() <= 1 or not patience:
                return True
            row = int(excess.argmax())
            direction = likeliest_direction(pilot, scores[row])
            if direction is None or not self._keep(event_along(pilot, direction)):
                scores[row], effects[row], patience = 0.0, 0.0, patience - 1
                continue
            # With this event taken out of the trials, another one may show.
            scores = scores - np.outer((scores @ direction).clip(min=0), direction)
            effects = pilot.effects(pilot.at_scores(scores))
        return False

    def try_coincidences(self, trials: Array, effects: Array) -> bool:
        """Find events that need a few extremes together. Tell whether all were found."""
        pilot, axes, patience = self._pilot, self._axes, _PATIENCE
        for _ in range(_MOST_COINCIDENCES):
            excess = effects / np.maximum(axes.rarity(trials), OUTLIER)
            if excess.max(initial=0.0) <= 1 or patience <= 0:
                return True
            row = int(excess.argmax())
            core = reduced(axes, self.unexplained_effects, trials[row], effects[row])
            found = core and coincidence_of(pilot, self.unexplained_effects, *core)
            if not found:
                # The trials of this kind show only a sum of small effects.
                has_tails = trials[:, : axes.tails].any(axis=1)
                effects[has_tails == has_tails[row]] = 0.0
                continue
            patience -= not self._keep(found.event)
            changed = found.remove_from(trials, pilot.rng)
            effects[changed] = self.unexplained_effects(trials[changed])
        return False

    def _suspect_tails(self) -> Array:
        """Return the tails whose block is an outlier, at the deepest depth with an answer."""
        values = self._axes.tails // 2
        blocks = [*blocks_of(np.arange(values)), *blocks_of(values + np.arange(values))]
        suspects = [np.zeros(0, dtype=int)]
        for depth in _RETREATS:
            effects = self._effects_of_blocks(blocks, [depth] * len(blocks))
            for block, effect in zip(blocks, effects, strict=True):
                self.deepest[block] = 0.0 if math.isnan(effect) else depth
                if effect > OUTLIER:
                    suspects.append(block)
            blocks = [
                block for block, effect in zip(blocks, effects, strict=True) if math.isnan(effect)
            ]
        return np.concatenate(suspects)

    def _suspect_atoms(self) -> Array:
        axes = self._axes
        # The atoms of a block must be of different values: all first atoms, all second, and so on.
        rank = np.arange(len(axes.coordinate)) - axes.coordinate.searchsorted(axes.coordinate)
        blocks = [
            b for r in np.unique(rank) for b in blocks_of(axes.tails + np.flatnonzero(rank == r))
        ]
        effects = self._effects_of_blocks(blocks, [1.0] * len(blocks))
        suspects = [
            block for block, effect in zip(blocks, effects, strict=True) if not effect <= OUTLIER
        ]
        return np.concatenate([np.zeros(0, dtype=int), *suspects])

    def _effects_alone(self, chosen: Array, depths: Array) -> Array:
        return np.nan_to_num(self._effects_of_blocks(list(chosen[:, None]), depths.tolist()))

    def _effects_of_blocks(self, blocks: list[Array], depths: list[float]) -> Array:
        effects, chunk = [np.zeros(0)], self._pilot.chunk
        for first in range(0, len(blocks), chunk):
            trials = np.zeros((min(chunk, len(blocks) - first), len(self._axes)))
            for number, trial in enumerate(trials, first):
                trial[blocks[number]] = depths[number]
            effects.append(self._pilot.trial_effects(trials))
        return np.concatenate(effects)

    def _keep(self, event: RareEvent | None) -> bool:
        """Keep an event unless it is drawn often enough already. Tell whether it matters."""
        if event is None or event.importance < self._least:
            return False
        common = all(tilt.is_mild for tilt in event.tilts) and not self._pilot.tail_weight
        if not common and not Proposal(self.events).covers(event):
            if not self._pilot.confirms(event):
                return False
            self.events.append(event)
        return True


class KnownEvents:
    """The rare events that a run has found at any decision, and the `proposal` that draws them.

    An event stays when a later decision is safe from it, since a sample without it would make that
    safety seem a waste. A proposal changes only between samples, never within one.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.axes, self.proposal = axes_of(sampler), TRUE_DISTRIBUTION
        self._findings: dict[bytes, EventsFound] = {}

    @property
    def searches(self) -> int:
        return len(self._findings)

    def at(self, decision: Array) -> EventsFound | None:
        """Return what the search at this decision found, if there was one."""
        return self._findings.get(decision.tobytes())

    def add(self, decision: Array, findings: EventsFound) -> list[RareEvent]:
        """Take in a search's findings, and return the events that are new."""
        self._findings[decision.tobytes()] = findings
        new = [event for event in findings.events if not self.proposal.covers(event)]
        self.proposal = self.proposal.with_events(findings.events)
        return new

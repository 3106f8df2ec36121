"""Finding the rare events that lie in one value's tail, or need several extremes together.

A trial with about half of all atoms at once holds any given three of them one time in eight. If it
is an outlier, delta debugging (Zeller and Hildebrandt, 2002) reduces it to the few that matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyscpb.core.arrays import Array, indices
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.rare_events.pilot import OUTLIER, Pilot, is_gentle
from pyscpb.uncertainty.proposal import RareEvent, Tilt

DEEPEST = 7.0  # a normal score, beyond which lies a probability of about 1e-12
_DEPTHS = np.arange(0.0, DEEPEST + 0.25, 0.5)  # the edges of the bands along a direction
# The other values scatter around a direction, so an event also occurs a few bands further in.
_INWARD = np.array([0.1, 0.2, 0.4, 1.0])
# Of a finite difference, in normal scores. A short one stays on one side of a kink, and a long one
# is for values that move in steps, such as counts.
_STEPS = (0.005, 0.5)
_BEYOND = 1.01  # a gradient is taken this far out past a kink
_JITTER = 0.2  # of a ray's length; it breaks the tie between events that are equally near
_MOST_STEPS, _SETTLED = 4, 0.99  # of the iteration, and the cosine at which it has converged
_STOPS, _REFINEMENTS = 8, 3  # along a ray, so that only the nearest of several events is met

# Trials of atoms alone, of tails alone, and of both. The first miss a given triple once in 600.
_ATOM_TRIALS, _TAIL_TRIALS, _MIXED_TRIALS = 48, 12, 24
_TRIAL_DEPTHS = (2.5, 4.0)  # of the tails in a trial
_DENSITIES = (1.0, 0.75, 0.5, 0.5)  # the share of the tails that a trial pushes, in turn
_PARTS = 4  # of a trial. One of them holds no member of an event of up to three
_CLIFF = 10.0  # a part whose removal divides the effect by more than this holds a member
_MOST_TAILS = 4  # in a coincidence. An event of more is found by its direction

Effects = Callable[[Array], Array]  # of trials, beyond those that their single members explain


def event_along(pilot: Pilot, direction: Array, trial: Array | None = None) -> RareEvent | None:
    """Return the event that lies along a direction of length 1, given the atoms of a trial.

    Each band of depth is drawn in proportion to its probability times its effect. No band is drawn
    from the first depth on at which the second stage has no answer.
    """
    trials = None if trial is None else np.tile(trial, (len(_DEPTHS) - 1, 1))
    effects = pilot.effects(pilot.at_scores(np.outer(_DEPTHS[1:], direction), trials))
    return _event_from(pilot, direction, effects)


def events_in_tails(pilot: Pilot, tails: Array) -> Iterator[RareEvent | None]:
    """Yield the event along each of these tails. Their second stages are solved together."""
    each = max(pilot.chunk // len(_DEPTHS), 1)
    for first in range(0, len(tails), each):
        directions = pilot.axes.directions[tails[first : first + each]].toarray()
        effects = pilot.effects(pilot.at_scores(np.kron(directions, _DEPTHS[1:, None])))
        for direction, own in zip(directions, effects.reshape(len(directions), -1), strict=True):
            yield _event_from(pilot, direction, own)


def _event_from(pilot: Pilot, direction: Array, effects: Array) -> RareEvent | None:
    outlying, bands = ~np.isnan(effects.cumsum()) & (effects > OUTLIER), -np.diff(ndtr(-_DEPTHS))
    importance, inner = np.where(outlying, effects, 0.0) * bands, np.append(0.0, effects[:-1])
    seldom = bands * (bands < pilot.probe.surely_drawn)
    if not importance.any() or (
        pilot.probe.skips_gentle_tails
        and is_gentle(seldom[outlying], effects[outlying], inner[outlying])
    ):
        return None
    masses = np.convolve(importance, _INWARD)[len(_INWARD) - 1 :]
    coordinates = np.flatnonzero(direction)
    edges = np.concatenate([[0.0], ndtr(_DEPTHS), [1.0]])
    tilts = [Tilt(coordinates, direction[coordinates], edges, np.pad(masses / masses.sum(), 1))]
    return RareEvent(tilts, float(importance.sum()))


def likeliest_direction(pilot: Pilot, scores: Array) -> Array | None:
    """Return the direction of the most probable outlier near the one at these normal scores.

    It follows Hasofer and Lind's iteration for a design point: go out along a ray until the cost
    first becomes an outlier, and take the gradient there as the next ray.
    """
    direction = None
    for _ in range(_MOST_STEPS):
        start = _first_outlier(pilot, scores)
        if (nearer := steepest_direction(pilot, start)) is None:
            break
        settled = direction is not None and nearer @ direction > _SETTLED
        direction, scores = nearer, DEEPEST * nearer
        if settled and np.linalg.norm(start) < DEEPEST:
            break
    return direction


def _first_outlier(pilot: Pilot, scores: Array) -> Array:
    """Return the first outlier on the way from the usual scenario to these scores, or its end."""
    noise = pilot.rng.standard_normal(len(scores)) * (scores != 0)
    scores = scores + _JITTER * np.linalg.norm(scores) * noise / np.linalg.norm(noise)
    low, high = 0.0, 1 + 2 * _JITTER
    for _ in range(_REFINEMENTS):
        shares = np.linspace(low, high, _STOPS + 1)
        stops = np.outer(shares[1:], scores).clip(-DEEPEST, DEEPEST)
        outliers = pilot.effects(pilot.at_scores(stops)) > OUTLIER
        if not outliers.any():
            break
        low, high = shares[outliers.argmax() :][:2]
    return _BEYOND * high * scores


def steepest_direction(pilot: Pilot, scores: Array) -> Array | None:
    """Return the direction in which the cost moves away from its median fastest, if it moves."""
    scores = scores.clip(-DEEPEST, DEEPEST)
    for step in _STEPS:
        if (direction := _finite_differences(pilot, scores, step)) is not None:
            return direction
    return None


def _finite_differences(pilot: Pilot, scores: Array, step: float) -> Array | None:
    movable = pilot.axes.movable
    probes = np.tile(scores, (1 + len(movable), 1))
    probes[1 + np.arange(len(movable)), movable] += step
    costs = pilot.at_scores(probes).costs
    if not np.isfinite(costs[0]):
        return None
    gradient = np.zeros(len(scores))
    gradient[movable] = np.where(np.isfinite(costs[1:]), costs[1:] - costs[0], 0.0)
    # What rounding alone has moved stays out of the direction.
    gradient[np.abs(gradient) < 1e-3 * np.abs(gradient).max()] = 0.0
    if not gradient.any() or costs[0] == pilot.median:
        return None
    return np.sign(costs[0] - pilot.median) * gradient / np.linalg.norm(gradient)


@dataclass(frozen=True)
class Coincidence:
    """A rare event that occurs when `count` of the axes `members` are extreme together.

    `event` draws it, and is None if no direction leads to it.
    """

    members: Array
    count: int
    event: RareEvent | None

    def remove_from(self, trials: Array, rng: np.random.Generator) -> Array:
        """Take members out of the trials until none holds the event. Return the rows changed."""
        changed = np.flatnonzero(np.count_nonzero(trials[:, self.members], axis=1) >= self.count)
        for row in changed:
            held = self.members[trials[row, self.members] > 0]
            trials[row, rng.permutation(held)[self.count - 1 :]] = 0.0
        return changed


def group_trials(axes: Axes, deepest: Array, rng: np.random.Generator) -> Array:
    """Return random trials for group testing, each extreme in about half of the axes or more.

    No tail goes past its depth in `deepest`.
    """
    values, switches = axes.tails // 2, axes.switches
    counts = [
        _ATOM_TRIALS if len(switches) > 1 else 0,
        _MIXED_TRIALS if len(switches) and values else 0,
        _TAIL_TRIALS if values > 1 else 0,
    ]
    trials = np.zeros((sum(counts), len(axes)))
    coordinates = axes.coordinate[switches - axes.tails]
    for trial in trials[: counts[0] + counts[1]]:
        order = rng.permutation(len(switches))
        one_each = order[np.unique(coordinates[order], return_index=True)[1]]
        trial[switches[one_each[rng.random(len(one_each)) < 0.5]]] = 1.0
    for number, trial in enumerate(trials[counts[0] :]):
        # In turn the values all go up, all go down, and go either way.
        down = rng.random(values) < (0.0, 1.0, 0.5)[number % 3]
        density = _DENSITIES[number // 3 % len(_DENSITIES)]
        pushed = (np.arange(values) + values * down)[rng.random(values) < density]
        trial[pushed] = np.minimum(_TRIAL_DEPTHS[number % 2], deepest[pushed])
    return trials


def reduced(
    axes: Axes, effects_of: Effects, trial: Array, effect: float
) -> tuple[Array, float] | None:
    """Reduce an outlying trial to a minimal set of axes. Return it and its effect.

    Return None if the effect fades as members go, since then it is only the sum of many small ones.
    """
    parts = _PARTS
    while len(members := np.flatnonzero(trial)) > 1:
        groups = np.array_split(members, min(parts, len(members)))
        smaller = np.tile(trial, (len(groups), 1))
        for row, group in zip(smaller, groups, strict=True):
            row[group] = 0.0
        effects = np.nan_to_num(effects_of(smaller))
        best = int(effects.argmax())
        if effects[best] > max(effect / _CLIFF, OUTLIER):
            trial, effect = smaller[best], float(effects[best])
            parts = max(parts - 1, _PARTS)
        elif len(groups) == len(members):
            break
        elif effects[best] > effect / 2:
            return None
        else:
            parts *= 2
    return trial, effect


def coincidence_of(
    pilot: Pilot, effects_of: Effects, trial: Array, effect: float
) -> Coincidence | None:
    """Turn a reduced trial into an event. Return None if it has too many tails to be one."""
    axes, members = pilot.axes, np.flatnonzero(trial)
    tails = members[members < axes.tails]
    if len(tails) > _MOST_TAILS:
        return None
    family = _family(axes, effects_of, trial, effect)
    members, count = np.append(tails, family.atoms), len(members)
    if not len(tails):
        return Coincidence(members, count, RareEvent(family.tilts, family.probability * effect))
    [scores] = axes.scores(trial[None])
    along = event_along(pilot, scores / np.linalg.norm(scores), trial) if scores.any() else None
    if along is None:
        return Coincidence(members, count, None)
    event = RareEvent([*along.tilts, *family.tilts], family.probability * along.importance)
    return Coincidence(members, count, event)


class _Family(NamedTuple):
    atoms: Array
    tilts: list[Tilt]
    probability: float  # that enough of the atoms occur


def _family(axes: Axes, effects_of: Effects, trial: Array, effect: float) -> _Family:
    """Widen a trial's atoms by those that can stand in for them, as in "any 3 of 20 units"."""
    members = axes.tails + np.flatnonzero(trial[axes.tails :])
    taken = np.isin(
        axes.coordinate[axes.switches - axes.tails], axes.coordinate[members - axes.tails]
    )
    others = axes.switches[~taken]

    def can_replace(member: int, candidates: Array) -> Array:
        swapped = np.tile(trial, (len(candidates), 1))
        swapped[:, member] = 0.0
        swapped[np.arange(len(candidates)), candidates] = 1.0
        return candidates[effects_of(swapped) > max(effect / _CLIFF, OUTLIER)]

    pools: list[tuple[list[int], Array]] = []  # members that are alike, and what replaces them
    for member in members.tolist():
        for alike, replacements in pools:
            if len(can_replace(member, replacements[:1])):
                alike.append(member)
                break
        else:
            replacements = can_replace(member, others)
            others = np.setdiff1d(others, replacements)
            pools.append(([member], replacements))

    atoms, chances, probability = [indices()], [np.zeros(0)], 1.0
    for alike, replacements in pools:
        pool = np.append(indices(alike), replacements)
        each = axes.probabilities(pool)
        atoms.append(pool)
        if len(replacements):
            chances.append((len(alike) * each / each.sum()).clip(max=1.0))
            # By the Poisson approximation to the number of atoms that occur.
            probability *= math.exp(len(alike) * math.log(each.sum()) - math.lgamma(len(alike) + 1))
        else:
            chances.append(np.ones(1))
            probability *= float(each[0])
    pooled = np.concatenate(atoms)
    return _Family(pooled, axes.tilts(pooled, np.concatenate(chances)), min(probability, 1.0))

"""Rare events that need several extremes together, found by group testing.

A trial with about half of all atoms at once holds any given three of them one time in eight. If it
is an outlier, delta debugging (Zeller and Hildebrandt, 2002) reduces it to the few that matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyscpb.common.arrays import Array, indices
from pyscpb.rare_events.axes import Axes
from pyscpb.rare_events.pilot import OUTLIER, Pilot
from pyscpb.rare_events.tails import event_along
from pyscpb.sampling.proposal import RareEvent, Tilt

# Trials of atoms alone, of tails alone, and of both. The first miss a given triple once in 600.
_ATOM_TRIALS, _TAIL_TRIALS, _MIXED_TRIALS = 48, 12, 24
_DEPTHS = (2.5, 4.0)  # of the tails in a trial
_DENSITIES = (1.0, 0.75, 0.5, 0.5)  # the share of the tails that a trial pushes, in turn
_PARTS = 4  # of a trial. One of them holds no member of an event of up to three
_CLIFF = 10.0  # a part whose removal divides the effect by more than this holds a member
_MOST_TAILS = 4  # in a coincidence. An event of more is found by its direction

Effects = Callable[[Array], Array]  # of trials, beyond those that their single members explain


@dataclass(frozen=True)
class Coincidence:
    """An event, if it is possible at all, that occurs when `count` of its `members` do."""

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
    """Return trials that each push half of the values or more. No tail goes past its `deepest`."""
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
        trial[pushed] = np.minimum(_DEPTHS[number % 2], deepest[pushed])
    return trials


def reduced(
    axes: Axes, effects_of: Effects, trial: Array, effect: float
) -> tuple[Array, float] | None:
    """Return a trial from which no member can go, and its effect.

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

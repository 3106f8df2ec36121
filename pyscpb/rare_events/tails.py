"""Rare events that lie along a direction: one value's tail, or many values that lean together."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from pyscpb.common.arrays import Array
from pyscpb.rare_events.pilot import OUTLIER, Pilot
from pyscpb.sampling.proposal import RareEvent, Tilt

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


def event_along(pilot: Pilot, direction: Array, trial: Array | None = None) -> RareEvent | None:
    """Return the event that lies along a direction of length 1, given the atoms of a trial.

    Each band of depth is drawn in proportion to its probability times its effect. No band is drawn
    from the first depth on at which the second stage has no answer.
    """
    trials = None if trial is None else np.tile(trial, (len(_DEPTHS) - 1, 1))
    effects = pilot.effects(pilot.at_scores(np.outer(_DEPTHS[1:], direction), trials))
    return _event_from(direction, effects)


def events_in_tails(pilot: Pilot, tails: Array) -> Iterator[RareEvent | None]:
    """Yield the event along each of these tails. Their second stages are solved together."""
    each = max(pilot.chunk // len(_DEPTHS), 1)
    for first in range(0, len(tails), each):
        directions = pilot.axes.directions[tails[first : first + each]].toarray()
        effects = pilot.effects(pilot.at_scores(np.kron(directions, _DEPTHS[1:, None])))
        yield from map(_event_from, directions, effects.reshape(len(directions), -1))


def _event_from(direction: Array, effects: Array) -> RareEvent | None:
    answered = ~np.isnan(effects.cumsum())
    importance = np.where(answered & (effects > OUTLIER), effects, 0.0) * -np.diff(ndtr(-_DEPTHS))
    if not importance.any():
        return None
    masses = np.convolve(importance, _INWARD)[len(_INWARD) - 1 :]
    coordinates = np.flatnonzero(direction)
    edges = np.concatenate([[0.0], ndtr(_DEPTHS), [1.0]])
    tilts = [Tilt(coordinates, direction[coordinates], edges, np.pad(masses / masses.sum(), 1))]
    return RareEvent(tilts, float(importance.sum()))


def likeliest_direction(pilot: Pilot, scores: Array) -> Array | None:
    """Return the direction of the likeliest outlier that is akin to the one at these scores.

    It follows Hasofer and Lind's iteration for a design point: go out along a ray until
    the cost first becomes an outlier, and take the gradient there as the next ray.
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

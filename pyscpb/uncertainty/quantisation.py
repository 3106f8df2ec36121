"""A few points that stand for many, by k-means."""

from __future__ import annotations

import numpy as np
from scipy.cluster.vq import vq

from pyscpb.core.arrays import Array


def nearest(points: Array, centres: Array) -> Array:
    """Return the number of each point's nearest centre."""
    return vq(points, centres, check_finite=False)[0].astype(int)


def spreads(points: Array) -> Array:
    """Return the unit in which each coordinate's distances are measured."""
    deviations = points.std(axis=0)
    return np.where(deviations > 1e-12 * np.abs(points).max(axis=0), deviations, 1.0)


def first_centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose up to `count` distinct points that lie far apart, as in k-means++."""
    chosen, away = [int(rng.integers(len(points)))], np.full(len(points), np.inf)
    while len(chosen) < count:
        away = np.minimum(away, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if not away.any():
            break
        chosen.append(int(rng.choice(len(points), p=away / away.sum())))
    return points[chosen]


def improved(points: Array, centres: Array, steps: int) -> tuple[Array, Array]:
    """Take steps of Lloyd's method. Return the centres that have points, and each point's."""
    for _ in range(steps):
        cell = np.unique(nearest(points, centres), return_inverse=True)[1]
        sums = np.column_stack([np.bincount(cell, each) for each in points.T])
        centres = sums / np.bincount(cell)[:, None]
    return centres, cell

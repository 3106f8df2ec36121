"""Proximal maps in closed form.

Each stands for a convex function h: the indicator of a set, or a penalty. Called with
`(point, stepsize)`, it returns the u that minimises h(u) + ‖u − point‖² / (2 stepsize), which for
a set is the nearest point. `value(point)` is h, and `diameter(size)` that of its domain in `size`
dimensions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError

# A mean of feasible points leaves the set by rounding, far less than this share of their size.
_MEMBERSHIP = 1e-9
# Below this many entries, sorting is faster than first discarding those that end at zero.
_SORT_AT_ONCE = 1000


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """The set lower ≤ x ≤ upper. Each bound is a number or a vector, and may be infinite."""

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        low = _numbers("Box's lower", lower, finite=False)
        high = _numbers("Box's upper", upper, finite=False)
        if low.ndim and high.ndim and len(low) != len(high):
            raise ModelError(f"Box has {len(low)} lower bounds but {len(high)} upper bounds.")
        empty = np.flatnonzero((low > high) | (low == math.inf) | (high == -math.inf))
        if len(empty):
            raise ModelError(f"Box is empty: no number lies between its bounds at {empty[0]}.")
        object.__setattr__(self, "lower", low)
        object.__setattr__(self, "upper", high)

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def diameter(self, size: int) -> float:
        return float(np.linalg.norm(_spread("Box", self.upper - self.lower, size)))

    def value(self, point: Array) -> float:
        return _indicator(point, self(point))


@dataclass(frozen=True)
class Simplex:
    """The set of x ≥ 0 whose entries sum to `total`."""

    total: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", _length("Simplex's total", self.total))

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        # The answer is max(point − level, 0). Measuring from the top keeps the total's digits
        # when the point is far away.
        shifted = kept = np.subtract(point, np.maximum.reduce(point), dtype=float)
        while len(kept) > _SORT_AT_ONCE:
            before = len(kept)
            # Both are lower bounds on the level.
            kept = kept[kept >= max(-self.total, (kept.sum() - self.total) / before)]
            if 4 * len(kept) > 3 * before:
                break
        sums = np.sort(kept)[::-1].cumsum()
        shifted -= ((sums - self.total) / np.arange(1, len(sums) + 1)).max()
        return np.maximum(shifted, 0.0, out=shifted)

    def diameter(self, size: int) -> float:
        return math.sqrt(2) * self.total if size > 1 else 0.0

    def value(self, point: Array) -> float:
        return _indicator(point, self(point))


@dataclass(frozen=True, eq=False, init=False)
class Ball:
    """The set ‖x − centre‖ ≤ radius. The centre is a vector, or one number for every entry."""

    centre: Array
    radius: float

    def __init__(self, centre: ArrayLike = 0.0, radius: float = 1.0) -> None:
        object.__setattr__(self, "centre", _numbers("Ball's centre", centre))
        object.__setattr__(self, "radius", _length("Ball's radius", radius))

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        offset = point - self.centre
        distance = math.sqrt(offset @ offset)
        if distance <= self.radius:
            return np.array(point, dtype=float)
        return self.centre + offset * (self.radius / distance)

    def diameter(self, size: int) -> float:
        _spread("Ball", self.centre, size)
        return 2 * self.radius

    def value(self, point: Array) -> float:
        return _indicator(point, self(point))


@dataclass(frozen=True, eq=False, init=False)
class L1:
    """The penalty Σ weight |x|. The weight is a number or a vector."""

    weight: Array

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        weights = _numbers("L1's weight", weight)
        if (weights < 0).any():
            raise ModelError("L1's weight must not be negative: the penalty would not be convex.")
        object.__setattr__(self, "weight", weights)

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        shrinkage = stepsize * self.weight
        return point - np.minimum(np.maximum(point, -shrinkage), shrinkage)

    def diameter(self, size: int) -> float:
        _spread("L1", self.weight, size)
        return math.inf

    def value(self, point: Array) -> float:
        return float(np.sum(self.weight * np.abs(point)))


def _numbers(name: str, given: ArrayLike, *, finite: bool = True) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a number or a vector, not {given!r}.") from error
    if values.ndim > 1:
        raise ModelError(f"{name} must be a number or a vector, not of shape {values.shape}.")
    if np.isnan(values).any():
        raise ModelError(f"{name} holds None or NaN. Write numbers, with inf for no bound.")
    if finite and np.isinf(values).any():
        raise ModelError(f"{name} must be finite.")
    values.flags.writeable = False
    return values


def _length(name: str, given: float) -> float:
    value = _numbers(name, given)
    if value.ndim or value < 0:
        raise ModelError(f"{name} must be one number, 0 or more, not {given!r}.")
    return float(value)


def _spread(name: str, values: Array, size: int) -> Array:
    if values.ndim and len(values) != size:
        raise ModelError(f"The {name} has {len(values)} entries, but the point has {size}.")
    return np.broadcast_to(values, size)


def _indicator(point: Array, nearest: Array) -> float:
    inside = np.linalg.norm(point - nearest) <= _MEMBERSHIP * (1 + np.linalg.norm(nearest))
    return 0.0 if inside else math.inf

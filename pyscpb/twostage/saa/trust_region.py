"""The trust-region method of Linderoth and Wright (2003), which stabilises the master problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.saa.benders_cuts import BendersCuts, Exhausted
from pyscpb.twostage.saa.sample_average import Evaluation

_FIRST_RADIUS = 0.02  # of a typical entry of the start
_NARROWEST = 0.05  # the squared width for an entry at 0, beside that for a typical one
_ENDLESS = 1e8  # times the start's size: a trust region that grows this far has found a ray
_WORTH_AN_ITERATION = 0.15  # of the slack
# The actual gain over the predicted one, at which a step is taken, the radius grows, it grows
# fast, it shrinks at the second such step, and it shrinks at once.
_ACCEPTED, _GOOD, _EXACT, _POOR, _BAD = 1e-4, 0.5, 0.9, -0.5, -2.0
_LINEAR = 1 - 1e-6  # along a line the radius grows ever faster, so that a ray soon shows
# Where the optimum is a wide face, steps run off along it and the bound stalls. After `_IDLE`
# iterations without progress, `NEAR_ENOUGH` slacks will do; after `_STUCK`, the bound stands.
NEAR_ENOUGH, _PROGRESS, _IDLE, _STUCK = 3, 0.9, 3, 25


class Ray(Exception):
    """The SAA problem is unbounded: its value falls without limit along the step in `args`."""


class TrustRegion:
    """Minimises the SAA objective between `lower` and `upper`, with integrality relaxed.

    Each step solves the master problem in a box around the best point. The lower bound `bound`
    holds between `lower` and `upper`, and not only in that box.
    """

    def __init__(self, cuts: BendersCuts, lower: Array, upper: Array, radius: float = 0.0) -> None:
        self._cuts, self._lower, self._upper = cuts, lower, upper
        self.radius, self.bound = radius, -math.inf
        self._nulls, self._growth = 0, 1

    def descend(
        self,
        centre: Evaluation,
        slack_at: Callable[[float], float],
        near_enough: float = NEAR_ENOUGH,
    ) -> Evaluation:
        """Iterate until the bound is within the slack or stops rising, and return the centre."""
        self.radius = self.radius or _FIRST_RADIUS * _typical(centre.point)
        self._limit = _ENDLESS * _typical(centre.point)
        narrowest, idle = math.inf, 0
        while True:
            slack = slack_at(centre.value)
            point, predicted = self._step(centre)
            if predicted <= slack:
                gap = centre.value - self._raise_bound()
                idle = idle + 1 if _PROGRESS * narrowest < gap < math.inf else 0
                narrowest = narrowest if idle else gap
                if gap <= (near_enough if idle >= _IDLE else 1) * slack or idle >= _STUCK:
                    return centre
            # Where the master predicts next to no gain, its minimum lies further out.
            while predicted <= _WORTH_AN_ITERATION * slack:
                self.radius *= 2
                if self.radius > self._limit:
                    raise Exhausted
                point, predicted = self._step(centre)
            self._cuts.master.drop_slack_cuts()
            found = self._cuts.visit(point)
            if found.value < math.inf:
                ratio = (centre.value - found.value) / predicted
                self._resize(centre.point, point - centre.point, ratio)
                centre = found if ratio >= _ACCEPTED else centre

    def last_bound(self, deadline: Deadline) -> float:
        """Return the bound that the cuts give after a stop, as far as this deadline allows."""
        self._cuts.master.deadline = deadline
        with suppress(Expired, Exhausted, Failure):
            self._raise_bound()
        return self.bound

    def _resize(self, centre: Array, step: Array, ratio: float) -> None:
        length = float(np.abs(step / _widths(centre)).max())
        self._nulls = 0 if ratio >= _ACCEPTED else self._nulls + 1
        to_the_edge = length >= 0.99 * self.radius
        self._growth = 4 * self._growth if ratio >= _LINEAR and to_the_edge else 1
        if ratio >= _GOOD and to_the_edge:
            if length > self._limit:
                if self._raise_bound() == -math.inf:
                    raise Ray(step)
                self._limit *= _ENDLESS  # a bound, however far, ends this line
            factor = max(self._growth, 4 if ratio >= _EXACT else 2)
            self.radius = min(factor * self.radius, 2 * self._limit)
        elif ratio < _BAD or (ratio < _POOR and self._nulls >= 2):
            self.radius, self._nulls = (length or self.radius) / min(max(-ratio, 2), 4), 0

    def _step(self, centre: Evaluation) -> tuple[Array, float]:
        """Return the master's minimiser in the trust region, and the gain that it predicts."""
        point, half_widths = centre.point, self.radius * _widths(centre.point)
        lower, upper = (
            np.maximum(self._lower, point - half_widths),
            np.minimum(self._upper, point + half_widths),
        )
        box = np.minimum(lower, self._upper), np.maximum(upper, self._lower)
        trial = self._cuts.master.solve(*box)
        if trial.value == -math.inf:  # within a box, only for numbers past the solver's precision
            raise Ray(point) if self._raise_bound() == -math.inf else Exhausted
        return trial.point, centre.value - trial.value

    def _raise_bound(self) -> float:
        bound = self._cuts.master.solve(self._lower, self._upper).bound
        if bound == math.inf:  # only rounding can have excluded the centre
            raise Exhausted
        self.bound = max(self.bound, bound)
        return self.bound


def _widths(point: Array) -> Array:
    return np.sqrt(np.clip(np.abs(point) / _typical(point), _NARROWEST, 1.0))


def _typical(point: Array) -> float:
    sizes = np.abs(point)
    return max(float(sizes @ sizes / sizes.sum()) if sizes.any() else 0.0, 1.0)

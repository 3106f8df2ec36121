"""How large a set is, as far as projections onto it can tell."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.projection.closed_form import Ball, Box, Simplex
from pyscpb.projection.select import Projection

_DIRECTIONS, _REFINEMENTS = 4, 3
_FAR = 1e4  # times the start's length; what follows a point this far out is unbounded


class Extent:
    def __init__(self, projection: Projection, start: Array, rng: np.random.Generator) -> None:
        self._project, self._start, self._rng = projection, start, rng
        self._scale = max(float(np.linalg.norm(start)), 1.0)

    def diameter(self) -> float:
        """For an unbounded set, twice the start's length stands in."""
        return self._diameter if self._diameter < np.inf else 2 * self._scale

    def random_point(self) -> Array:
        return self._project(self._start + self.diameter() * self._rng.random() * self._direction())

    @cached_property
    def _diameter(self) -> float:
        if isinstance(self._project, Box | Simplex | Ball):
            return self._project.diameter(len(self._start))
        longest, distance = 0.0, _FAR * self._scale
        for _ in range(_DIRECTIONS):
            direction = self._direction()
            # The chord between the two extremes of a direction is a better direction.
            for _ in range(_REFINEMENTS):
                ends = [
                    self._project(self._start + side * distance * direction) for side in (1, -1)
                ]
                length = float(np.linalg.norm(ends[0] - ends[1]))
                if length > distance / 2:
                    return np.inf
                longest = max(longest, length)
                direction = (ends[0] - ends[1]) / (length or 1.0)
        return longest

    def _direction(self) -> Array:
        direction = self._rng.normal(size=len(self._start))
        return direction / np.linalg.norm(direction)

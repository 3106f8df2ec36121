"""The incumbent of a run: its best decision so far, and what it has learned and spent."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts


class Incumbent:
    """This is all that a method changes, and all that a run needs in order to end at any moment.

    `on_move` hears of each new decision. `bound` is a lower bound on the optimum that is proved
    on all scenarios, and `searched` tells whether the decision is more than a start.
    """

    def __init__(self, on_move: Callable[[Incumbent], None] = lambda incumbent: None) -> None:
        self._point: Array | None = None
        self._cuts = FeasibilityCuts()
        self._samples = 0
        self._on_move = on_move
        self._rates: dict[bytes, tuple[Array, Array]] = {}
        self.bound, self.searched = -math.inf, False

    @property
    def exists(self) -> bool:
        """Tell whether there is a decision yet."""
        return self._point is not None

    @property
    def point(self) -> Array:
        """Return the decision, as a point of the run's `Context.problem`."""
        assert self._point is not None
        return self._point

    @property
    def cuts(self) -> FeasibilityCuts:
        return self._cuts

    @property
    def samples(self) -> int:
        """Return the second-stage solves that the search has spent."""
        return self._samples

    def move_to(self, point: Array, searched: bool = True) -> None:
        if self._point is None or not np.array_equal(point, self._point):
            self.searched = searched
        self._point = point
        self._on_move(self)

    def add_cuts(self, cuts: FeasibilityCuts) -> None:
        """Add feasibility cuts. They may repeat those that are known."""
        self._cuts += cuts

    def note_rates(self, point: Array, rates: Array, slope: Array) -> None:
        """Keep what a sample's solve has left for the shadow prices at its decision."""
        self._rates[point.tobytes()] = rates, slope

    def rates_at(self, point: Array) -> tuple[Array, Array] | None:
        return self._rates.get(point.tobytes())

    def spend(self, samples: int) -> None:
        self._samples += samples

"""The problem as the paper's methods see it: minimise E[F(x, ξ)] + h(x)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyscpb.common.arrays import Array

# x → F(x, ξ) and a subgradient, for a fresh ξ at each call.
Oracle = Callable[[Array], tuple[float, Array]]
# (point, stepsize) → the u that minimises h(u) + ‖u − point‖² / (2 stepsize).
Prox = Callable[[Array, float], Array]


@dataclass(frozen=True)
class Composite:
    """A problem, a feasible start, and the limits of one run.

    The methods keep the arrays that `oracle` and `prox` return, so those must not be reused.
    `diameter` and `random_point` (a feasible one) are called only when a method needs D or M and
    was not given it. `budget` caps all oracle calls, those that estimate M included.
    `keep_going(calls, running estimate of F)` follows every call; False ends the run with its
    output so far.
    """

    oracle: Oracle
    prox: Prox
    start: Array
    diameter: Callable[[], float]
    random_point: Callable[[], Array]
    budget: int | None
    keep_going: Callable[[int, float], bool]
    may_have_poles: bool = False  # points of infinite slope, which must not set M

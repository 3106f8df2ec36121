"""The paper's composite problem, minimise E[F(x, ξ)] + h(x), from NumPy callables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, UnboundedError, warn

# x → F(x, ξ) and a subgradient, for a fresh ξ at each call.
SampledOracle = Callable[[Array], tuple[float, Array]]
# (point, stepsize) → the u that minimises h(u) + ‖u − point‖² / (2 stepsize).
Prox = Callable[[Array, float], Array]

# The pilot's distance grows about as exp(2√calls), so this many cross any scale of a double.
MOST_CALLS = 1000
SHARE = 10  # at most one call in this many goes to the pilot
FIRST_STEP = 1e-4  # relative to the start: too small costs a few calls, too large is never undone
RUNAWAY = 1e18  # times the first step; a pilot that is pulled one way throughout passes 1e25


@dataclass(frozen=True)
class Composite:
    """A problem, a feasible start, and the limits of one run.

    The methods keep the arrays that `oracle` and `prox` return, so those must not be reused.
    `diameter` and `random_point` (a feasible one) are called only when a method needs D or M and
    was not given it. `budget` caps all oracle calls, those that estimate M included.
    `keep_going(calls, running estimate of F)` follows every call; False ends the run with its
    output so far.
    """

    oracle: SampledOracle
    prox: Prox
    start: Array
    diameter: Callable[[], float]
    random_point: Callable[[], Array]
    budget: int | None
    keep_going: Callable[[int, float], bool]
    may_have_poles: bool = False  # points of infinite slope, which must not set M


def pilot_distance(composite: Composite) -> float:
    """Estimate the distance to the optimum, as twice what a short pilot run gets from the start.

    The pilot steps by its distance so far over the root of its summed squared subgradients
    (Ivgi, Hinder and Carmon's DoG), which needs no scale and levels off near the optimum.
    """
    budget = composite.budget
    calls = MOST_CALLS if budget is None else min(budget // SHARE, MOST_CALLS)
    x = start = composite.start
    distances = [FIRST_STEP * (1 + float(np.linalg.norm(start)))]
    squares = 0.0
    for call in range(1, calls + 1):
        value, subgradient = composite.oracle(x)
        squares += float(subgradient @ subgradient)
        stepsize = distances[-1] / (math.sqrt(squares) or 1.0)
        x = composite.prox(x - stepsize * subgradient, stepsize)
        distances.append(max(distances[-1], float(np.linalg.norm(x - start))))
        if distances[-1] > RUNAWAY * distances[0]:
            raise UnboundedError(
                f"The objective still falls at a distance of {distances[-1]:.3g} from the start. "
                "Check the subgradient's sign, or bound x with a prox such as pyscpb.Box."
            )
        if not composite.keep_going(call, value):
            return 2 * distances[-1]
    if calls < SHARE or distances[-1] > 2 * distances[3 * calls // 4]:
        warn(
            f"{calls} samples were too few to find how far the optimum is from the start, so the "
            "result may be far from it. Raise max_samples, or give that distance: "
            "method=pyscpb.SCPB(diameter=...)."
        )
        return max(2 * distances[-1], distances[0] / FIRST_STEP)
    return 2 * distances[-1]


def vector(name: str, given: Any, size: int | None = None) -> Array:
    """Return a user's vector as a new array, if it is finite. One number is a vector of one."""
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a vector of numbers, not {given!r:.80}.") from error
    if values.ndim != 1 or len(values) == 0 or size not in (None, len(values)):
        wanted = "a flat vector with entries" if size is None else f"({size},), like start"
        raise ModelError(f"{name} has shape {values.shape}. It must be {wanted}.")
    if not np.isfinite(values).all():
        entry = np.flatnonzero(~np.isfinite(values))[0]
        raise ModelError(f"{name} holds {values[entry]} at entry {entry}. It must be finite.")
    return values


@dataclass
class CallableOracle:
    """A stochastic oracle from a user's functions: it draws ξ and checks `oracle(x, ξ)`."""

    oracle: Callable[[Array, Any], Any]
    sample: Callable[[np.random.Generator], Any]
    rng: np.random.Generator
    calls: int = 0

    def __call__(self, x: Array) -> tuple[float, Array]:
        answer = self.oracle(x.copy(), self.sample(self.rng))
        self.calls += 1
        try:
            value, subgradient = answer
            value = np.asarray(value, dtype=float).item()
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"oracle(x, xi) must return (one number, a subgradient), not {answer!r:.80}."
            ) from error
        if not math.isfinite(value):
            raise ModelError(
                f"The oracle's value is {value} at call {self.calls}, where the largest |x| is "
                f"{np.abs(x).max():g}. It must be finite for every sample, wherever prox can "
                "lead. Narrow the set, or lower the stepsize if x has run away."
            )
        return value, vector(f"The oracle's subgradient at call {self.calls}", subgradient, len(x))


def checked_prox(prox: Prox) -> Prox:
    """Return a user's proximal operator, with a check of every point that it returns."""

    def checked(point: Array, stepsize: float) -> Array:
        return vector("The point that prox returned", prox(point.copy(), stepsize), len(point))

    return checked

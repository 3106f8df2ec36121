"""A user's NumPy callables, checked at every call and safe from each other's writes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import ModelError
from pyscpb.methods.sa.composite import Prox


def vector(name: str, given: Any, size: int | None = None) -> Array:
    """A finite copy of `given`. One number counts as a vector of one."""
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
class CheckedOracle:
    """Draws ξ and calls `oracle(x, ξ)`."""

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
    def checked(point: Array, stepsize: float) -> Array:
        return vector("The point that prox returned", prox(point.copy(), stepsize), len(point))

    return checked

"""The worst mean over a χ² ball of probabilities (Ben-Tal and others, 2013)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import within
from pyscpb.reformulation.risk.measure import RiskMeasure


@dataclass(frozen=True)
class ChiSquared(RiskMeasure):
    """The worst mean over all probabilities q with Σ (q − p)² / p ≤ `radius`.

    The p are those of a finite distribution. For a small radius this is the mean cost plus
    √`radius` standard deviations, and for a large one it is the worst outcome.
    """

    radius: float

    def __post_init__(self) -> None:
        hint = " 0 gives the mean, and 0.25 adds up to half a standard deviation to it."
        radius = within("ChiSquared's radius", self.radius, 0, math.inf, hint)
        object.__setattr__(self, "radius", radius)

    def adjusted_probabilities(self, costs: Array, probabilities: Array) -> Array:
        """Return the q for which q / p is 0 up to some cost, and rises linearly above it."""
        savings = costs.max() - costs
        kept = savings <= self._largest_saving_kept(savings, probabilities)
        mass = probabilities[kept].sum()
        given_kept = kept * probabilities / mass
        deviations = given_kept @ savings - savings
        variance = given_kept @ deviations**2
        # Dropping the other outcomes takes up part of the radius, and the tilt takes the rest.
        left = max(self.radius * mass - probabilities[~kept].sum(), 0.0)
        tilt = math.sqrt(left) / math.sqrt(variance) if variance else 0.0
        adjusted = given_kept * (1 + tilt * deviations).clip(min=0)
        return adjusted / adjusted.sum()

    def _largest_saving_kept(self, savings: Array, probabilities: Array) -> float:
        """Return how far below the highest cost the cheapest outcome with q > 0 lies.

        With q ∝ p (c − saving)⁺, Σ q² / p = E[(c − saving)⁺²] / E[(c − saving)⁺]². That falls as
        the cutoff c rises, and must be at most 1 + radius. Each saving in turn is tried as c. The
        two moments are summed from terms that are never negative, so near ties lose no digits.
        """
        order = np.argsort(savings)
        steps, mass = np.diff(savings[order]), probabilities[order].cumsum()[:-1]
        rises = mass * steps
        first = rises.cumsum()
        second = (steps * (2 * first - rises)).cumsum()
        inside = np.flatnonzero((first > 0) & (second / (1 + self.radius) <= first**2))
        return float(savings[order[inside[0] if len(inside) else -1]])

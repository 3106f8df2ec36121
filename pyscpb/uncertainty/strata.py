"""Strata of the outlying draws of a distribution that has no inverse CDF.

Such a distribution cannot be steered into its tails, but a draw is far cheaper than a solve. So
each sample draws many more values than it needs, and keeps the outliers among them. This is double
sampling for stratification (Neyman, 1938). Every sample estimates the stratum's probability anew,
so the spread between independent samples holds the error of that estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.records import storable

_MOST_DILUTED = 8.0  # times as probable as another, up to which a stratum can stand in for it


@storable
@dataclass(frozen=True)
class Score:
    """How far out a draw is in one direction: the sum or the largest of its standardised values.

    Those are `weights * (draw[columns] - centre)`. Negative weights give the lower tail.
    """

    columns: Array
    centre: Array
    weights: Array
    is_sum: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", indices(self.columns))

    def of(self, draws: Array) -> Array:
        """Return the score of each row of a source's values."""
        deviations = draws.T[self.columns]
        deviations -= self.centre[:, None]
        deviations *= self.weights[:, None]
        if len(deviations) == 1:
            return deviations[0]
        return deviations.sum(axis=0) if self.is_sum else deviations.max(axis=0)

    def is_same(self, other: Score) -> bool:
        return (
            self.is_sum == other.is_sum
            and np.array_equal(self.columns, other.columns)
            and np.array_equal(self.weights, other.weights)
        )


@storable
@dataclass(frozen=True)
class Stratum:
    """The draws of one source whose `score` exceeds `threshold`.

    Attributes:
        value: The name of the source's first value, by which any sampler that holds it finds it.
        probability: A rough one, which sizes samples and never enters a weight.
        affordable: How many draws a sample may make for each of its scenarios.
    """

    value: str
    score: Score
    threshold: float
    probability: float
    affordable: float

    def holds(self, draws: Array) -> Array:
        """Mark the rows of the source's values that are in the stratum."""
        return self.score.of(draws) > self.threshold

    def covers(self, other: Stratum) -> bool:
        """Tell whether this stratum holds the other one, and not much more."""
        return (
            self.value == other.value
            and self.score.is_same(other.score)
            and self.threshold <= other.threshold
            and self.probability <= _MOST_DILUTED * other.probability
        )

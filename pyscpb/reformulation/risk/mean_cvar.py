"""A mean plus CVaR, in the extensive form of Rockafellar and Uryasev (2000), and on given costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array


@dataclass(frozen=True)
class MeanCVaR:
    """The least value over η of `mean_weight` E[Z] + `weight` (η + E[(Z − η)⁺] / (1 − `level`)).

    For a fixed threshold η this is an expectation, so it can be sampled, and a linear program can
    hold it. The level 1 stands for the worst case.
    """

    level: float
    weight: float
    mean_weight: float

    @property
    def is_worst_case(self) -> bool:
        return self.level == 1

    def adjusted_probabilities(self, costs: Array, probabilities: Array) -> Array:
        """Return the outcomes' weights, scaled to sum to 1."""
        return self.outcome_weights(costs, probabilities) / (self.weight + self.mean_weight)

    def outcome_weights(self, costs: Array, probabilities: Array) -> Array:
        """Return the weight of each outcome in the measure. Outcomes lie along the last axis."""
        order = np.argsort(-costs, axis=-1, kind="stable")
        worse = probabilities[order].cumsum(axis=-1)
        covered = 1.0 * (worse > 0) if self.is_worst_case else worse / (1 - self.level)
        tail = np.empty(costs.shape)
        np.put_along_axis(tail, order, np.diff(np.minimum(covered, 1.0), prepend=0.0), axis=-1)
        return self.mean_weight * probabilities + self.weight * tail

    def values(self, costs: Array, threshold: float) -> Array:
        """Return values whose mean is the measure if `threshold` is the value at risk."""
        tail = tail_values(self.level, costs, threshold)
        return self.mean_weight * costs + self.weight * tail

    def as_data(self) -> dict[str, float]:
        """Return the form as a two-stage result records it. A `mean_weight` of 1 is left out."""
        data = {"level": self.level, "weight": self.weight}
        return data if self.mean_weight == 1 else {**data, "mean_weight": self.mean_weight}


def threshold(level: float, costs: Array, weights: Array | None = None) -> float:
    """Return the value at risk: the η that minimises η + E[(cost − η)⁺] / (1 − level)."""
    if level == 1:
        return float(costs.max())
    return float(np.quantile(costs, level, weights=weights, method="inverted_cdf"))


def finite_threshold(level: float, costs: Array, weights: Array | None = None) -> float:
    """Return the value at risk of the costs that are finite, or 0 if none is."""
    known = np.isfinite(costs)
    if not known.any():
        return 0.0
    return threshold(level, costs[known], None if weights is None else weights[known])


def tail_values(level: float, costs: Array, at: float) -> Array:
    """Return values whose mean is CVaR if `at` is the value at risk, and otherwise is larger."""
    excess = np.maximum(costs - at, 0.0)
    return at + (excess if level == 1 else excess / (1 - level))

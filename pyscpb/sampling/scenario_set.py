"""A weighted list of scenarios."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.common.arrays import Array


@dataclass(frozen=True)
class ScenarioSet:
    """Scenarios as rows of `features`, whose weighted sum stands for an expectation.

    An `exhaustive` set holds every scenario with its probability, so its sums are exact. Any other
    set is a sample, whatever its weights are, and its sums have a sampling error.

    The weights sum to 1. `mass` times a weighted sum is unbiased: under importance sampling it is
    the mean likelihood ratio, and otherwise it is 1.
    """

    features: Array
    weights: Array
    exhaustive: bool = False
    mass: float = 1.0

    @staticmethod
    def equally_likely(features: Array) -> ScenarioSet:
        return ScenarioSet(features, np.full(len(features), 1 / len(features)))

    @staticmethod
    def with_ratios(features: Array, ratios: Array) -> ScenarioSet:
        """Weight a sample by its likelihood ratios."""
        return ScenarioSet(features, ratios / ratios.sum(), mass=float(ratios.mean()))

    def __len__(self) -> int:
        return len(self.features)

    @property
    def ratios(self) -> Array:
        """Return each scenario's likelihood ratio, which is 1 in a sample of the true law."""
        return self.mass * len(self) * self.weights

    def given(self, event: Array) -> ScenarioSet:
        """Return the scenarios that the Boolean array marks, with their conditional weights."""
        weights = self.weights[event]
        return replace(self, features=self.features[event], weights=weights / weights.sum())

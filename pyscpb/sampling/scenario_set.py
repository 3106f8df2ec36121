"""A weighted list of scenarios."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.common.arrays import Array


@dataclass(frozen=True)
class ScenarioSet:
    """Scenarios as rows of `features`, whose weighted sum stands for an expectation.

    An `exhaustive` set holds every scenario with its probability, so its sums are exact. Any other
    set is a sample, whatever its weights are, and its sums have a sampling error.
    """

    features: Array
    weights: Array
    exhaustive: bool = False

    @staticmethod
    def equally_likely(features: Array) -> ScenarioSet:
        return ScenarioSet(features, np.full(len(features), 1 / len(features)))

    def __len__(self) -> int:
        return len(self.features)

    def given(self, event: Array) -> ScenarioSet:
        """Return the scenarios that the Boolean array marks, with their conditional weights."""
        weights = self.weights[event]
        return ScenarioSet(self.features[event], weights / weights.sum(), self.exhaustive)

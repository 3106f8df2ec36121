"""A partition of a sample's scenarios into cells, each of which stands for its mean scenario."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.sampler import ScenarioSet

_POWER_STEPS = 8  # towards the direction in which a cell's slopes differ most
_ALIKE = 1e-9  # relative; slopes or costs that differ by less are the same


def jensen_holds(problem: Problem) -> bool:
    """Tell whether Jensen's inequality holds: a mean scenario costs at most the mean cost.

    That is so if the second stage is linear, and its variables have fixed costs and coefficients.
    """
    stage = problem.second
    if stage.kind != "linear" or problem.has_integer_recourse:
        return False
    return not (stage.cost[stage.inputs :].random.any() or stage.own_matrix.value.random.any())


@dataclass(frozen=True)
class Cells:
    """A partition of scenarios, in which scenario s is in the cell `of[s]`. No cell is empty."""

    scenarios: ScenarioSet
    of: Array

    @staticmethod
    def single(scenarios: ScenarioSet) -> Cells:
        return Cells(scenarios, np.zeros(len(scenarios), dtype=int))

    def __len__(self) -> int:
        return int(self.of.max()) + 1

    @property
    def masses(self) -> Array:
        """The probability of each cell."""
        return np.bincount(self.of, self.scenarios.weights)

    def form(self, first: Stage, second: Stage) -> Stage:
        """Return the extensive form of the cells' mean scenarios."""
        features, weights, masses = self.scenarios.features, self.scenarios.weights, self.masses
        sums = [weights[self.of == k] @ features[self.of == k] for k in range(len(self))]
        return extensive_form(first, second, np.array(sums) / masses[:, None], masses)

    def split_by(self, marks: Array) -> Cells:
        """Split each cell into the scenarios that the Boolean array marks, and the others."""
        return Cells(self.scenarios, np.unique(2 * self.of + marks, return_inverse=True)[1])

    def refined(self, values: Array, slopes: Array) -> Cells:
        """Halve each cell where its scenarios' slopes differ most, or else by their costs.

        A cell whose scenarios have the same duals is exact at that decision.
        """
        marks = np.zeros(len(self.of), dtype=bool)
        for cell in range(len(self)):
            members = np.flatnonzero(self.of == cell)
            weights = self.scenarios.weights[members]
            marks[members] = _upper_half(values[members], slopes[members], weights / weights.sum())
        return self.split_by(marks)


def _upper_half(values: Array, slopes: Array, weights: Array) -> Array:
    deviations, scores = slopes - weights @ slopes, values - weights @ values
    if np.abs(deviations).max(initial=0.0) <= _ALIKE * np.abs(slopes).max(initial=0.0):
        return scores > _ALIKE * np.abs(values).max()
    direction = deviations[(weights * (deviations**2).sum(axis=1)).argmax()]
    for _ in range(_POWER_STEPS):
        scores = deviations @ (direction / np.linalg.norm(direction))
        direction = (weights * scores) @ deviations
    return scores > 0

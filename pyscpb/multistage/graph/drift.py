"""How the levels of autoregressions among a stage's incoming states move its random numbers.

A stage's value is convex in its sides. It is therefore convex in the level of a linear process, and
the chain rule gives a cut's slope. A log process raises its level to a power. That keeps the cut
valid if the power is between 0 and 1 and more of the value lowers the cost, as with an inflow.
"""

from __future__ import annotations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.graph.memory import Recall
from pyscpb.multistage.graph.sensitivity import Sensitivity

_SLIGHT = 1e-4  # of a cut's value; a term of the wrong sign that is no larger is left out


class Drift:
    """The moves of a node whose series are all states. The stage has these `features`."""

    def __init__(self, recall: Recall, stage: Stage, features: Array) -> None:
        self._recall, self._moves = recall, recall.moves
        self._features = [features.searchsorted(move.step.places) for move in recall.moves]
        self._sensitivities = [Sensitivity(stage, each) for each in self._features]

    def applied(self, undisturbed: Array, states: Array) -> tuple[Array, Array]:
        """Return the features at these states, and their slopes in the undisturbed ones."""
        if not self._moves:
            return undisturbed, np.broadcast_to(1.0, undisturbed.shape)
        shifts, scales = np.zeros(undisturbed.shape), np.ones(undisturbed.shape)
        memory = self._recall.memory_in(states)
        for move, own in zip(self._moves, self._features, strict=True):
            shifts[:, own], scales[:, own] = move.step.drift(memory[:, move.series])
        return shifts + scales * undisturbed, scales

    def slopes(self, duals: Array, states: Array, features: Array) -> Array:
        """Return what the levels add to the slopes in the states, by way of the features."""
        recall, found = self._recall, np.zeros(states.shape)
        if not self._moves:
            return found
        memory = recall.memory_in(states)
        by_series = np.zeros(memory.shape)
        for move, own in zip(self._moves, self._sensitivities, strict=True):
            by_series[:, move.series] = move.step.earlier_slopes(
                own.gradients(duals, states), features[:, own.features], memory[:, move.series]
            )
        found[:, recall.inputs] = by_series[:, recall.series] * recall.units
        return found

    def made_valid(self, points: Array, values: Array, slopes: Array) -> tuple[Array, Array, bool]:
        """Return cuts without their slight terms of the wrong sign, and whether all are valid."""
        recall, is_valid = self._recall, True
        for move in self._moves:
            matrix, is_held = move.step.coefficient, np.isin(move.series, recall.series)
            if not move.step.log or not is_held.any():
                continue
            powers = matrix.diagonal()
            if (matrix != np.diag(powers.clip(0, 1))).any():
                return values, slopes, False
            own = recall.inputs[recall.series.searchsorted(move.series[powers > 0])]
            terms = (slopes[:, own] * points[:, own] / powers[powers > 0]).clip(min=0)
            is_slight = terms <= _SLIGHT * (1 + np.abs(values[:, None]))
            values, slopes = values - (terms * is_slight).sum(axis=1), slopes.copy()
            slopes[:, own] *= ~is_slight | (terms == 0)
            is_valid &= bool(is_slight.all())
        return values, slopes, is_valid

"""The epigraph of a risk measure in an extensive form, built up one cut at a time.

A coherent measure of the costs z is the largest q·z over its set of probabilities q. So `t ≥ q·z`
holds for the risk t and any such q, and is tight where q are the adjusted probabilities of z.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.reformulation.risk.measure import RiskMeasure, outcome_weights

_VIOLATED = 1e-10  # relative; a cut that is violated by less adds nothing


@dataclass(frozen=True)
class RiskNode:
    """The column `total` is to be the sum of the `own` columns plus the risk of the `children`."""

    total: int
    own: Array
    children: Array
    probabilities: Array


@dataclass(frozen=True)
class Epigraph:
    """The nodes at which an extensive form applies a measure. Children come before parents."""

    risk: RiskMeasure
    nodes: list[RiskNode]

    def with_mean_cuts(self, form: Stage) -> Stage:
        """Return the form in which each node's risk is at least its children's mean."""
        return _with_cuts(form, [(node, node.probabilities) for node in self.nodes])

    def with_cuts_at(self, form: Stage, point: Array, valued: Array) -> Stage:
        """Return the form with the cuts that are tight at `valued` and that `point` violates."""

        def violated() -> Iterator[tuple[RiskNode, Array]]:
            for node in self.nodes:
                weights = self._weights(node, valued)
                least = point[node.own].sum() + weights @ point[node.children]
                if least - point[node.total] > _VIOLATED * (1 + abs(least)):
                    yield node, weights

        return _with_cuts(form, cuts) if (cuts := list(violated())) else form

    def ignores_some(self, point: Array) -> bool:
        """Tell whether some child has no weight in its parent's risk at this point."""
        return not all(self._weights(node, point).all() for node in self.nodes)

    def valued(self, point: Array) -> Array:
        """Return the point with each node's total at its true value, which meets every cut."""
        point = point.copy()
        for node in self.nodes:
            risk = self._weights(node, point) @ point[node.children]
            point[node.total] = point[node.own].sum() + risk
        return point

    def _weights(self, node: RiskNode, point: Array) -> Array:
        return outcome_weights(self.risk, point[node.children], node.probabilities)


def with_cost_as_variable(stage: Stage) -> Stage:
    """Return the stage whose objective is a new last variable that bounds the old objective."""
    row, used = stage.rows, np.flatnonzero((stage.cost.base != 0) | stage.cost.random)
    entries = Entries(
        np.zeros(len(used) + 1, dtype=int),
        indices([*used, stage.columns]),
        Affine.join(stage.cost[used], [-1.0]),
    )

    def moved(owner: Array) -> Array:
        return np.where(owner == OBJECTIVE, row, owner)

    return replace(
        stage.with_variables(np.ones(1), -np.inf, np.inf).with_rows(
            entries, [-np.inf], stage.constant.times(-1.0)
        ),
        cost=Affine.fixed(np.arange(stage.columns + 1) == stage.columns),
        constant=Affine.fixed(0.0),
        squares=replace(stage.squares, owner=moved(stage.squares.owner)),
        smooth=tuple(replace(part, owner=moved(part.owner)) for part in stage.smooth),
    )


def _with_cuts(form: Stage, cuts: list[tuple[RiskNode, Array]]) -> Stage:
    terms = [
        Entries.fixed(row, columns, values)
        for row, (node, weights) in enumerate(cuts)
        for columns, values in (
            ([node.total], 1.0),
            (node.own, -1.0),
            (node.children[weights > 0], -weights[weights > 0]),
        )
    ]
    entries = Entries.join([Entries.fixed(), *terms])
    return form.with_rows(entries, np.zeros(len(cuts)), np.full(len(cuts), np.inf))

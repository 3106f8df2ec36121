"""A linear stage as a parametric LP, whose parameters follow the decision and the scenario."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, LinearMap
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.linear import highs


class ParametricLP:
    """The rows, bounds, costs and coefficients that depend on the inputs or the scenario.

    `at` lists their values side by side; the slices say where each kind stands in that list.
    """

    def __init__(self, stage: Stage) -> None:
        links, own = stage.links, stage.own_matrix
        moving = stage.row_lower.random | stage.row_upper.random
        moving[links.row] = True
        cost = stage.cost[stage.inputs :]
        self.rows, self.bounds, self.costs = (
            np.flatnonzero(mask).astype(np.int32)
            for mask in (moving, stage.lower.random | stage.upper.random, cost.random)
        )
        coefficients = own[own.value.random]
        self.places = list(
            zip(coefficients.row.tolist(), coefficients.column.tolist(), strict=True)
        )
        parts = (
            *(stage.row_lower[self.rows], stage.row_upper[self.rows]),
            *(stage.lower[self.bounds], stage.upper[self.bounds]),
            *(cost[self.costs], coefficients.value),
        )
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.row_lower, self.row_upper, self.lower, self.upper, self.cost, self.coefficient = (
            slice(ends[i], ends[i + 1]) for i in range(len(parts))
        )
        self.values = Affine.join(*parts)
        links = replace(links, row=np.searchsorted(self.rows, links.row))
        self.links = LinearMap(links, (len(self.rows), stage.inputs))
        self.input_cost, self.constant = stage.cost[: stage.inputs], stage.constant
        self.model = highs.model_of(stage)

    def at(self, inputs: Array, features: Array) -> Array:
        """Return the changing numbers, with the inputs' terms T x moved to the rows' sides."""
        values, shift = np.array(self.values.at(features)), self.links.times(inputs, features)
        values[..., self.row_lower] -= shift
        values[..., self.row_upper] -= shift
        return values

    def offset(self, inputs: Array, features: Array) -> Array:
        """Return the part of the objective that no variable changes."""
        return self.constant.at(features)[..., 0] + self.input_cost.at(features) @ inputs

    def subgradient(self, duals: Array, features: Array) -> Array:
        """Return the subgradient c − Tᵀπ, from the duals π of `rows`."""
        return self.input_cost.at(features) - self.links.transposed_times(duals, features)


_KNOWN: WeakKeyDictionary[Stage, ParametricLP] = WeakKeyDictionary()


def parametric_lp(stage: Stage) -> ParametricLP:
    """Return the parametric LP of a stage. It is cached, since every task makes its own oracle."""
    if stage not in _KNOWN:
        _KNOWN[stage] = ParametricLP(stage)
    return _KNOWN[stage]

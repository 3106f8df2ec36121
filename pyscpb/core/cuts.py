"""Optimality and feasibility cuts, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.records import storable
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import Stage

Slopes: TypeAlias = Array | sp.csr_array  # a row for each cut. Cuts by block are sparse

NO_GROUP = -1  # that of a feasibility cut, which bounds no θ


@dataclass(frozen=True)
class CutPool:
    """The cuts of an L-shaped master problem, with a θ for each group of scenarios.

    Cut k says `slopes[k] @ x - θ[group[k]] <= limits[k]`.
    """

    slopes: Slopes
    limits: Array
    group: Array

    @staticmethod
    def empty(variables: int) -> CutPool:
        return CutPool(np.zeros((0, variables)), np.zeros(0), np.zeros(0, dtype=int))

    def __len__(self) -> int:
        return len(self.limits)

    def __getitem__(self, chosen: Array) -> CutPool:
        return CutPool(self.slopes[chosen], self.limits[chosen], self.group[chosen])

    def __add__(self, other: CutPool) -> CutPool:
        both = [self.slopes, other.slopes]
        return CutPool(
            sp.vstack(list(map(sp.csr_array, both)))
            if any(map(sp.issparse, both))
            else np.vstack(both),
            np.concatenate([self.limits, other.limits]),
            np.concatenate([self.group, other.group]),
        )

    def values(self, point: Array) -> Array:
        """Return each cut's lower bound on its θ at a point."""
        return self.slopes @ point - self.limits

    def heights(self, point: Array, groups: int) -> Array:
        """Return the highest cut of each group at a point."""
        heights = np.full(groups + 1, -np.inf)  # the last place takes the feasibility cuts
        np.maximum.at(heights, self.group, self.values(point))
        return heights[:-1]

    def entries(self) -> Entries:
        """Return the cuts as rows over x and then θ, row by row."""
        if sp.issparse(self.slopes):
            own = np.flatnonzero(self.group != NO_GROUP)
            shape = len(self), self.group.max(initial=0) + 1
            thetas = sp.csr_array((np.full(len(own), -1.0), (own, self.group[own])), shape)
            return Entries.of(sp.hstack([self.slopes, thetas], format="csr"))
        dense = np.column_stack([self.slopes, np.where(self.group == NO_GROUP, 0.0, -1.0)])
        rows, columns = np.nonzero(dense)
        theta = np.where(columns == self.slopes.shape[1], self.group[rows], 0)
        return Entries.fixed(rows, columns + theta, dense[rows, columns])


@storable
@dataclass(frozen=True)
class FeasibilityCuts:
    """The feasibility cuts `slopes @ x <= limits`.

    `scenarios[k]` holds the features of the scenario that gave cut k.
    """

    slopes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    limits: Array = field(default_factory=lambda: np.zeros(0))
    scenarios: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.limits)

    def __add__(self, other: FeasibilityCuts) -> FeasibilityCuts:
        """Join two sets of cuts. Of those with equal slopes, only the tightest stays."""
        parts = [part for part in (self, other) if len(part)]
        if not len(other):
            return self
        slopes = np.vstack([part.slopes for part in parts])
        limits = np.concatenate([part.limits for part in parts])
        order = np.argsort(limits, kind="stable")
        kept = np.sort(order[np.unique(slopes[order] + 0.0, axis=0, return_index=True)[1]])
        return FeasibilityCuts(
            slopes[kept], limits[kept], np.vstack([p.scenarios for p in parts])[kept]
        )

    def on(self, first: Stage) -> Stage:
        """The first stage with the cuts as further rows."""
        if not len(self):
            return first
        return first.with_rows(Entries.of(self.slopes), np.full(len(self), -np.inf), self.limits)

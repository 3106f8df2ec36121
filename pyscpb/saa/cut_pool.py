"""The cut pool: the optimality and feasibility cuts of a master problem, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.stage.affine import Entries

Slopes: TypeAlias = Array | sp.csr_array  # a row for each cut. Cuts by block are sparse

NO_GROUP = -1  # that of a feasibility cut, which bounds no θ


@dataclass(frozen=True)
class CutPool:
    """Cut k says `slopes[k] @ x - θ[group[k]] <= limits[k]`, for one group of scenarios."""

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

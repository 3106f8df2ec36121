"""Vectors and sparse matrices whose entries depend on the scenario.

A scenario reaches them as its *features*: the random values, followed by whatever nonlinear
functions of those the model uses. Every coefficient is affine in the features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
NO_FEATURES: Array = np.zeros(0)


def indices(values: ArrayLike = ()) -> Array:
    return np.asarray(values, dtype=np.int64)


@dataclass(frozen=True)
class Affine:
    """The vector `base + slope @ features`. A narrow slope ignores the later features."""

    base: Array
    slope: sp.csr_array

    @staticmethod
    def fixed(values: ArrayLike = ()) -> Affine:
        base = np.array(values, dtype=float).ravel()
        return Affine(base, sp.csr_array((len(base), 0)))

    @staticmethod
    def join(*parts: Affine | ArrayLike) -> Affine:
        vectors = [part if isinstance(part, Affine) else Affine.fixed(part) for part in parts]
        base = np.concatenate([vector.base for vector in vectors])
        width = max(vector.slope.shape[1] for vector in vectors)
        if width == 0:
            return Affine.fixed(base)
        slopes = [
            sp.csr_array((s.data, s.indices, s.indptr), shape=(s.shape[0], width))
            for s in (vector.slope for vector in vectors)
        ]
        return Affine(base, sp.vstack(slopes, format="csr"))

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, chosen: Array | slice) -> Affine:
        if self.slope.nnz == 0:
            return Affine.fixed(self.base[chosen])
        return Affine(self.base[chosen], self.slope[chosen])

    def times(self, factor: Array | float) -> Affine:
        slope = self.slope.copy()
        slope.data *= np.repeat(np.broadcast_to(factor, len(self)), np.diff(slope.indptr))
        return Affine(self.base * factor, slope)

    @cached_property
    def random(self) -> Array:
        """For each entry, whether it depends on the scenario."""
        return np.diff(self.slope.indptr) > 0

    def at(self, features: Array) -> Array:
        """The vector for one scenario, or a row for each row of `features`."""
        if self.slope.nnz == 0:
            shape = (*features.shape[:-1], len(self))
            return self.base if features.ndim == 1 else np.broadcast_to(self.base, shape)
        return self.base + (self.slope @ features[..., : self.slope.shape[1]].T).T


@dataclass(frozen=True)
class Entries:
    """A sparse matrix as triplets. No position appears twice."""

    row: Array
    column: Array
    value: Affine

    @staticmethod
    def fixed(row: ArrayLike = (), column: ArrayLike = (), value: ArrayLike = ()) -> Entries:
        rows, columns, values = np.broadcast_arrays(indices(row), indices(column), value)
        return Entries(rows.ravel(), columns.ravel(), Affine.fixed(values))

    @staticmethod
    def join(parts: Sequence[Entries]) -> Entries:
        return Entries(
            np.concatenate([part.row for part in parts]),
            np.concatenate([part.column for part in parts]),
            Affine.join(*(part.value for part in parts)),
        )

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: Array) -> Entries:
        return Entries(self.row[chosen], self.column[chosen], self.value[chosen])

    def shifted(self, rows: int = 0, columns: int = 0) -> Entries:
        return Entries(self.row + rows, self.column + columns, self.value)

    def at(self, features: Array, shape: tuple[int, int]) -> sp.csr_array:
        return sp.csr_array((self.value.at(features), (self.row, self.column)), shape=shape)

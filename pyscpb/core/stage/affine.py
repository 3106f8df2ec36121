"""Vectors and sparse matrices whose entries depend on the scenario.

A scenario reaches them as its *features*: the random values, followed by whatever nonlinear
functions of those the model uses. Every coefficient is affine in the features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pyscpb.core.arrays import Array, indices, quickest

NO_FEATURES: Array = np.zeros(0)


@lru_cache(maxsize=64)
def _no_slope(length: int) -> sp.csr_array:
    """Shared, since SciPy takes longer to make one than most small vectors take to use."""
    return sp.csr_array((length, 0))


@dataclass(frozen=True)
class Affine:
    """A random vector, `base + slope @ features`.

    `slope` may have fewer columns than there are features, and then the later ones do not enter.
    """

    base: Array
    slope: sp.csr_array

    @staticmethod
    def fixed(values: ArrayLike = ()) -> Affine:
        """Return a vector that does not depend on the scenario."""
        base = np.array(values, dtype=float).ravel()
        return Affine(base, _no_slope(len(base)))

    @staticmethod
    def features(chosen: Array) -> Affine:
        """The vector of these features themselves."""
        count = len(chosen)
        shape = count, int(chosen.max(initial=-1)) + 1
        return Affine(
            np.zeros(count), sp.csr_array((np.ones(count), (np.arange(count), chosen)), shape)
        )

    @staticmethod
    def join(*parts: Affine | ArrayLike) -> Affine:
        """Concatenate vectors."""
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
        if not self.slope.nnz:
            return Affine(self.base * factor, self.slope)
        slope = self.slope.copy()
        slope.data *= np.repeat(np.broadcast_to(factor, len(self)), np.diff(slope.indptr))
        return Affine(self.base * factor, slope)

    def plus(self, other: Affine) -> Affine:
        slopes, count = Affine.join(self, other).slope, len(self)
        slope = sp.csr_array(slopes[:count] + slopes[count:])
        slope.eliminate_zeros()
        return Affine(self.base + other.base, slope)

    def with_features(self, chosen: Array) -> Affine:
        """Renumber the features as positions in `chosen`, which ascends and has all in use."""
        slope = self.slope
        if not slope.nnz:
            return Affine.fixed(self.base)
        parts = slope.data, chosen.searchsorted(slope.indices), slope.indptr
        return Affine(self.base, sp.csr_array(parts, shape=(len(self), len(chosen))))

    def combined(self, matrix: sp.csr_array) -> Affine:
        """The vector `matrix @ self`."""
        slope = sp.csr_array(matrix @ self.slope)
        slope.eliminate_zeros()
        return Affine(matrix @ self.base, slope)

    @cached_property
    def random(self) -> Array:
        """For each entry, whether it depends on the scenario."""
        return np.diff(self.slope.indptr) > 0

    @cached_property
    def _slope(self) -> Any:
        return quickest(self.slope)

    @cached_property
    def slope_rows(self) -> Array:
        """The row of each of the slope's entries."""
        return np.repeat(np.arange(len(self)), np.diff(self.slope.indptr))

    def at(self, features: Array) -> Array:
        """The vector for one scenario, or a row for each row of `features`."""
        slope = self.slope
        if not slope.data.size:
            if features.ndim == 1:
                return self.base
            return np.broadcast_to(self.base, (*features.shape[:-1], len(self)))
        if features.ndim == 1:  # SciPy takes longer to begin a product than this takes
            terms = slope.data * features[slope.indices]
            return self.base + np.bincount(self.slope_rows, terms, len(self.base))
        return self.base + (self._slope @ features[..., : self.slope.shape[1]].T).T


@dataclass(frozen=True)
class Entries:
    """A random sparse matrix, as triplets of row, column and value. No position appears twice."""

    row: Array
    column: Array
    value: Affine

    @staticmethod
    def fixed(row: ArrayLike = (), column: ArrayLike = (), value: ArrayLike = ()) -> Entries:
        """Return entries that do not depend on the scenario. The arguments are broadcast."""
        rows, columns, values = np.broadcast_arrays(indices(row), indices(column), value)
        return Entries(rows.ravel(), columns.ravel(), Affine.fixed(values))

    @staticmethod
    def of(matrix: Any) -> Entries:
        """The nonzeros of a dense or sparse matrix."""
        triplets = sp.coo_array(matrix)
        return Entries.fixed(triplets.row, triplets.col, triplets.data)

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
        """Return the entries moved down by `rows` and right by `columns`."""
        return Entries(self.row + rows, self.column + columns, self.value)

    def of_rows(self, rows: Array, height: int) -> Entries:
        """Select rows, which may repeat, from a matrix of `height` rows."""
        places = (np.ones(len(self)), (self.row, np.arange(len(self))))
        new_rows, picked = sp.csr_array(places, shape=(height, len(self)))[rows].nonzero()
        return Entries(indices(new_rows), self.column[picked], self.value[picked])

    def at(self, features: Array, shape: tuple[int, int]) -> sp.csr_array:
        """Return the matrix in one scenario."""
        return sp.csr_array((self.value.at(features), (self.row, self.column)), shape=shape)


class LinearMap:
    """Products with a random matrix, for one scenario or for a row of features each."""

    def __init__(self, entries: Entries, shape: tuple[int, int]) -> None:
        fixed = entries[~entries.value.random].at(NO_FEATURES, shape)
        self._fixed, self._transposed = quickest(fixed), quickest(fixed.T)
        self._random = random = entries[entries.value.random]
        self._varies = len(random) > 0
        if self._varies:
            ones, each = np.ones(len(random)), np.arange(len(random))
            self._to_rows, self._to_columns = (
                quickest(sp.csr_array((ones, (place, each)), shape=(size, len(random))))
                for place, size in zip((random.row, random.column), shape, strict=True)
            )

    def times(self, vector: Array, features: Array) -> Array:
        product = self._fixed @ vector
        if not self._varies:
            return product
        terms = self._random.value.at(features) * vector[self._random.column]
        return product + (self._to_rows @ terms.T).T

    def transposed_times(self, vectors: Array, features: Array) -> Array:
        product = (self._transposed @ vectors.T).T
        if not self._varies:
            return product
        terms = self._random.value.at(features) * vectors[..., self._random.row]
        return product + (self._to_columns @ terms.T).T


class Pattern:
    """A compressed-column matrix whose entries keep their places, zeros too, as values change."""

    def __init__(self, row: Array, column: Array, shape: tuple[int, int]) -> None:
        self._order = np.lexsort((row, column))
        starts = np.searchsorted(column[self._order], np.arange(shape[1] + 1))
        self._matrix = sp.csc_matrix((np.zeros(len(row)), row[self._order], starts), shape=shape)

    def filled(self, values: Array) -> sp.csc_matrix:
        """The matrix with these values. The next call overwrites it."""
        self._matrix.data[:] = values[self._order]
        return self._matrix

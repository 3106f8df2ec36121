"""The array type that all modules share, and small numerical helpers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


# Up to this many cells, a dense product is faster than SciPy's dispatch to a sparse one.
_DENSE_CELLS = 4096


def quickest(matrix: Any) -> Any:
    """Return a sparse matrix in the form that multiplies fastest: dense if small, else CSR."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _DENSE_CELLS else matrix.tocsr()


def indices(values: ArrayLike = ()) -> Array:
    return np.asarray(values, dtype=np.int64)


def power_below(count: float) -> int:
    """The largest power of 2 up to `count`, and at least 1. Sobol designs are even at those."""
    return 2 ** int(math.log2(min(max(count, 1), 2**62)))


def power_above(count: float) -> int:
    """The smallest power of 2 that is at least `count`."""
    return 2 ** math.ceil(math.log2(min(max(count, 1), 2**62)))


def balanced_below(count: float) -> int:
    """The largest 2ᵏ or 3 × 2ᵏ up to `count`. 3 × 2ᵏ Sobol points are three balanced designs."""
    return max(power_below(count), 3 * power_below(count / 3) if count >= 3 else 1)


def balanced_above(count: float) -> int:
    """The smallest 2ᵏ or 3 × 2ᵏ that is at least `count`."""
    return min(power_above(count), 3 * power_above(count / 3))


def sums(places: Array, length: int) -> sp.csc_array:
    """Return the matrix that adds each of some terms to its place in a vector of this length."""
    count = len(places)
    return sp.csc_array((np.ones(count), places, np.arange(count + 1)), (length, count))


def summed(matrix: sp.csc_array, terms: Array) -> Array:
    """Apply a matrix from `sums` to each row of terms."""
    return np.asarray(matrix @ terms.T).T

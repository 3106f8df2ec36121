"""The array type that all modules share, and small numerical helpers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


# Up to this many cells, a dense product is faster than SciPy's dispatch to a sparse one.
_DENSE_CELLS = 4096


def quickest(matrix: Any) -> Any:
    """A sparse matrix in the form that multiplies fastest."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _DENSE_CELLS else matrix.tocsr()


def indices(values: ArrayLike = ()) -> Array:
    return np.asarray(values, dtype=np.int64)


def power_below(count: float) -> int:
    """The largest power of 2 up to `count`, and at least 1. Sobol designs are even at those."""
    return 2 ** int(math.log2(min(max(count, 1), 2**62)))


def power_above(count: float) -> int:
    return 2 ** math.ceil(math.log2(min(max(count, 1), 2**62)))


def balanced_below(count: float) -> int:
    """As `power_below`, with the finer steps 3 × 2ᵏ, at which a design is three even ones."""
    return max(power_below(count), 3 * power_below(count / 3) if count >= 3 else 1)


def balanced_above(count: float) -> int:
    return min(power_above(count), 3 * power_above(count / 3))

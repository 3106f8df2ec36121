"""The array type that all modules share, and two small helpers for arrays."""

from __future__ import annotations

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

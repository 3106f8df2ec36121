"""The Sobol sequence before any scrambling, with the direction numbers of Joe and Kuo (2008).

SciPy unpacks its table of 21,201 dimensions at first use, which is a tenth of a small model's whole
solve. So the first few dimensions are computed here. They are the same points.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from pyscpb.common.arrays import Array

# For the second dimension and those after it: a primitive polynomial, with one bit for each
# coefficient, and the first direction numbers.
_DIRECTIONS = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
)


@lru_cache(maxsize=8)
def sobol_cells(digits: int, dimensions: int) -> Array:
    """Return the first 2 ** digits points, times that number, as integers."""
    if dimensions > 1 + len(_DIRECTIONS):
        points = qmc.Sobol(dimensions, scramble=False).random_base2(digits)
        return (points * 2**digits).astype(np.int32)
    later = [
        _direction_numbers(bits, first, digits) for bits, first in _DIRECTIONS[: dimensions - 1]
    ]
    numbers = np.array([[1] * digits, *later], dtype=np.int32)
    cells = np.zeros((1, dimensions), dtype=np.int32)
    for k in range(digits):  # in the order of the Gray code, which reflects at each new digit
        cells = np.vstack([cells, cells[::-1] ^ (numbers[:, k] << (digits - 1 - k))])
    return cells


def _direction_numbers(polynomial: int, first: tuple[int, ...], count: int) -> list[int]:
    numbers, degree = list(first), len(first)
    while len(numbers) < count:
        number = numbers[-degree]
        for lag in range(1, degree + 1):
            if polynomial >> (degree - lag) & 1:
                number ^= numbers[-lag] << lag
        numbers.append(number)
    return numbers[:count]

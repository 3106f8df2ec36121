"""Sampling designs in the unit cube: Sobol points, Latin hypercubes and plain Monte Carlo.

SciPy unpacks its table of 21,201 dimensions at first use, which is a tenth of a small model's whole
solve. So the first few dimensions are computed here. They are the same points.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.stats import qmc

from pyscpb.core.arrays import Array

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


Design = Literal["sobol", "lhs", "independent"]
DESIGNS = ("sobol", "lhs", "independent")
SOBOL_DIMENSIONS = 21_201  # as many as SciPy has direction numbers for
EDGE = 2.0**-53  # an inverse CDF is infinite at 0 and at 1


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


def uniforms(design: Design, rng: np.random.Generator, count: int, dimensions: int) -> Array:
    """`count` points strictly inside the cube. Sobol's surplus dimensions are independent."""
    points = rng.random((count, dimensions))
    if design == "lhs":
        points += rng.permuted(np.tile(np.arange(count)[:, None], dimensions), axis=0)
        points /= count
    elif design == "sobol" and count > 1 and dimensions:
        digits, width = (count - 1).bit_length(), min(dimensions, SOBOL_DIMENSIONS)
        cells = sobol_cells(digits, width)[:count]
        points[:, :width] += np.take_along_axis(_nested_shuffle(rng, digits, width), cells, axis=0)
        points[:, :width] /= 2**digits
    return points.clip(EDGE, 1 - EDGE, out=points)


def _nested_shuffle(rng: np.random.Generator, digits: int, dimensions: int) -> Array:
    """Owen's scrambling of the cells: swap halves at random, then halves of halves, and so on.

    SciPy's linear scrambling costs milliseconds for each batch, and its errors have heavier tails.
    """
    cells = np.zeros((1, dimensions), dtype=np.int32)
    swaps = rng.integers(2, size=(2**digits - 1, dimensions), dtype=np.int32)
    halves = np.array([[0], [1]], dtype=np.int32)
    for _ in range(digits):
        left = 2 * cells + swaps[len(cells) - 1 : 2 * len(cells) - 1]
        cells = (left[:, None] ^ halves).reshape(-1, dimensions)
    return cells

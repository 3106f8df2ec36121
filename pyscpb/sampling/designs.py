"""Points in the unit cube. Each point alone is uniform, so every design's mean is unbiased."""

from __future__ import annotations

from typing import Literal

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.sampling.sobol import sobol_cells

Design = Literal["sobol", "lhs", "independent"]
DESIGNS = ("sobol", "lhs", "independent")
SOBOL_DIMENSIONS = 21_201  # as many as SciPy has direction numbers for
EDGE = 2.0**-53  # an inverse CDF is infinite at 0 and at 1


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

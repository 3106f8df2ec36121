"""Sampling designs in the unit cube: Sobol points, Latin hypercubes and plain Monte Carlo."""

from __future__ import annotations

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.stats import qmc

from pyscpb.core.arrays import Array

Design = Literal["sobol", "lhs", "independent"]
DESIGNS = ("sobol", "lhs", "independent")
SOBOL_DIMENSIONS = 21_201  # as many as SciPy has direction numbers for
EDGE = 2.0**-53  # an inverse CDF is infinite at 0 and at 1


def uniforms(design: Design, rng: np.random.Generator, count: int, dimensions: int) -> Array:
    """Draw `count` points strictly inside the unit cube, each of them uniformly distributed.

    "sobol" is randomised quasi-Monte Carlo, and is independent past `SOBOL_DIMENSIONS`.
    """
    # SciPy supplies the Sobol sequence, but the randomisation is done here. A solve draws thousands
    # of small batches, and a scrambled `qmc.Sobol` or a `qmc.LatinHypercube` takes several times
    # as long for one, or 100 times for Sobol points in 1,000 dimensions. SciPy's linear scrambling
    # also gives errors with heavier tails, and checkpoints of version 1 depend on these draws.
    points = rng.random((count, dimensions))
    if design == "lhs":
        points += rng.permuted(np.tile(np.arange(count)[:, None], dimensions), axis=0)
        points /= count
    elif design == "sobol" and count > 1 and dimensions:
        digits, width = (count - 1).bit_length(), min(dimensions, SOBOL_DIMENSIONS)
        cells = _sobol_cells(digits, width)[:count]
        points[:, :width] += np.take_along_axis(_nested_shuffle(rng, digits, width), cells, axis=0)
        points[:, :width] /= 2**digits
    return points.clip(EDGE, 1 - EDGE, out=points)


@lru_cache(maxsize=8)
def _sobol_cells(digits: int, dimensions: int) -> Array:
    """Return the first 2 ** digits unscrambled Sobol points, times that number, as integers."""
    points = qmc.Sobol(dimensions, scramble=False).random_base2(digits)
    return (points * 2**digits).astype(np.int32)


def _nested_shuffle(rng: np.random.Generator, digits: int, dimensions: int) -> Array:
    """Scramble the cells (Owen, 1995): swap halves at random, then their halves, and so on."""
    cells = np.zeros((1, dimensions), dtype=np.int32)
    swaps = rng.integers(2, size=(2**digits - 1, dimensions), dtype=np.int32)
    halves = np.array([[0], [1]], dtype=np.int32)
    for _ in range(digits):
        left = 2 * cells + swaps[len(cells) - 1 : 2 * len(cells) - 1]
        cells = (left[:, None] ^ halves).reshape(-1, dimensions)
    return cells

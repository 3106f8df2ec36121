"""Quantiles of a `scipy.stats.Mixture`, whose own `icdf` is a root search at every call."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pyscpb.common.arrays import Array
from pyscpb.sampling.inversion import root_search

_FARTHEST_SCORE = 8.5  # beyond the normal score of every level that is drawn
_FIRST_LEVELS = ndtr(np.linspace(-_FARTHEST_SCORE, 0, 35))
_TOLERANCE = 1e-11  # of the normal score at an interpolated quantile
_MOST_HALVINGS = 60  # a cell is then as narrow as floats allow
_MOST_NODES = 2**15  # a CDF with rounding errors of its own would be split without end


class MixtureQuantiles:
    """Hermite interpolation of the inverse CDF (Hörmann and Leydold, 2003), over normal scores.

    The first nodes are quantiles of each component, so that none is overlooked however rare it is.
    A cell is halved until its cubic is right in the middle. Where that fails, a root is searched.
    """

    def __init__(self, mixture: Any) -> None:
        self._mixture = mixture
        self._total = mixture.weights.sum()  # SciPy lets it differ from 1 by 1e-5
        with np.errstate(all="ignore"):
            cells = self._cells()
        self._left, self._right = cells[:, :, np.argsort(cells[0, 0])]
        self._starts = np.maximum.accumulate(self._left[1])

    def __call__(self, levels: Array) -> Array:
        scores = ndtri(levels)
        cell = (self._starts.searchsorted(scores) - 1).clip(min=0)
        left, right = self._left[:, cell], self._right[:, cell]
        with np.errstate(all="ignore"):
            values = _hermite(left, right, scores)
        missing = ~((left[1] <= scores) & (scores <= right[1]) & np.isfinite(values))
        if missing.any():
            support = self._mixture.support()
            values[missing] = root_search(self._cdf, self._survival, support, levels[missing])
        return values

    def _cdf(self, values: Array) -> Array:
        return self._mixture.cdf(values) / self._total

    def _survival(self, values: Array) -> Array:
        return self._mixture.ccdf(values) / self._total

    def _nodes(self, values: Array) -> Array:
        """Three rows: the values, their normal scores, and the slope of value against score."""
        below = self._cdf(values)
        scores = np.where(below <= 0.5, ndtri(below), -ndtri(self._survival(values)))
        normal_density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        return np.array([values, scores, normal_density * self._total / self._mixture.pdf(values)])

    def _cells(self) -> Array:
        """The left nodes and the right nodes. A cell that failed its check has no slope."""
        components = self._mixture.components
        first = np.unique([[c.icdf(_FIRST_LEVELS), c.iccdf(_FIRST_LEVELS)] for c in components])
        nodes = self._nodes(first[np.isfinite(first)])
        left, right = nodes[:, :-1], nodes[:, 1:]
        done, count = [], len(first)
        for _ in range(_MOST_HALVINGS):
            middle = self._nodes((left[0] + right[0]) / 2)
            error = np.abs(_hermite(left, right, middle[1]) - middle[0])
            rounding = 4 * np.spacing(np.abs(middle[0]))
            good = np.isfinite(middle[2]) & (error <= _TOLERANCE * middle[2] + rounding)
            # These are all but never drawn, and a root search serves them.
            idle = ~(right[1] - left[1] > _TOLERANCE) | (right[0] - left[0] <= rounding)
            idle |= (right[1] < -_FARTHEST_SCORE) | (left[1] > _FARTHEST_SCORE)
            done += [np.array([left, right])[:, :, good], _unchecked(left, right, idle & ~good)]
            rough = ~good & ~idle
            left = np.hstack([left[:, rough], middle[:, rough]])
            right = np.hstack([middle[:, rough], right[:, rough]])
            count += rough.sum()
            if not rough.any() or count > _MOST_NODES:
                break
        done.append(_unchecked(left, right, np.ones(left.shape[1], dtype=bool)))
        return np.concatenate(done, axis=2)


def _unchecked(left: Array, right: Array, chosen: Array) -> Array:
    cells = np.array([left, right])[:, :, chosen]
    cells[:, 2] = np.nan
    return cells


def _hermite(left: Array, right: Array, scores: Array) -> Array:
    """The cubic with the nodes' values and slopes, at these scores."""
    width, rise = right[1] - left[1], right[0] - left[0]
    t = (scores - left[1]) / width
    bend = (1 - t) * (left[2] * width - rise) - t * (right[2] * width - rise)
    return (left[0] + t * rise + t * (1 - t) * bend).clip(left[0], right[0])

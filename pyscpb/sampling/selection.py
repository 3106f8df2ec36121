"""The joint distribution of some of a source's values."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.sampling.sources import Coupled, Drawn, Finite, Marginals, Normal, Source


def selected(source: Source, chosen: Array) -> Source:
    """Where no formula gives that distribution, all values are drawn and the others dropped."""
    if isinstance(source, Finite):
        rows, row_of = np.unique(source.values[:, chosen], axis=0, return_inverse=True)
        return Finite(rows, np.bincount(row_of.ravel(), source.probabilities))
    if isinstance(source, Marginals):
        return _marginals(source, chosen)
    if isinstance(source, Normal):
        return _normal(source, chosen)
    if isinstance(source, Coupled):
        return Coupled(
            _marginals(source.marginals, chosen), _normal(source.scores, chosen), source.singular
        )
    return Drawn(partial(_drawn_columns, source, chosen), len(chosen))


def _marginals(source: Marginals, chosen: Array) -> Marginals:
    return Marginals(tuple(source.laws[place] for place in chosen))


def _normal(source: Normal, chosen: Array) -> Normal:
    return Normal.of(source.mean[chosen], source.factor[chosen] @ source.factor[chosen].T)


def _drawn_columns(source: Source, chosen: Array, rng: np.random.Generator, count: int) -> Array:
    return source.draw(rng, count).reshape(count, -1)[:, chosen]

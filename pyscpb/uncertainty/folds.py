"""The histories behind a distribution, cut into contiguous folds for cross-validation.

Each history that is a sample is cut into the same number of *blocks* of neighbouring rows. Those of
the shortest history are single rows. A *fold* is a run of blocks, and holds them of every history.
Histories that come from one table therefore lose the same rows together.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.uncertainty.history import History, Observed
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite, Source

_MOST_BLOCKS = 20_000


@dataclass(frozen=True)
class RowScenarios:
    """Weighted scenarios that are made of the rows of histories.

    Attributes:
        values: The random values, a row for each scenario.
        weights: Their probabilities, which over all folds sum to 1.
        blocks: A column for each source that is a sample: the block that its values come from.
        folds: The fold of each scenario, in which all its blocks lie.
    """

    values: Array
    weights: Array
    blocks: Array
    folds: Array

    @staticmethod
    def of(history: History) -> RowScenarios:
        """Return a scenario for each row of a history that gives all random values."""
        rows = history.as_observed()
        numbers = np.arange(len(rows.values))
        weights = rows.weights / rows.weights.max()
        return RowScenarios(rows.values, weights / weights.sum(), numbers[:, None], 0 * numbers)

    @staticmethod
    def joined(parts: Sequence[RowScenarios]) -> RowScenarios:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return RowScenarios(*map(np.concatenate, columns))


def sample_of(source: Source) -> History | None:
    """Return the rows behind a source, if they are a sample."""
    history = source.history if isinstance(source, Observed) else None
    return history if history is not None and history.is_sample else None


def short_histories(sampler: Sampler) -> list[tuple[str, int]]:
    """Return the first value and the rows of each history that is exact only for being short."""
    return [
        (sampler.names[span.start], len(source.history.values))
        for source, span in sampler.spans()
        if isinstance(source, Observed) and source.history and source.history.is_short
        if len(source.values) > 1
    ]


def sample_sizes(sampler: Sampler) -> list[int]:
    """Return the distinct numbers of rows in the samples behind a distribution, the least first."""
    samples = filter(None, map(sample_of, sampler.sources))
    return sorted({int(np.count_nonzero(sample.weights)) for sample in samples})


class Folds:
    """Cuts the samples behind a distribution into `count` folds, and at most `most_blocks`."""

    def __init__(self, sampler: Sampler, count: int, most_blocks: int = _MOST_BLOCKS) -> None:
        self._sampler = sampler
        distinct = {id(source): sample_of(source) for source in sampler.sources}
        self._rows = {key: sample.as_observed() for key, sample in distinct.items() if sample}
        self._blocks = min(sample_sizes(sampler)[0], most_blocks)
        self.count = min(count, self._blocks)

    @property
    def is_listed(self) -> bool:
        """Whether the rows of one history are all the scenarios, and few enough to value each."""
        varying = [source for source in self._sampler.sources if not _is_certain(source)]
        return len(varying) == 1 and sample_sizes(self._sampler)[-1] == self._blocks

    def sampler_on(self, folds: Collection[int]) -> Sampler:
        """Return the distribution in which each sample has only the rows of these folds."""
        parts = {
            key: rows.part(self._rows_in(rows, folds)).source for key, rows in self._rows.items()
        }
        sources = tuple(parts.get(id(source), source) for source in self._sampler.sources)
        return replace(self._sampler, sources=sources)

    def others(self, fold: int) -> list[int]:
        return [other for other in range(self.count) if other != fold]

    def scenarios(self, fold: int, total: int, rng: np.random.Generator) -> RowScenarios:
        """Return a fold's share of about `total` scenarios, or all of its rows if they are listed.

        A row comes up in proportion to its weight, and is paired at random with the other values.
        """
        spans = [(self._rows[id(s)], span) for s, span in self._sampler.spans() if sample_of(s)]
        own = [self._rows_in(rows, [fold]) for rows, _ in spans]
        count = len(shortest := min(own, key=len))
        if not self.is_listed:
            count = min(count, math.ceil(self._blocks / self.count))
            count *= math.ceil(total / self.count / count)
        values, blocks = self._sampler.draw(rng, count, "lhs"), []
        weights = np.zeros(count)
        for (rows, span), numbers in zip(spans, own, strict=True):
            shares = rows.weights[numbers] / rows.weights.sum()
            chosen = shortest if self.is_listed else numbers[_resampled(shares, count, rng)]
            values[:, span] = rows.values[chosen]
            blocks.append(self._block_of(rows)[chosen])
            weights += shares if self.is_listed else shares.sum() / count / len(spans)
        return RowScenarios(values, weights, np.column_stack(blocks), np.full(count, fold))

    def _block_of(self, rows: History) -> Array:
        return np.arange(len(rows.values)) * self._blocks // len(rows.values)

    def _rows_in(self, rows: History, folds: Collection[int]) -> Array:
        fold_of = self._block_of(rows) * self.count // self._blocks
        return np.flatnonzero(np.isin(fold_of, list(folds)))


def _is_certain(source: Source) -> bool:
    return isinstance(source, Finite) and len(source.values) == 1 and not sample_of(source)


def _resampled(shares: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose `count` rows by systematic sampling, and shuffle them."""
    points = (np.arange(count) + rng.random()) / count
    return rng.permutation((shares.cumsum()[:-1] / shares.sum()).searchsorted(points, "right"))

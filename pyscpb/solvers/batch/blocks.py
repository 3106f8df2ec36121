"""A linear stage as blocks of one shape that share no variable, such as the hours of a day."""

from __future__ import annotations

import heapq
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.common.arrays import Array


class Blocks:
    """`count` systems `matrices[b] @ z = 0`: z is `columns` variables, then the rows' activities.

    `place` tells where each variable of the stage, then each of its rows, stands in all the z side
    by side. The other places are padding, with no coefficient.
    """

    def __init__(self, matrix: sp.csc_array) -> None:
        self._entries = entries = matrix.tocoo()
        rows, variables = matrix.shape
        joins = (np.ones(entries.nnz), (entries.col, variables + entries.row))
        graph = sp.csr_array(joins, shape=(variables + rows,) * 2)
        part = connected_components(graph, directed=False)[1]
        block = _packed(np.bincount(part))[part]
        slots = [_ranks(block[:variables]), _ranks(block[variables:])]
        self.count = int(block.max()) + 1
        self.columns, self.rows = (int(slot.max(initial=0)) + 1 for slot in slots)
        self.width = self.columns + self.rows
        self.place = block * self.width + np.concatenate([slots[0], self.columns + slots[1]])
        self._variables = variables

    @cached_property
    def matrices(self) -> Array:
        entries, each = self._entries, np.arange(self.rows)
        block, column = np.divmod(self.place[entries.col], self.width)
        row = self.place[self._variables + entries.row] % self.width - self.columns
        matrices = np.zeros((self.count, self.rows, self.width))
        matrices[block, row, column] = entries.data
        matrices[:, each, self.columns + each] = -1.0
        return matrices


def _packed(sizes: Array) -> Array:
    """A block for each part, so that all blocks are about as large as the largest part."""
    loads = [(0, block) for block in range(sizes.sum() // sizes.max())]
    blocks = np.empty(len(sizes), dtype=int)
    for part in np.argsort(-sizes, kind="stable").tolist():
        load, blocks[part] = loads[0]
        heapq.heapreplace(loads, (load + int(sizes[part]), loads[0][1]))
    return blocks


def _ranks(groups: Array) -> Array:
    """Each element's number within its group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups), dtype=int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks

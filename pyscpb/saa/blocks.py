"""The independent blocks of a linear second stage, such as the products of a supply chain.

Blocks share no row and no variable of their own, so the recourse cost is the sum of theirs.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.recourse.checking import is_doubtful
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.stage.stage import Stage


class Blocks:
    """Each block depends on the decision through its rows in `links`.

    The last block is the rest of the objective: its constant, the costs of the decision itself, and
    the parts of the stage that no decision enters.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage, self.links = stage, stage.links
        own, size = stage.own_matrix, stage.rows + stage.variables
        edges = (np.ones(len(own)), (own.row, stage.rows + own.column))
        parts, part = connected_components(sp.csr_array(edges, (size, size)), directed=False)
        linked = np.unique(part[self.links.row])
        block = np.full(parts, len(linked))
        block[linked] = np.arange(len(linked))
        self.count = len(linked) + 1
        self.of_row, of_variable = np.split(block[part], [stage.rows])
        members = (np.ones(stage.variables), (np.arange(stage.variables), of_variable))
        self._members = sp.csr_array(members, (stage.variables, self.count))

    @property
    def widest_share(self) -> float:
        """Return the largest share of the linked first-stage variables that enters one block."""
        inputs = self.stage.inputs
        pairs = np.unique(self.of_row[self.links.row] * inputs + self.links.column)
        if not len(pairs):
            return 1.0
        return float(np.bincount(pairs // inputs).max() / len(np.unique(self.links.column)))

    def values(self, features: Array, variables: Array, totals: Array) -> Array:
        """Split each scenario's optimal value among the blocks, given its solution."""
        costs = self.stage.cost.at(features)[:, self.stage.inputs :]
        values = np.asarray((costs * variables) @ self._members)
        values[:, -1] = totals - values[:, :-1].sum(axis=1)
        return values


_KNOWN: WeakKeyDictionary[Problem, Blocks | None] = WeakKeyDictionary()


def blocks_for_cuts(problem: Problem) -> Blocks | None:
    """Return the blocks if each should have cuts of its own, which pays where they are narrow.

    They need each scenario's solution, which the kernel gives and bunching does not.
    """
    tuning = problem.tuning
    if problem.first.variables < tuning.block_cut_variables or is_doubtful(problem):
        return None
    if problem not in _KNOWN:
        blocks = Blocks(problem.second) if capabilities_of(problem).compiled else None
        narrow = blocks is not None and blocks.widest_share <= tuning.block_cut_share
        _KNOWN[problem] = blocks if narrow else None
    return _KNOWN[problem]

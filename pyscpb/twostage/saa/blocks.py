"""The independent blocks of a second stage, such as the products of a supply chain.

Blocks share no row and no variable of their own, so the recourse cost is the sum of theirs.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.checking import is_doubtful
from pyscpb.recourse.reweighting import as_solved
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.problem import Problem


class Blocks:
    """The split of a second stage's rows and variables into `count` independent blocks.

    A block depends on the decision through its rows in `links`, and through no square. The last
    block is the rest of the objective: its constant, the costs of the decision itself, and the
    parts of the stage that no decision enters.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage, self.links = stage, stage.links
        # A square joins its variables as a row does.
        forms = stage.squares.forms.shifted(stage.rows, -stage.inputs)
        own, rows = Entries.join([stage.own_matrix, forms]), stage.rows + len(stage.squares)
        size, edges = rows + stage.variables, (np.ones(len(own)), (own.row, rows + own.column))
        parts, part = connected_components(sp.csr_array(edges, (size, size)), directed=False)
        linked = np.unique(part[self.links.row])
        block = np.full(parts, len(linked))
        block[linked] = np.arange(len(linked))
        self.count = len(linked) + 1
        self.of_row, of_square, self.of_variable = np.split(block[part], [stage.rows, rows])
        owners = np.append(self.of_variable, of_square)
        members = (np.ones(len(owners)), (np.arange(len(owners)), owners))
        self._members = sp.csr_array(members, (len(owners), self.count))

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
        stage, squares = self.stage, self.stage.squares
        terms = stage.cost.at(features)[:, stage.inputs :] * variables
        if len(squares):
            forms = squares.forms
            parts = forms.value.at(features) * variables[:, forms.column - stage.inputs]
            places = (np.ones(len(forms)), (np.arange(len(forms)), forms.row))
            roots = parts @ sp.csr_array(places, (len(forms), len(squares)))
            terms = np.hstack([terms, (roots + squares.offset.at(features)) ** 2])
        values = np.asarray(terms @ self._members)
        values[:, -1] = totals - values[:, :-1].sum(axis=1)
        return values


_KNOWN: WeakKeyDictionary[Problem, Blocks | None] = WeakKeyDictionary()


def blocks_for_cuts(problem: Problem) -> Blocks | None:
    """Return the blocks if each should have cuts of its own, which pays where they are narrow.

    They need each scenario's solution, which the kernel and PIQP give and bunching does not.
    """
    problem = as_solved(problem)
    tuning, stage = problem.tuning, problem.second
    if problem.first.variables < tuning.block_cut_variables or is_doubtful(problem):
        return None
    if problem not in _KNOWN:
        capabilities = capabilities_of(problem)
        quadratic = capabilities.kind == "quadratic"
        quadratic &= bool((stage.squares.forms.column >= stage.inputs).all())
        blocks = Blocks(stage) if capabilities.compiled or quadratic else None
        narrow = blocks is not None and blocks.widest_share <= tuning.block_cut_share
        _KNOWN[problem] = blocks if narrow else None
    return _KNOWN[problem]

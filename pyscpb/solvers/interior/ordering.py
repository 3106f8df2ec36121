"""The order in which a Newton system's nodes are eliminated, and the pattern of its factor.

An inequality on one variable goes first, and then the variables, which leaves the normal
equations. Those are ordered by minimum degree, together with the variables of long columns.
"""

from __future__ import annotations

import hashlib
import math
import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from pyscpb.core.arrays import Array
from pyscpb.solvers.compiled.machine_code import PointerTable, Runner
from pyscpb.solvers.interior.records import COUNT_FILL, LIST_FILL, Lines, Pattern
from pyscpb.solvers.oracle import Failure

# The entries of a column that is long. Normal equations are the more stable, so the second number
# is taken only if it saves this factor of work.
_LONG_COLUMNS, _WORTH_IT = (64, 6), 2.0
_DENSE = 5.0  # times the root of the nodes: the neighbours of a node that simply goes last
_MOST_FILL = 200_000_000  # entries of one scenario's factor
_REMEMBERED = 4  # orderings, since stages that differ in their costs alone share one
_NOWHERE = np.zeros(1, dtype=np.int32)


@dataclass(frozen=True)
class Graph:
    """The entries of a Newton system, each between the node of a variable and that of a row.

    The nodes are the `variables`, then the `rows`, and then the `border`.
    """

    variables: int
    rows: int
    border: int
    variable: Array
    row: Array
    is_equality: Array  # for each row

    @property
    def own(self) -> int:
        return self.variables + self.rows


@dataclass(frozen=True)
class Ordering:
    """Each node's `place` in the pattern, and which of the graph's `entries` that has in turn."""

    pattern: Pattern
    place: Array
    entries: Array

    @cached_property
    def table(self) -> PointerTable[Pattern]:
        return PointerTable(self.pattern)

    @cached_property
    def work(self) -> float:
        """The multiplications of one factorisation."""
        return float((np.diff(self.pattern.factor_columns.start).astype(float) ** 2).sum() / 2)


_KNOWN: dict[bytes, Ordering] = {}
_SHARING = threading.Lock()


def ordering_of(graph: Graph, run: Runner) -> Ordering:
    """Order a system. Raise `Failure` if its factor would not fit in memory."""
    digest = hashlib.sha256(np.array([graph.variables, graph.rows, graph.border]))
    for part in (graph.variable, graph.row, graph.is_equality):
        digest.update(np.ascontiguousarray(part))
    with _SHARING:
        if (key := digest.digest()) not in _KNOWN:
            if len(_KNOWN) >= _REMEMBERED:
                del _KNOWN[next(iter(_KNOWN))]
            _KNOWN[key] = _best_ordering(graph, run)
        return _KNOWN[key]


def unfactorised(graph: Graph) -> Ordering:
    """Return the nodes as they stand, with no factor, for a system that is solved densely."""
    return _ordering(graph, np.arange(graph.own))


def _best_ordering(graph: Graph, run: Runner) -> Ordering:
    inside = (graph.variable < graph.own) & (graph.row < graph.own)
    places = graph.row[inside] - graph.variables, graph.variable[inside]
    matrix = sp.csr_array((np.ones(len(places[0])), places), (graph.rows, graph.variables))
    is_single = (np.diff(matrix.indptr) <= 1) & ~graph.is_equality
    matrix = matrix[~is_single]
    singles, others = (
        graph.variables + np.flatnonzero(is_single),
        graph.variables + np.flatnonzero(~is_single),
    )
    lengths = np.bincount(matrix.indices, minlength=graph.variables)

    best, tried = None, -1
    for most in _LONG_COLUMNS:
        short, long = np.flatnonzero(lengths <= most), np.flatnonzero(lengths > most)
        if len(long) == tried:
            break
        tried, first, rest = len(long), matrix[:, short], matrix[:, long]
        remaining = sp.block_array([[None, rest.T], [rest, first @ first.T]], format="csc")
        order = np.concatenate(
            [singles, short, np.append(long, others)[_by_minimum_degree(remaining)]]
        )
        found = _ordering(graph, order)
        if run(COUNT_FILL, [found.table, found.table]):
            for lines in (found.pattern.factor_columns, found.pattern.factor_rows):
                np.cumsum(lines.start, out=lines.start)
            if best is None or _WORTH_IT * found.work < best.work:
                best = found
    if best is None:
        raise Failure("the factor of its Newton system would not fit in memory")
    return _with_fill_listed(best, run)


def _by_minimum_degree(matrix: sp.csc_array) -> Array:
    """Order a symmetric pattern by multiple minimum degree (Liu, 1985), with dense nodes last.

    SuperLU gives that order only with a factorisation, so it gets one that drops every entry.
    """
    degrees = np.diff(matrix.indptr)
    is_dense = degrees > _DENSE * math.sqrt(len(degrees))
    sparse = np.flatnonzero(~is_dense)
    if len(sparse) > 2:
        matrix = matrix[sparse][:, sparse]
        dominant = sp.csc_matrix(matrix + sp.diags_array(1e6 * (1 + matrix.sum(axis=0))))
        options = {"SymmetricMode": True}
        factors = spilu(dominant, 1.0, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, options=options)
        sparse = sparse[np.argsort(factors.perm_c)]
    return np.append(sparse, np.flatnonzero(is_dense))


def _ordering(graph: Graph, order: Array) -> Ordering:
    """Return the pattern of the system in this order, with an empty factor."""
    size = graph.own + graph.border
    place = np.arange(size)
    place[order] = np.arange(graph.own)
    ends = place[graph.variable], place[graph.row]
    numbered = np.arange(len(graph.row)), (np.maximum(*ends), np.minimum(*ends))
    columns, rows = sp.csc_array(numbered, (size, size)), sp.csr_array(numbered, (size, size))

    def room() -> Array:
        return np.zeros(size + 1, dtype=np.int32)

    pattern = Pattern(
        own=graph.own,
        size=size,
        most_fill=_MOST_FILL,
        columns=Lines(columns.indptr.astype(np.int32), columns.indices.astype(np.int32)),
        rows=Lines(rows.indptr.astype(np.int32), rows.indices.astype(np.int32)),
        parent=room(),
        last_seen=room(),
        factor_columns=Lines(room(), _NOWHERE),
        first_in_border=room(),
        factor_rows=Lines(room(), _NOWHERE),
        factor_entry=_NOWHERE,
    )
    return Ordering(pattern, place, columns.data)


def _with_fill_listed(counted: Ordering, run: Runner) -> Ordering:
    pattern = counted.pattern
    columns, rows = (
        lines._replace(at=np.empty(lines.start[-1], dtype=np.int32))
        for lines in (pattern.factor_columns, pattern.factor_rows)
    )
    pattern = pattern._replace(
        factor_columns=columns, factor_rows=rows, factor_entry=np.empty_like(rows.at)
    )
    listed = Ordering(pattern, counted.place, counted.entries)
    run(LIST_FILL, [listed.table, listed.table])
    return listed

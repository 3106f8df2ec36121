"""Finding the units of a model, and the rows that they share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from pyscpb.core.arrays import Array
from pyscpb.multistage.graph.policy_graph import PolicyGraph


@dataclass(frozen=True)
class Units:
    """The unit of each column of the whole model, and its `shared` rows.

    Columns that are tied to no state go with unit 0.
    """

    count: int
    of_column: Array
    shared: Array


def units_of(graph: PolicyGraph) -> Units | None:
    """Return the units of a linear model, if they are so many and so small that pricing pays."""
    whole, tuning = graph.whole, graph.problem.tuning
    states = [graph.incoming(number) for number in range(len(graph.nodes))]
    if graph.memory.moves or graph.is_cyclic:
        return None
    if not graph.is_compiled or max(map(len, states)) < tuning.fewest_units:
        return None
    matrix = sp.csr_array(
        (np.ones(len(whole.matrix)), (whole.matrix.row, whole.matrix.column)),
        (whole.rows, whole.columns),
    )
    is_state = np.isin(np.arange(whole.columns), np.concatenate(states))
    part, shared = _parts(matrix, _is_own_row(graph), is_state)
    units = np.unique(part[is_state])
    of_column = np.where(np.isin(part, units), units.searchsorted(part), 0)

    sizes = [np.bincount(of_column[each]) for each in states if len(each)]
    most_shared = max(np.isin(node.subproblem.rows, shared).sum() for node in graph.nodes)
    pays = (
        max(map(np.count_nonzero, sizes)) >= tuning.fewest_units
        and max(each.max() for each in sizes) <= tuning.unit_states
        and most_shared <= tuning.shared_rows
    )
    return Units(len(units), of_column, shared) if pays else None


def _is_own_row(graph: PolicyGraph) -> Array:
    """Mark the rows that cannot be shared: they carry a state, or have a random coefficient."""
    matrix, is_own = graph.whole.matrix, np.zeros(graph.whole.rows, dtype=bool)
    is_own[matrix.row[matrix.value.random]] = True
    is_own[graph.model_rows :] = True  # the sums
    for node in graph.nodes:
        rows, linked = node.subproblem.rows, node.stage.links.row
        is_own[rows[linked[linked < len(rows)]]] = True
    return is_own


def _parts(matrix: sp.csr_array, is_own: Array, is_state: Array) -> tuple[Array, Array]:
    """Join the columns along the rows, the short rows first. Return their parts and shared rows.

    A row is shared if it would join two parts that each have a state.
    """
    own = matrix[is_own]
    joined = sp.block_array([[None, own.T], [own, None]])
    part = csgraph.connected_components(joined, directed=False)[1][: matrix.shape[1]]
    has_state = np.bincount(part, is_state) > 0
    leader, shared, others = np.arange(len(has_state)), [], np.flatnonzero(~is_own)

    def leaders(parts: Array) -> Array:
        while (leader[parts] != parts).any():
            parts = leader[parts]
        return parts

    for row in others[np.argsort(np.diff(matrix.indptr)[others], kind="stable")].tolist():
        met = np.unique(leaders(part[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]]))
        if has_state[met].sum() > 1:
            shared.append(row)
        elif len(met):
            leader[met] = met[has_state[met].argmax()]
    return leaders(part), np.sort(np.array(shared, dtype=int))

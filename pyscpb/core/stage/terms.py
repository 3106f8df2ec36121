"""A stage's rows and cost terms one by one: what each uses, and its value at many solutions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.stage import OBJECTIVE, Stage


def latest(marks: sp.csr_array, epochs: Array) -> Array:
    """Return for each row the latest decision epoch among the columns that it marks, or else 0."""
    found = np.zeros(marks.shape[0], dtype=int)
    rows = np.repeat(np.arange(len(found)), np.diff(marks.indptr))
    np.maximum.at(found, rows, epochs[marks.indices])
    return found


def with_smooth_costs_apart(stage: Stage) -> Stage:
    """Split a stage's smooth terms into one part for each row, and one for each cost term."""
    parts = []
    for part in stage.smooth:
        for k, output in enumerate(part.graph.outputs):
            kind, *terms = part.graph.nodes[output]
            for node in terms if kind == "sum" and part.owner[k] == OBJECTIVE else [output]:
                graph = Graph.extract(part.graph.nodes, [node])
                used = graph.leaves("variable")
                graph = graph.renumbered("variable", {old: new for new, old in enumerate(used)})
                own = {"owner": part.owner[[k]], "weight": part.weight[[k]]}
                parts.append(
                    replace(
                        part, graph=graph, column=part.column[used], unit=part.unit[used], **own
                    )
                )
    return replace(stage, smooth=tuple(parts))


@dataclass(frozen=True)
class Uses:
    """The columns and the features that each *place* of a stage depends on, as sparse marks.

    The stage must come from `with_smooth_costs_apart`.

    The places are the rows, then the cost terms in the order of `cost_terms`, then the bounds.
    """

    columns: sp.csr_array
    features: sp.csr_array
    squares: Array  # the place of each square, which is its row or a cost term of its own
    smooth: Array
    costs: slice

    @staticmethod
    def of(stage: Stage, width: int) -> Uses:
        columns: list[tuple[Array, Array]] = []
        features: list[tuple[Array, Array]] = []
        count = stage.rows

        def new(more: int) -> Array:
            nonlocal count
            return np.arange(count, count := count + more)

        def random(places: Array, vector: Affine) -> None:
            features.append((places[vector.slope_rows], vector.slope.indices))

        def placed(owners: Array) -> Array:
            places = owners.copy()
            places[owners == OBJECTIVE] = new(int((owners == OBJECTIVE).sum()))
            return places

        columns.append((new(stage.columns), np.arange(stage.columns)))
        columns.append((places := new(stage.cost.slope.nnz), stage.cost.slope_rows))
        features.append((places, stage.cost.slope.indices))
        features.append((new(1 + stage.constant.slope.nnz)[1:], stage.constant.slope.indices))
        squares, forms = placed(stage.squares.owner), stage.squares.forms
        smooth = placed(indices([part.owner[0] for part in stage.smooth]))
        costs, own = slice(stage.rows, count), new(stage.variables)
        columns += [(stage.matrix.row, stage.matrix.column), (squares[forms.row], forms.column)]
        columns.append((own, stage.inputs + np.arange(stage.variables)))
        for place, part in zip(smooth, stage.smooth, strict=True):
            for found, used in ((columns, part.column), (features, part.graph.leaves("feature"))):
                found.append((np.full(len(used), place), indices(used)))
        for vector in (stage.row_lower, stage.row_upper):
            random(np.arange(stage.rows), vector)
        for vector in (stage.lower, stage.upper):
            random(own, vector)
        random(stage.matrix.row, stage.matrix.value)
        random(squares[forms.row], forms.value)
        random(squares, stage.squares.offset)
        marks = _marks(columns, (count, stage.columns)), _marks(features, (count, width))
        return Uses(*marks, squares, smooth, costs)

    def epochs(self, of_columns: Array, of_features: Array) -> Array:
        """Return the decision epoch of each place: the latest of its columns and features."""
        return np.maximum(latest(self.columns, of_columns), latest(self.features, of_features))


def _marks(pairs: list[tuple[Array, Array]], shape: tuple[int, int]) -> sp.csr_array:
    rows, columns = (np.concatenate(part) for part in zip(*pairs, strict=True))
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def cost_terms(stage: Stage, columns: Array, features: Array) -> Array:
    """Return a row of the objective's terms for each row of columns and of features."""
    cost, constant, squares, forms = stage.cost, stage.constant, stage.squares, stage.squares.forms
    terms = [
        columns * cost.base,
        columns[:, cost.slope_rows] * features[:, cost.slope.indices] * cost.slope.data,
        np.full((len(columns), 1), constant.base[0]),
        features[:, constant.slope.indices] * constant.slope.data,
    ]
    if len(squares):
        each = np.arange(len(forms))
        sums = sp.csr_array((np.ones(len(forms)), (forms.row, each)), (len(squares), len(forms)))
        roots = (sums @ (forms.value.at(features) * columns[:, forms.column]).T).T
        terms.append((roots + squares.offset.at(features))[:, squares.owner == OBJECTIVE] ** 2)
    for part in stage.smooth:
        if part.owner[0] == OBJECTIVE:
            leaves = {"variable": (columns[:, part.column] * part.unit).T, "feature": features.T}
            terms.append(part.weight * part.graph.evaluate(leaves)[0][:, None])
    return np.hstack(terms)


def columns_at(inputs: Array, variables: Array) -> Array:
    """Return a row of all columns for each row of `variables`."""
    return np.hstack([np.broadcast_to(inputs, (len(variables), len(inputs))), variables])


def row_values(entries: Entries, offsets: Affine, columns: Array, features: Array) -> Array:
    """Return, for each scenario, the rows of `entries` times its columns, plus the offsets."""
    terms = entries.value.at(features) * columns[:, entries.column]
    places = (np.ones(len(entries)), (entries.row, np.arange(len(entries))))
    sums = sp.csr_array(places, shape=(len(offsets), len(entries)))
    return (sums @ terms.T).T + offsets.at(features)


def objective_values(stage: Stage, inputs: Array, variables: Array, features: Array) -> Array:
    """Return the objective in each scenario. Columns past the stage's own are ignored."""
    inputs, variables = inputs[: stage.inputs], variables[:, : stage.variables]
    if stage.kind != "linear":
        check, scenarios = Check(stage), zip(variables, features, strict=True)
        return np.array([check.at(own, inputs, scenario).value for own, scenario in scenarios])
    paid = np.flatnonzero((stage.cost.base != 0) | stage.cost.random)
    terms = stage.cost[paid].at(features) * columns_at(inputs, variables)[:, paid]
    return terms.sum(axis=1) + stage.constant.at(features)[:, 0]

"""One multistage problem from the deterministic scenarios of a tree.

The numbers that differ are random. Each is revealed in the first stage in which all scenarios that
share a node agree on it, so no decision sees a number that its node does not know.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import InfeasibleError
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.readers.scenarios.stage_join import RandomValues, StageJoin
from pyscpb.readers.scenarios.two_stage_join import require_one_sense
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.processes import ScenarioTree
from pyscpb.uncertainty.sampler import Sampler

# Each scenario computes its nodes' data anew, so numbers this close, relatively, are the same.
_ROUNDING = 1e-12
_ADVICE = "Give the scenarios of a node the same data for it, or list the variable at a later node."


@dataclass(frozen=True)
class Tree:
    """A scenario tree.

    `paths` has the number of each scenario's node in each stage. No two share the last.
    """

    paths: Array
    node_names: Sequence[str]
    scenario_names: Sequence[str]

    @property
    def stages(self) -> int:
        return self.paths.shape[1]

    def firsts(self, stage: int) -> Array:
        """Return for each scenario the first one that shares its node in this stage."""
        _, first, node = np.unique(self.paths[:, stage], return_index=True, return_inverse=True)
        return first[node]

    def branches(self, stage: int) -> Array:
        """Return for each scenario the place of its node among its parent's children, from 0."""
        if not stage:
            return np.zeros(len(self.paths))
        children: dict[int, dict[int, int]] = {}
        places = []
        for parent, node in self.paths[:, stage - 1 : stage + 1].tolist():
            known = children.setdefault(parent, {})
            places.append(known.setdefault(node, len(known)))
        return np.array(places, dtype=float)

    def sharing(self, one: int, other: int, stage: int) -> str:
        """Return `The scenarios a and b share the node ROOT_0`, for a message."""
        first, second = (self.scenario_names[each] for each in sorted((one, other)))
        node = self.node_names[self.paths[one, stage]]
        return f"The scenarios {first} and {second} share the node {node}"


def joined_on_tree(
    problems: Sequence[Problem], tree: Tree, stages: Mapping[str, int], probabilities: Array
) -> tuple[Problem, Array, Array]:
    """Return the problem, and the stage of each of its variables and of its random values.

    A whole model is the second stage of its problem. `stages` has each variable's stage, from 0.
    """
    require_one_sense(problems, tree.scenario_names)
    values = RandomValues(len(problems))
    join = _TreeJoin(problems, tree, stages, values)
    whole, labels = join.stage()
    table, known = _known_by_stage(values.table(), tree)
    _refuse_conflicting_equalities(whole, labels, tree, join.decided, table, known)
    count = 1 + max(join.decided.max(initial=0), known.max(initial=0))
    sampler, revealed, places = _sampler(table, values.names, known, tree, count, probabilities)
    problem = Problem(
        NOTHING,
        _with_features_moved(whole, places, sampler.size),
        sampler,
        Labels((), ()),
        labels,
        problems[0].sign,
        unproved=tuple(dict.fromkeys(name for each in problems for name in each.unproved)),
        scenario_names=tuple(tree.scenario_names),
    )
    return problem, join.decided, revealed


class _TreeJoin(StageJoin):
    """Joins scenarios under nonanticipativity: a variable has one value at a node.

    That value must lie in its domain in all of the node's scenarios.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        tree: Tree,
        stages: Mapping[str, int],
        values: RandomValues,
    ) -> None:
        models = [(each.second, each.second_labels) for each in problems]
        super().__init__(models, tree.scenario_names, values, [], [indices()] * len(problems))
        self._tree, self._is_first = tree, False
        self.decided = indices([stages[each.name] for each in self._variables])
        marks = [np.isin(np.arange(each.variables), each.integers) for each in self._stages]
        is_integer = self._largest_at_nodes(self._table(self._own, marks, 0.0 * self.decided))
        self._stages = [
            replace(stage, integers=np.flatnonzero(row[own]))
            for stage, own, row in zip(self._stages, self._own, is_integer, strict=True)
        ]
        self._refuse_conflicting_bounds()

    def _bound_table(self, side: str, way: float) -> Array:
        return -way * self._largest_at_nodes(-way * super()._bound_table(side, way))

    def _largest_at_nodes(self, table: Array) -> Array:
        """Give each variable the largest of its numbers at its node. NaN stands for none."""
        found = table.copy()
        for stage in range(self._tree.stages - 1):
            columns, firsts = np.flatnonzero(self.decided == stage), self._tree.firsts(stage)
            largest = table[:, columns]
            np.fmax.at(largest, firsts, table[:, columns])
            found[:, columns] = largest[firsts]
        return found

    def _refuse_conflicting_bounds(self) -> None:
        lower, upper = self._bound_table("lower", -1.0), self._bound_table("upper", 1.0)
        conflicts = np.argwhere((lower > upper) & ~np.isclose(lower, upper, _ROUNDING, 0.0))
        if not len(conflicts):
            return
        scenario, column = conflicts[0]
        stage = self.decided[column]
        shares = self._tree.paths[:, stage] == self._tree.paths[scenario, stage]
        low, high = lower[scenario, column], upper[scenario, column]
        one = int((shares & (super()._bound_table("lower", -1.0)[:, column] == low)).argmax())
        other = int((shares & (super()._bound_table("upper", 1.0)[:, column] == high)).argmax())
        raise InfeasibleError(
            f"{self._tree.sharing(one, other, stage)}, at which {self._variables[column].name} is "
            f"decided. It must be at least {low:.12g} in {self._names[one]}, and at most "
            f"{high:.12g} in {self._names[other]}. {_ADVICE}"
        )


def _known_by_stage(table: Array, tree: Tree) -> tuple[Array, Array]:
    """Return the values without differences of rounding at a node, and the stage of each."""
    table, known = table.copy(), np.full(table.shape[1], -1)
    for stage in range(tree.stages):
        columns = np.flatnonzero(known < 0)
        own = table[:, columns]
        common = own[tree.firsts(stage)]
        agree = np.isclose(own, common, _ROUNDING, 0.0).all(axis=0)
        table[:, columns[agree]], known[columns[agree]] = common[:, agree], stage
    return table, known


def _refuse_conflicting_equalities(
    whole: Stage, labels: Labels, tree: Tree, decided: Array, table: Array, known: Array
) -> None:
    """Refuse a row that sets the same sum of a node's variables to two different numbers."""

    def stages_of(vector: Affine) -> Array:
        found = np.zeros(len(vector), dtype=int)
        np.maximum.at(found, vector.slope_rows, known[vector.slope.indices])
        return found

    matrix, settled = whole.matrix, np.zeros(whole.rows, dtype=int)
    np.maximum.at(settled, matrix.row, np.maximum(decided[matrix.column], stages_of(matrix.value)))
    for row in np.flatnonzero(stages_of(whole.row_lower) > settled).tolist():
        lower, upper = (
            s[row : row + 1].at(table)[:, 0] for s in (whole.row_lower, whole.row_upper)
        )
        if np.array_equal(lower, upper):
            firsts = tree.firsts(settled[row])
            other = int(np.abs(lower - lower[firsts]).argmax())
            one, names = firsts[other], tree.scenario_names
            raise InfeasibleError(
                f"{tree.sharing(one, other, settled[row])}, by which all variables of the equality "
                f"{labels.rows[row]} are decided. Its side is {lower[one]:.12g} in {names[one]}, "
                f"and {lower[other]:.12g} in {names[other]}. {_ADVICE}"
            )


def _sampler(
    table: Array, names: Sequence[str], known: Array, tree: Tree, count: int, probabilities: Array
) -> tuple[Sampler, Array, Array]:
    """Return the sampler of `count` stages, the stage of each value, and the table's places.

    Each stage's values are followed by its label, the number of the branch that was taken.
    """
    columns: list[Array] = []
    new_names: list[str] = []
    widths, places = [], np.zeros(len(known), dtype=int)
    for stage in range(count):
        own, branches, start = np.flatnonzero(known == stage), tree.branches(stage), len(columns)
        places[own] = start + np.arange(len(own))
        columns += list(table[:, own].T)
        new_names += [names[k] for k in own.tolist()]
        if not len(own) and branches.any():
            # The stage reveals only which branch was taken, and that must then be observed.
            columns.append(branches)
            new_names.append(f"branch[{stage + 1}]")
        columns.append(branches)
        new_names.append(f"node[{stage + 1}]")
        widths.append(len(columns) - start)
    source = ScenarioTree(np.column_stack(columns), probabilities, tuple(widths))
    return Sampler((source,), tuple(new_names)), np.repeat(np.arange(count), widths), places


def _with_features_moved(stage: Stage, places: Array, width: int) -> Stage:
    """Return the stage in which feature k has the place `places[k]` among so many."""

    def moved(vector: Affine) -> Affine:
        slope = vector.slope
        parts = slope.data, (vector.slope_rows, places[slope.indices])
        return Affine(vector.base, sp.csr_array(parts, shape=(len(vector), width)))

    numbers = dict(enumerate(places.tolist()))
    return replace(
        stage.with_numbers(moved),
        smooth=tuple(
            replace(part, graph=part.graph.renumbered("feature", numbers)) for part in stage.smooth
        ),
    )

"""Branch and bound on many scenarios together (Land and Doig, 1960).

A node is a scenario whose integers have bounds of their own, so one call of the kernel solves nodes
of all trees. That closes small trees in a fraction of the time that a mixed-integer solver takes to
set up. It has no cutting planes, and gives up on a tree that grows large.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.solvers.continuous import EXACT
from pyscpb.solvers.oracle import ExtraRows
from pyscpb.solvers.select import oracle_for

_INTEGRAL = 1e-9  # so small that rounding moves no row past its tolerance
_ORDINARY = 2.0**12  # an integer with a larger coefficient must be that much nearer to whole
_NO_BOUND = 1e30  # as a feature, which must be finite
_WIDTH = 8  # nodes of one tree that are split at once, after it has a solution


@dataclass(frozen=True)
class Trees:
    """The best solution of each scenario's branch-and-bound tree. Without one, its value is +inf.

    Where the search has finished, the tree is `closed`, and no solution does better than its bound.
    """

    closed: Array
    values: Array
    bounds: Array
    variables: Array


@dataclass(frozen=True)
class _Nodes:
    """Nodes of the trees, with a row for each. `lower` and `upper` bound the integers.

    A solved node has the `place` and `value` of a fractional integer.
    """

    scenario: Array
    lower: Array
    upper: Array
    start: Array
    depth: Array
    bound: Array
    place: Array
    value: Array

    def __len__(self) -> int:
        return len(self.scenario)

    def __getitem__(self, chosen: Array) -> _Nodes:
        return _Nodes(*(getattr(self, part.name)[chosen] for part in fields(self)))

    def __add__(self, other: _Nodes) -> _Nodes:
        names = [part.name for part in fields(self)]
        return _Nodes(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def children(self) -> _Nodes:
        count, both = len(self), self + self
        both.upper[np.arange(count), self.place] = np.floor(self.value)
        both.lower[count + np.arange(count), self.place] = np.ceil(self.value)
        return replace(both, depth=both.depth + 1)


class BranchingTogether:
    """Branch and bound on the scenarios of a linear stage that has `width` features.

    A solution may pass an integer's bound within the solver's tolerance, and a big-M would turn
    that into a real quantity. So once a node has fixed an integer, its big-M terms move to the
    sides. If a solution *leaks* all the same, its tree stays open.
    """

    def __init__(self, stage: Stage, width: int, deadline: Deadline, tuning: Tuning) -> None:
        self._stage, self._integers = stage, stage.integers
        # Nodes need the simplex method's vertices and warm starts, however small the stage.
        by_simplex = replace(tuning, solver="auto", tiny_lp=0)
        self._oracle = oracle_for(_node_stage(stage, width), deadline, by_simplex)
        self._weights = _fraction_weights(stage)
        self._most_nodes = min(tuning.tree_work // len(stage.integers), tuning.tree_nodes)

    def search(
        self, inputs: Array, features: Array, tolerance: float, extra_rows: ExtraRows | None = None
    ) -> Trees:
        """Search until each tree's gap is within the absolute `tolerance`, or the tree is large.

        With `extra_rows`, each scenario has a row of `inputs`, and no tree depends on another.
        """
        count = len(features)
        values, bounds = np.full((2, count), np.inf)
        trees = Trees(
            np.ones(count, bool), values, bounds, np.zeros((count, self._stage.variables))
        )
        new, spent = self._roots(features), np.zeros(count, dtype=int)
        waiting = new[np.zeros(count, dtype=bool)]
        while len(new):
            spent += np.bincount(new.scenario, minlength=count)
            waiting += self._solve(new, inputs, features, trees, extra_rows)
            slack = np.maximum(tolerance, EXACT * (1 + np.abs(waiting.bound)))
            pruned = waiting.bound + slack >= values[waiting.scenario]
            np.minimum.at(bounds, waiting.scenario[pruned], waiting.bound[pruned])
            trees.closed[
                waiting.scenario[~pruned & (spent >= self._most_nodes)[waiting.scenario]]
            ] = False
            waiting = waiting[~pruned & trees.closed[waiting.scenario]]
            chosen = _to_split(waiting, np.isfinite(values))
            new, waiting = waiting[chosen].children(), waiting[~chosen]
        return replace(trees, bounds=np.minimum(bounds, values))

    def _roots(self, features: Array) -> _Nodes:
        stage, count = self._stage, len(features)
        lower = np.ceil(stage.lower[self._integers].at(features) - _INTEGRAL).clip(min=-_NO_BOUND)
        upper = np.floor(stage.upper[self._integers].at(features) + _INTEGRAL).clip(max=_NO_BOUND)
        none, zeros = np.full(count, None), np.zeros(count, dtype=int)
        return _Nodes(np.arange(count), lower, upper, none, zeros, 0.0 * zeros, zeros, 0.0 * zeros)

    def _solve(
        self,
        nodes: _Nodes,
        inputs: Array,
        features: Array,
        trees: Trees,
        extra_rows: ExtraRows | None,
    ) -> _Nodes:
        """Take the integral solutions into the trees, and return the nodes that are fractional."""
        numbers = np.hstack([features[nodes.scenario], nodes.lower, nodes.upper])
        if self._weights.max() > 1:
            is_fixed = nodes.lower == nodes.upper
            numbers = np.hstack([numbers, ~is_fixed, is_fixed * nodes.lower])
        found = self._oracle.solve_many(
            inputs if extra_rows is None else inputs[nodes.scenario],
            numbers,
            nodes.start.tolist(),
            in_full=True,
            extra_rows=extra_rows,
            independent=extra_rows is not None,
        )
        assert found.variables is not None
        trees.closed[nodes.scenario[found.values == -np.inf]] = False
        solved = np.isfinite(found.values)
        integers = found.variables[:, self._integers].clip(nodes.lower, nodes.upper)
        beyond = np.abs(found.variables[:, self._integers] - integers) * self._weights
        leaks = solved & ((beyond > _INTEGRAL) & (self._weights > 1)).any(axis=1)
        solved &= ~leaks
        trees.closed[nodes.scenario[leaks]] = False
        fractions = np.abs(integers - integers.round()) * self._weights
        integral = solved & (fractions.max(axis=1) <= _INTEGRAL)

        better = np.flatnonzero(integral & (found.values < trees.values[nodes.scenario]))
        better = better[np.argsort(found.values[better], kind="stable")]
        scenarios, first = np.unique(nodes.scenario[better], return_index=True)
        trees.values[scenarios] = found.values[better[first]]
        found.variables[:, self._integers] = integers.round()
        trees.variables[scenarios] = found.variables[better[first]]

        place, starts = fractions.argmax(axis=1), np.empty(len(nodes), dtype=object)
        starts[:] = found.starts
        value = integers[np.arange(len(nodes)), place]
        nodes = replace(nodes, start=starts, bound=found.values, place=place, value=value)
        return nodes[solved & ~integral]


def _fraction_weights(stage: Stage) -> Array:
    """Return for each integer the factor by which a big-M magnifies its fractional part."""
    value, largest = stage.matrix.value, np.full(stage.columns, _ORDINARY)
    np.maximum.at(largest, stage.matrix.column, np.abs(value.base) + abs(value.slope).sum(axis=1))
    return largest[stage.inputs + stage.integers] / _ORDINARY


def _to_split(waiting: _Nodes, has_solution: Array) -> Array:
    """Mark each tree's nodes of least bound, or its deepest node until it has a solution."""
    diving = ~has_solution[waiting.scenario]
    order = np.lexsort((waiting.bound, -waiting.depth * diving, waiting.scenario))
    scenarios, chosen = waiting.scenario[order], np.empty(len(waiting), dtype=bool)
    rank = np.arange(len(order)) - scenarios.searchsorted(scenarios)
    chosen[order] = rank < np.where(diving[order], 1, _WIDTH)
    return chosen


_KNOWN: WeakKeyDictionary[Stage, Stage] = WeakKeyDictionary()


def _node_stage(stage: Stage, width: int) -> Stage:
    """Return the relaxed stage in which the integers' bounds are further features."""
    if stage not in _KNOWN:
        count, order = len(stage.integers), np.arange(stage.variables)
        order[stage.integers] = stage.variables + np.arange(count)

        def given(bounds: Affine, first: int) -> Affine:
            slope = sp.csr_array(sp.eye_array(count, first + count, k=first))
            return Affine.join(bounds, Affine(np.zeros(count), slope))[order]

        lower, upper = given(stage.lower, width), given(stage.upper, width + count)
        relaxed = _with_movable_big_ms(stage, width + 2 * count).relaxed()
        _KNOWN[stage] = replace(relaxed, lower=lower, upper=upper)
    return _KNOWN[stage]


def _with_movable_big_ms(stage: Stage, first: int) -> Stage:
    """Return the stage in which features from `first` on can move big-M terms to the sides.

    Each integer has one that is 1 while it is free, and then each has one for its fixed value.
    """
    matrix, count = stage.matrix, len(stage.integers)
    place = np.full(stage.columns, -1)
    place[stage.inputs + stage.integers] = np.arange(count)
    is_big = (place[matrix.column] >= 0) & (np.abs(matrix.value.base) > _ORDINARY)
    if not is_big.any():
        return stage
    big = np.flatnonzero(is_big)
    sizes, free = matrix.value.base[big], first + place[matrix.column[big]]

    def plus(numbers: Affine, rows: Array, features: Array, slopes: Array) -> Affine:
        shape = len(numbers), first + 2 * count
        slope = sp.csr_array((slopes, (rows, features)), shape=shape)
        return numbers.plus(Affine(np.zeros(len(numbers)), slope))

    def side(numbers: Affine) -> Affine:
        is_set = np.isfinite(numbers.base[matrix.row[big]])
        return plus(numbers, matrix.row[big][is_set], count + free[is_set], -sizes[is_set])

    values = plus(replace(matrix.value, base=matrix.value.base * ~is_big), big, free, sizes)
    return replace(
        stage,
        matrix=replace(matrix, value=values),
        row_lower=side(stage.row_lower),
        row_upper=side(stage.row_upper),
    )

"""The extensive form by blocks: a Newton system for each scenario, and one dense one to join them.

The *root* holds the first stage and the rows on expectations. Each scenario's barrier is weighted
by its probability, so that a rare scenario is solved in the same steps as a common one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyscpb.core.arrays import Array, summed, sums
from pyscpb.core.crew import Crew, Hiring
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import NO_FEATURES, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.interior.form import Form
from pyscpb.solvers.interior.group import Group, kernel
from pyscpb.solvers.interior.ordering import ordering_of, unfactorised
from pyscpb.solvers.interior.path import Style, System
from pyscpb.solvers.interior.records import (
    ACCEPT,
    BACKWARD,
    BOUND,
    COST,
    FACTORISE,
    FORWARD,
    MEASURE,
    MOVE,
    VIOLATION,
)

_GROUP_SIZE = 60_000  # of a group's stages together, which then outweigh the Python around a call
_MOST_GROUPS = 256
_SCHUR_NUMBERS = 20_000_000  # of all groups' Schur complements together


@dataclass(frozen=True)
class BlockProblem:
    """Minimise the objective of `root` plus the weighted optima of the scenarios of `second`.

    The first variables of `root` are the inputs of `second`. To each of its last `shared_rows`, the
    scenarios add their weighted `levels`, which are entries in the variables of `second`.
    """

    root: Stage
    second: Stage
    features: Array
    weights: Array
    levels: Entries = field(default_factory=Entries.fixed)
    shared_rows: int = 0


@dataclass(frozen=True)
class RootSolution:
    """The root's variables, its rows' duals and its reduced costs, and each scenario's cost.

    `levels` is what the scenarios add to the shared rows. `traces` marks the variables that were
    still on their way to a bound.
    """

    point: Array
    duals: Array
    reduced_costs: Array
    values: Array
    levels: Array
    traces: Array


class JoinedSystem(System):
    """The Newton system of a `BlockProblem`. `is_infeasible` if the presolve has shown that."""

    def __init__(self, problem: BlockProblem, deadline: Deadline, hire: Hiring = Crew) -> None:
        root, second, weights = problem.root, problem.second, problem.weights
        self._deadline, self._inputs = deadline, second.inputs
        self.style = Style.of(second)
        self.is_linear = root.kind == second.kind == "linear"
        self._shared = shared = root.rows - problem.shared_rows + np.arange(problem.shared_rows)
        form = Form(root, open_rows=shared)
        numbers = form.at(NO_FEATURES, NO_FEATURES[None])
        lower, upper = numbers.lower[0, : second.inputs], numbers.upper[0, : second.inputs]
        sought, given = np.flatnonzero(lower < upper), np.where(lower < upper, 0.0, lower)

        count = min(len(weights), 1 + len(weights) * second.size // _GROUP_SIZE, _MOST_GROUPS)
        count = min(count, 1 + _SCHUR_NUMBERS // (1 + len(sought) + len(shared)) ** 2)
        maker = _GroupMaker(second, sought, given, problem.levels, len(shared), deadline)
        parts = zip(
            np.array_split(problem.features, count), np.array_split(weights, count), strict=True
        )
        self._crew = hire([partial(maker, *part) for part in parts])

        constant, cost, curvature, infeasible = self._total(_terms_of_inputs)
        padding = 0, form.stage.variables - second.inputs
        numbers = replace(
            numbers,
            cost=numbers.cost + np.pad(cost, padding),
            curvature=numbers.curvature + np.pad(curvature, padding),
        )
        # The first stage's own constant stays out, so that no relative tolerance grows with it.
        self._constant = float(numbers.constant[0] - root.constant.base[0] + constant)
        self._mean_terms = cost, curvature
        self.is_infeasible = bool(infeasible or numbers.is_infeasible[0])

        graph = form.graph
        self._root = Group(form, unfactorised(graph), numbers, np.ones(1), kernel(deadline))
        self._border = np.append(sought, graph.variables + form.rows.searchsorted(shared))
        half = sp.coo_array(
            (form.system_entries(numbers)[0], (graph.row, graph.variable)), (graph.own,) * 2
        )
        self._matrix = (half + half.T).toarray()

    def move(self, settings: Array) -> Array:
        root = self._root
        root.call(ACCEPT | MOVE, settings, self._deadline)
        figures, product, _ = self._call(
            ACCEPT | MOVE | MEASURE, settings, root.points[0, self._border]
        )
        root.arrays.outside[self._border] = product
        figures = _joined(figures, root.call(MEASURE, settings, self._deadline))
        figures[:, [COST, BOUND]] += self._constant
        return figures

    def predict(self, settings: Array) -> Array:
        _, side, schur = self._call(FACTORISE | FORWARD, settings)
        self._root.call(FACTORISE | FORWARD, settings, self._deadline)
        schur = schur.reshape(len(side), len(side))
        matrix = self._matrix + np.diag(self._root.arrays.pivot)
        matrix[np.ix_(self._border, self._border)] += schur + np.triu(schur, 1).T
        self._scale = 1 / np.sqrt(np.abs(matrix.diagonal()).clip(min=1e-12))
        self._factors = scipy.linalg.lapack.dgetrf(self._scale * matrix * self._scale[:, None])[:2]
        return self._completed(settings, side)

    def correct(self, settings: Array) -> Array:
        _, side, _ = self._call(ACCEPT | FORWARD, settings)
        self._root.call(ACCEPT | FORWARD, settings, self._deadline)
        return self._completed(settings, side)

    def sizes(self) -> Array:
        return self._total(_weighted_sizes)[0] + self._root.sizes()

    def move_inside(self, floors: Array) -> None:
        self._crew.each(Group.move_inside, floors)
        self._root.move_inside(floors)

    @property
    def point(self) -> Array:
        """The root's variables at the iterate, within their bounds."""
        return self._variables(self._root.points)

    def keep(self) -> None:
        """Keep the iterate as the best so far."""
        self._crew.each(Group.keep)
        self._root.keep()

    def kept_solution(self) -> RootSolution:
        """Return the iterate that was kept, with the presolve undone."""
        root, point = self._root, self._variables(self._root.kept)
        inputs = point[: self._inputs]
        multipliers = root.kept[0, self._border[len(self._border) - len(self._shared) :]]
        values, slopes, levels = zip(
            *self._crew.each(_values_and_slope, inputs, multipliers), strict=True
        )
        cost, curvature = self._mean_terms  # which the root's own objective holds too
        outside = np.pad(
            sum(slopes) - cost - curvature * inputs, (0, root.form.stage.variables - len(inputs))
        )
        _, reduced, _, duals = root.form.solutions(
            root.numbers, NO_FEATURES, *root.variables_and_duals(root.kept), outside
        )
        return RootSolution(
            point,
            duals[0],
            reduced[0],
            np.concatenate(values),
            np.sum(levels, axis=0),
            np.zeros(len(point), dtype=bool),
        )

    def _variables(self, points: Array) -> Array:
        root = self._root
        variables = root.variables_and_duals(points)[0].clip(root.numbers.lower, root.numbers.upper)
        return variables[0, : root.form.variables]

    @np.errstate(all="ignore")
    def _completed(self, settings: Array, side: Array) -> Array:
        """Solve the root's dense system, given the scenarios' side, and complete the correction."""
        arrays = self._root.arrays
        arrays.correction.node[self._border] += side
        found = (
            self._scale
            * scipy.linalg.lapack.dgetrs(*self._factors, self._scale * arrays.correction.node)[0]
        )
        arrays.correction.node[:] = found * arrays.pivot  # the root's pattern has no other factor
        figures = self._call(BACKWARD, settings, found[self._border])[0]
        return _joined(figures, self._root.call(BACKWARD, settings, self._deadline))

    def _call(
        self, tasks: int, settings: Array, border: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Return the groups' figures, and the sums of what they gather and of their complements."""
        figures, gathered, schur = zip(
            *self._crew.each(_work, tasks, settings, border, self._deadline), strict=True
        )
        return np.array(figures), np.sum(gathered, axis=0), np.sum(schur, axis=0)

    def _total(self, function: Callable[[Group], tuple[Any, ...]]) -> list[Any]:
        return [sum(parts) for parts in zip(*self._crew.each(function), strict=True)]


class _GroupMaker:
    """Makes groups of scenarios. Those of one process share their form."""

    _sharing = threading.Lock()

    def __init__(
        self,
        second: Stage,
        sought: Array,
        given: Array,
        levels: Entries,
        shared_rows: int,
        deadline: Deadline,
    ) -> None:
        self._structure, self._given, self._deadline = (
            (second, sought, levels, shared_rows),
            given,
            deadline,
        )
        self._made: Any = None

    def __call__(self, features: Array, weights: Array) -> Group:
        self._deadline.check()
        run = kernel(self._deadline)
        with self._sharing:
            if self._made is None:
                form = Form(*self._structure)
                self._made = form, ordering_of(form.graph, run)
        form, ordering = self._made
        return Group(form, ordering, form.at(self._given, features), weights, run)


def _joined(*figures: Array) -> Array:
    rows = np.vstack(figures)
    return np.append(rows[:, :VIOLATION].sum(axis=0), rows[:, VIOLATION:].max(axis=0))[None]


def _work(
    group: Group, tasks: int, settings: Array, border: Array, deadline: Deadline
) -> tuple[Array, Array, Array]:
    group.arrays.border[:] = border
    figures, schur = group.call(tasks, settings, deadline), group.arrays.schur
    figures = np.concatenate(
        [group.weights @ figures[:, :VIOLATION], figures[:, VIOLATION:].max(axis=0)]
    )
    return figures, group.arrays.gathered, schur if tasks & FACTORISE else schur[:0]


def _weighted_sizes(group: Group) -> tuple[Array]:
    return (group.weights @ group.sizes(),)


def _terms_of_inputs(group: Group) -> tuple[float, Array, Array, bool]:
    """Return the weighted constant, costs and curvatures of the inputs, and any infeasibility."""
    numbers, weights, inputs = group.numbers, group.weights, group.form.stage.inputs
    cost, curvature = (
        weights @ np.broadcast_to(terms[:, :inputs], (len(weights), inputs))
        for terms in (numbers.cost, numbers.curvature)
    )
    return float(weights @ numbers.constant), cost, curvature, bool(numbers.is_infeasible.any())


def _values_and_slope(
    group: Group, inputs: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    form, numbers = group.form, group.numbers
    levels, variables = form.levels, form.levels.column - len(inputs)
    outside = summed(
        sums(variables, form.stage.variables), numbers.levels * multipliers[levels.row]
    )
    values, gradient, found, _ = form.solutions(
        numbers, inputs, *group.variables_and_duals(group.kept), outside
    )
    terms = group.weights @ (numbers.levels * found[:, variables])
    return (
        values,
        group.weights @ gradient[:, : len(inputs)],
        np.bincount(levels.row, terms, len(multipliers)),
    )

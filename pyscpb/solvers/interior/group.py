"""A group of scenarios with their iterates, on which the compiled steps work in one call."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.solvers.compiled import machine_code
from pyscpb.solvers.compiled.machine_code import PointerTable, Runner
from pyscpb.solvers.compiled.stopping import call_until
from pyscpb.solvers.interior.form import Form, Numbers
from pyscpb.solvers.interior.ordering import Ordering
from pyscpb.solvers.interior.records import (
    EQUALITY,
    FACTORISE,
    FIGURES,
    FIXED,
    IDLE,
    INEQUALITY,
    SETTINGS,
    VARIABLE,
    Scenarios,
    Step,
)
from pyscpb.solvers.oracle import Failure

_BRIEF = 3e8  # multiplications of a factorisation that no deadline needs to interrupt
_FAR = 1e5  # a slack that tells no size, where a variable is about 30


def kernel(deadline: Deadline) -> Runner:
    """Return the machine code. Raise `Failure` if it cannot run here, or is compiled too late."""
    if (run := machine_code.interior_runner(deadline)) is None:
        raise Failure("the interior-point kernel is not at hand")
    return run


class Group:
    """Some scenarios of a form. They begin at the point of their bounds that is nearest to 0."""

    def __init__(
        self, form: Form, ordering: Ordering, numbers: Numbers, weights: Array, run: Runner
    ) -> None:
        self.form, self.numbers, self.weights, self._ordering, self._run = (
            form,
            numbers,
            weights,
            ordering,
            run,
        )
        self.arrays = _scenarios(form, ordering, numbers, weights)
        self._tables = ordering.table, PointerTable(self.arrays)
        self._settings = self.arrays.settings.reshape(len(weights), SETTINGS)
        self._figures = self.arrays.figures.reshape(len(weights), FIGURES)
        self.points = self.arrays.point.node.reshape(len(weights), -1)
        self.kept = self.points.copy()  # the best so far

    def call(self, tasks: int, settings: Array, deadline: Deadline) -> Array:
        """Do these tasks, and return the figures. `settings` has a row for each scenario or all."""
        deadline.check()
        self._settings[:] = settings
        self.arrays.gathered.fill(0.0)
        if tasks & FACTORISE:
            self.arrays.schur.fill(0.0)
        if tasks & FACTORISE and self._ordering.work * len(self.weights) > _BRIEF:
            call_until(deadline, self.arrays.stop, partial(self._run, tasks, self._tables))
        else:
            self._run(tasks, self._tables)
        return self._figures

    def sizes(self) -> Array:
        """Return for each scenario its limits, and the sums of their slacks' and duals' sizes."""
        point, counts = self.arrays.point, np.diff(self.arrays.first_limit)
        owner = np.repeat(np.arange(len(counts)), counts)
        is_near = np.abs(point.slack) < _FAR
        terms = is_near, np.where(is_near, point.slack**2, 0.0), point.dual**2
        return np.column_stack([np.bincount(owner, each, len(counts)) for each in terms])

    def move_inside(self, floors: Array) -> None:
        """Raise the slacks and the duals to at least these two floors, as far limits allow."""
        point, counts = self.arrays.point, np.diff(self.arrays.first_limit)
        slack, dual = np.repeat(np.broadcast_to(floors, (len(counts), 2)), counts, axis=0).T
        np.maximum(np.abs(point.slack), slack, out=point.slack)
        np.maximum(np.abs(point.dual), dual * slack / point.slack, out=point.dual)

    def keep(self, chosen: Array | slice = slice(None)) -> None:
        """Keep the points of these scenarios as their best."""
        self.kept[chosen] = self.points[chosen]

    def variables_and_duals(self, points: Array) -> tuple[Array, Array]:
        """Return the form's variables and the duals of its kept rows, at rows like `points`."""
        graph, place = self.form.graph, self._ordering.place
        return points[:, place[: graph.variables]], -points[:, place[graph.variables : graph.own]]


def _scenarios(form: Form, ordering: Ordering, numbers: Numbers, weights: Array) -> Scenarios:
    count, graph, pattern = len(weights), form.graph, ordering.pattern
    variables, rows = ordering.place[: graph.variables], ordering.place[graph.variables : graph.own]

    def by_node(
        of_variables: Array | float, of_rows: Array | float = 0.0, kind: type = float
    ) -> Array:
        numbers: Array = np.zeros((count, pattern.size), dtype=kind)
        numbers[:, variables], numbers[:, rows] = of_variables, of_rows
        return numbers

    lower, upper = (
        by_node(numbers.lower, numbers.row_lower),
        by_node(numbers.upper, numbers.row_upper),
    )
    is_idle = np.isinf(numbers.row_lower) & np.isinf(numbers.row_upper)
    kind = by_node(
        np.where(numbers.lower < numbers.upper, VARIABLE, FIXED),
        np.where(
            is_idle, IDLE, np.where(numbers.row_lower < numbers.row_upper, INEQUALITY, EQUALITY)
        ),
        np.int8,
    )
    start = by_node(np.clip(0.0, numbers.lower, numbers.upper))

    ends = np.stack([lower, -upper], axis=1)
    is_limit = np.isfinite(ends) & (lower < upper)[:, None]
    scenario, is_upper, node = np.nonzero(is_limit)
    side, sign = ends[is_limit], (1 - 2 * is_upper).astype(np.int8)
    slack = np.maximum(sign * start[scenario, node] - side, 1.0)
    entries = np.ascontiguousarray(form.system_entries(numbers)[:, ordering.entries])
    nodes, limits, own = count * pattern.size, len(node), slice(form.stage.inputs, None)

    curvature = numbers.curvature[:, own]

    def step() -> Step:
        return Step(np.zeros(nodes), np.zeros(limits), np.zeros(limits))

    return Scenarios(
        length=count,
        weight=np.array(weights, dtype=float),
        settings=np.zeros(count * SETTINGS),
        figures=np.zeros(count * FIGURES),
        stop=np.zeros(1, dtype=np.int64),
        entry_stride=entries.shape[1] if len(entries) > 1 else 0,
        entries=entries.ravel(),
        factor=np.empty(count * len(pattern.factor_columns.at)),
        kind=kind.ravel(),
        lower=lower.ravel(),
        upper=upper.ravel(),
        cost=by_node(numbers.cost[:, own]).ravel(),
        curvature=by_node(curvature).ravel() if curvature.any() else np.zeros(nodes),
        theta=np.zeros(nodes),
        residual=np.zeros(nodes),
        pivot=np.zeros(nodes),
        scratch=np.zeros(nodes),
        first_limit=scenario.searchsorted(np.arange(count + 1)).astype(np.int64),
        node=node.astype(np.int32),
        sign=sign,
        side=side,
        overstep=np.zeros(limits),
        point=Step(start.ravel(), slack, np.where(slack < _FAR, 1.0, 1 / slack)),
        direction=step(),
        correction=step(),
        outside=np.zeros(pattern.size),
        column=np.zeros(pattern.size),
        border=np.zeros(graph.border),
        gathered=np.zeros(graph.border),
        schur=np.zeros(graph.border**2),
    )

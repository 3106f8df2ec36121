"""Scenarios at a given decision, each with steps of its own, though all are taken together."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.interior.form import Form
from pyscpb.solvers.interior.group import Group, kernel
from pyscpb.solvers.interior.ordering import Ordering, ordering_of
from pyscpb.solvers.interior.path import NEARLY_SOLVED, SOLVED, Style, System, central_path
from pyscpb.solvers.interior.records import ACCEPT, BACKWARD, FACTORISE, FORWARD, MEASURE, MOVE
from pyscpb.solvers.oracle import Batch

_CHUNK = 150_000  # scenarios times the stage's size, whose arrays stay within the processor's cache
_FORMS: WeakKeyDictionary[Stage, tuple[Form, Ordering]] = WeakKeyDictionary()


class _SeparateSystems(System):
    def __init__(self, group: Group, deadline: Deadline) -> None:
        self._group, self._deadline = group, deadline
        self.is_linear, self.style = group.form.stage.kind == "linear", Style.of(group.form.stage)

    def move(self, settings: Array) -> Array:
        return self._group.call(ACCEPT | MOVE | MEASURE, settings, self._deadline)

    def predict(self, settings: Array) -> Array:
        return self._group.call(FACTORISE | FORWARD | BACKWARD, settings, self._deadline)

    def correct(self, settings: Array) -> Array:
        return self._group.call(ACCEPT | FORWARD | BACKWARD, settings, self._deadline)

    def sizes(self) -> Array:
        return self._group.sizes()

    def move_inside(self, floors: Array) -> None:
        self._group.move_inside(floors)


def solve_separately(stage: Stage, inputs: Array, features: Array, deadline: Deadline) -> Batch:
    """Solve each scenario in full. `inputs` is one vector, or has a row for each.

    The value is NaN where the method has stalled, and the variables are then where it ended. An
    answer does not depend on the other scenarios. Raises `Failure` if the method cannot be used.
    """
    run = kernel(deadline)
    if stage not in _FORMS:
        form = Form(stage)
        _FORMS[stage] = form, ordering_of(form.graph, run)
    form, ordering = _FORMS[stage]
    batch = Batch.unsolved(stage, len(features), [None] * len(features), in_full=True)
    for rows in np.array_split(
        np.arange(len(features)), 1 + (len(features) - 1) // max(_CHUNK // stage.size, 1)
    ):
        own = inputs if inputs.ndim == 1 else inputs[rows]
        numbers = form.at(own, features[rows])
        group = Group(form, ordering, numbers, np.ones(len(rows)), run)
        is_solved = _optimise(group, deadline)
        with np.errstate(all="ignore"):  # where the method has diverged
            values, gradients, variables, duals = form.solutions(
                numbers, own, *group.variables_and_duals(group.kept)
            )
        values = np.where(numbers.is_infeasible, np.inf, np.where(is_solved, values, np.nan))
        batch.put_rows(rows, Batch(values, gradients[:, : stage.inputs], None, variables, duals))
    return batch


def _optimise(group: Group, deadline: Deadline) -> Array:
    """Keep each scenario's best iterate, or else its last, and tell whether that is an optimum."""
    least = np.full(len(group.points), NEARLY_SOLVED)
    for progress in central_path(_SeparateSystems(group, deadline), ~group.numbers.is_infeasible):
        error = progress.error
        if (is_better := progress.is_active & (error < least)).any():
            group.keep(is_better)
            least[is_better] = error[is_better]
            progress.is_active[least <= SOLVED] = False
    is_solved = least < NEARLY_SOLVED
    group.keep(~is_solved)
    return is_solved

"""Solves of a stage under many further rows, such as cuts, of which few bind in any one solve."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.forms import extensive_form
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.branching import BranchingTogether
from pyscpb.solvers.oracle import Batch, Oracle
from pyscpb.solvers.select import oracle_for
from pyscpb.solvers.simplex.lazy_kernel import LazyKernel

# Inputs on the edge of the feasible set are off by a solver's tolerance, so a stage that seems
# infeasible is tried again with this much slack, as HiGHS's oracle does by itself.
_LENIENT = 1e-6


class LazyRowSolver:
    """The further rows are `matrix @ variables[columns] <= limits`. Threads may share a solver.

    Each scenario has its own row of `inputs`. The first further row must bound the objective.
    """

    def __init__(self, stage: Stage, columns: Array, tuning: Tuning) -> None:
        self.stage, self._relaxed, self._columns = stage, stage.relaxed(), columns
        self._tuning = tuning
        is_linear = stage.kind == "linear" and tuning.solver != "ipopt"
        self._kernel = LazyKernel(self._relaxed, columns) if is_linear else None

    def solve(
        self,
        matrix: Array,
        limits: Array,
        inputs: Array,
        features: Array,
        resume: bool,
        deadline: Deadline,
    ) -> Batch:
        """Solve the relaxation in full. Without `resume`, no answer depends on another scenario."""
        batch = Batch.unsolved(self.stage, len(inputs), [], in_full=True)
        if self._kernel is not None:
            self._kernel.fill(batch, matrix, limits, inputs, features, resume, deadline)
        left = np.flatnonzero(np.isnan(batch.values)).tolist()
        whole = self._with_rows(self._relaxed, matrix, limits) if left else self._relaxed
        oracle: Oracle | None = None
        lenient: Oracle | None = None
        for row in left:
            deadline.check()
            if oracle is None or (not resume and whole.kind == "linear"):
                oracle = oracle_for(whole, deadline, self._tuning)
            found = oracle.solve(inputs[row], features[row])
            if found.value == math.inf and not found.excess and self._kernel is None:
                lenient = lenient or oracle_for(_widened(whole), deadline, self._tuning)
                found = lenient.solve(inputs[row], features[row])
            batch.put(row, replace(found, duals=found.duals[: self.stage.rows]))
        return batch

    def solve_whole(
        self, matrix: Array, limits: Array, inputs: Array, features: Array, deadline: Deadline
    ) -> tuple[Array, Array]:
        """Return the values and the variables, with the integer variables in whole numbers."""
        given, width = self.stage.inputs, features.shape[1]
        stage = with_inputs_as_features(self._with_rows(self.stage, matrix, limits), width)
        numbers = np.hstack([features, inputs])
        trees = BranchingTogether(stage, width + given, deadline, self._tuning).search(
            np.zeros(0), numbers, 0.0
        )
        for row in np.flatnonzero(~trees.closed).tolist():
            one = extensive_form(NOTHING, stage, numbers[[row]], np.ones(1))
            found = solve_deterministic(one, deadline, self._tuning)
            trees.values[row] = found.value
            if math.isfinite(found.value):
                trees.variables[row] = found.point
        return trees.values, trees.variables[:, given:]

    def _with_rows(self, stage: Stage, matrix: Array, limits: Array) -> Stage:
        rows, places = np.nonzero(matrix)
        entries = Entries.fixed(rows, stage.inputs + self._columns[places], matrix[rows, places])
        return stage.with_rows(entries, np.full(len(limits), -np.inf), limits)


def _widened(stage: Stage) -> Stage:
    lower, upper = stage.row_lower, stage.row_upper
    return replace(
        stage,
        row_lower=replace(lower, base=lower.base - _LENIENT),
        row_upper=replace(upper, base=upper.base + _LENIENT),
    )


def with_inputs_as_features(stage: Stage, width: int) -> Stage:
    """Return the stage whose inputs are variables, each fixed at a feature from `width` on."""
    given = Affine.features(width + np.arange(stage.inputs))
    return stage.with_inputs_freed(given, given)

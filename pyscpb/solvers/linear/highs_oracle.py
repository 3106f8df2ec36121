"""Linear stages on one live HiGHS model. A scenario changes its numbers and nothing else."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.solvers.batch.bunching import Bunching
from pyscpb.solvers.batch.tableau import Singular, Tableau, fewest_together
from pyscpb.solvers.linear import highs
from pyscpb.solvers.linear.parametric import parametric_lp
from pyscpb.solvers.oracle import INFEASIBLE, Batch, Failure, Oracle, Solution
from pyscpb.stage.stage import Stage

# A point on the edge of the feasible set is off by rounding, so "infeasible" is checked again
# at ten times the usual tolerance.
_LENIENT = {"primal_feasibility_tolerance": 1e-6}
_FEWEST_TO_SHARE = 16  # scenarios in a batch, for shared bases to be worth a look
_MANY = 4096  # and for that to beat pivoting together, unless the stage is sure to have few:
_TINY, _FEW_BLOCKS = 100, 2  # those of separate blocks multiply
_PIVOTED = 0.2  # the cost of a scenario that is pivoted together with others, in solves by HiGHS
# Scenarios, and a size of stage, from which a central basis saves more than it costs to load.
_FEWEST_TO_CENTRE, _SMALLEST_TO_CENTRE = 6, 1000


class LinearOracle(Oracle):
    solver = "HiGHS"

    def __init__(self, stage: Stage, deadline: Deadline = NEVER) -> None:
        super().__init__(stage, deadline)
        # HiGHS does not look at the rows of a model that has no variable.
        self._changes = parametric_lp(stage if stage.variables else stage.with_variables(0, 0, 0))
        # Without perturbation the simplex method can stall; the limit hands that to a retry.
        pivots = 1000 + 20 * (stage.rows + stage.variables)
        options = {**highs.WARM, "simplex_iteration_limit": pivots}
        self._highs = highs.load(self._changes.model, options)
        self._bases = Bunching(self._changes)
        self._tableau: Tableau | None = None
        self._home: highs.Start | None = None

    @cached_property
    def _together(self) -> float:
        return fewest_together(self.stage)

    def solve(self, inputs: Array, features: Array) -> Solution:
        found = self.cut(inputs, features)
        if not math.isfinite(found.value):
            return found
        variables = np.array(self._highs.getSolution().col_value)[: self.stage.variables]
        return replace(found, variables=variables)

    def cut(self, inputs: Array, features: Array) -> Solution:
        changes = self._changes
        if self._home is not None:
            self._highs.setBasis(self._home.basis)
        value = self._run(changes.at(inputs, features))
        if value == math.inf:
            return INFEASIBLE
        if value == -math.inf:
            return Solution(value, variables=np.array(self._highs.getPrimalRay()[2]))
        duals = np.array(self._highs.getSolution().row_dual)
        return Solution(
            value + float(changes.offset(inputs, features)),
            changes.subgradient(duals[changes.rows], features),
            duals=duals,
        )

    def solve_many(self, inputs: Array, features: Array, starts: list[Any] | None = None) -> Batch:
        changes, solver, bases = self._changes, self._highs, self._bases
        numbers = np.ascontiguousarray(changes.at(inputs, features))
        values = np.empty(len(features))
        duals = None if starts is None else np.zeros((len(features), len(changes.rows)))
        kept = None if starts is None else list(starts)

        def solve(row: int) -> bool:
            self.deadline.check()
            if (start := (starts[row] if starts else None) or central) is not None:
                solver.setBasis(start.basis)
            try:
                values[row] = value = self._run(numbers[row])
            except Failure as failure:
                failure.scenario = row
                raise
            if duals is not None and kept is not None and math.isfinite(value):
                duals[row] = np.array(solver.getSolution().row_dual)[changes.rows]
                kept[row] = highs.Start(solver.getBasis())
            return math.isfinite(value)

        left, central = np.arange(len(features)), None
        together, new = len(left) >= self._together, not starts or starts[-1] is None
        worth = len(left) >= _FEWEST_TO_CENTRE and self.stage.size >= _SMALLEST_TO_CENTRE
        if new and worth and not together:
            central = self.anchor(inputs, features)
        few_bases = together and self.stage.size < _TINY and changes.blocks.count <= _FEW_BLOCKS
        # Only a scenario that no known basis served has a start of its own.
        shareable = bases.pays and (not starts or None in starts)
        if shareable and len(left) >= (_MANY if together and not few_bases else _FEWEST_TO_SHARE):
            left = bases.begin(numbers, values, duals, _PIVOTED if together else 1.0)
            while len(left) and bases.pays:
                left = bases.learn(solver if solve(left[0]) else None)
        if len(left) >= self._together:
            left = self._pivot_together(numbers, left, values, duals)
        for row in left.tolist():
            solve(row)
        slopes = None if duals is None else changes.subgradient(duals, features)
        return Batch(values + changes.offset(inputs, features), slopes, kept, duals)

    def anchor(self, inputs: Array, features: Array) -> highs.Start | None:
        solved = self._centre(self._changes.at(inputs, features))
        return highs.Start(self._highs.getBasis()) if solved else None

    def begin_at(self, anchor: highs.Start, always: bool = False) -> None:
        self._highs.setBasis(anchor.basis)
        self._home = anchor if always else None

    def statuses(self, inputs: Array, features: Array, starts: list[Any]) -> list[Array]:
        """The optimal bases as codes, for the variables and for the rows of each scenario.

        A run from each start gives them sooner than reading its statuses one by one would.
        """
        stage, solver = self.stage, self._highs
        lower = np.hstack([stage.lower.at(features), stage.row_lower.at(features)])
        upper = np.hstack([stage.upper.at(features), stage.row_upper.at(features)])
        numbers, moving = self._changes.at(inputs, features), stage.variables + self._changes.rows
        lower[:, moving] = numbers[:, self._changes.row_lower]
        upper[:, moving] = numbers[:, self._changes.row_upper]
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        codes = np.select([has_lower, has_upper], [highs.AT_LOWER, highs.AT_UPPER], highs.AT_ZERO)
        for row, start in enumerate(starts):
            solver.setBasis(start.basis)
            self._run(np.ascontiguousarray(numbers[row]))
            if (boxed := has_lower[row] & has_upper[row] & (lower[row] < upper[row])).any():
                solution = solver.getSolution()
                point = np.array(solution.col_value + solution.row_value)
                codes[row, boxed & (upper[row] - point < point - lower[row])] = highs.AT_UPPER
            codes[row, highs.basic_variables(solver)] = highs.BASIC
        return np.split(codes, [stage.variables], axis=1)

    def _pivot_together(
        self, numbers: Array, rows: Array, values: Array, duals: Array | None
    ) -> Array:
        """Fill in these rows, from the central basis. Returns those that are left to HiGHS."""
        if self._centre(numbers[rows]):
            basic = highs.basic_variables(self._highs)
            if self._tableau is None or not np.array_equal(basic, self._tableau.basic):
                with suppress(Singular):
                    self._tableau = Tableau(self._changes, basic)
        if (tableau := self._tableau) is None:
            return rows
        left = []
        for chunk in np.array_split(rows, math.ceil(len(rows) / tableau.chunk)):
            self.deadline.check()
            found = tableau.solve(numbers[chunk])
            values[chunk] = found.values
            if duals is not None:
                duals[chunk[found.proved]] = found.duals[found.proved]
            left.append(chunk[~found.proved])
        return np.concatenate(left)

    def _centre(self, numbers: Array) -> bool:
        """Solve the mean scenario, whose basis is fewer pivots from each than they are apart."""
        try:
            return math.isfinite(self._run(numbers.mean(axis=0)))
        except Failure:
            return False

    def _run(self, numbers: Array) -> float:
        changes, solver = self._changes, self._highs
        rows, bounds, costs = changes.rows, changes.bounds, changes.costs
        replies = [
            solver.changeRowsBounds(
                len(rows), rows, numbers[changes.row_lower], numbers[changes.row_upper]
            )
        ]
        if len(bounds):
            lower, upper = numbers[changes.lower], numbers[changes.upper]
            replies.append(solver.changeColsBounds(len(bounds), bounds, lower, upper))
        if len(costs):
            replies.append(solver.changeColsCost(len(costs), costs, numbers[changes.cost]))
        if changes.places:
            for place, value in zip(changes.places, numbers[changes.coefficient], strict=True):
                replies.append(solver.changeCoeff(*place, value))
        highs.accepted(*replies)
        status = highs.run(solver)
        if status == highs.INFEASIBLE and highs.run_with(solver, _LENIENT) != highs.OPTIMAL:
            return math.inf
        return -math.inf if status == highs.UNBOUNDED else solver.getObjectiveValue()

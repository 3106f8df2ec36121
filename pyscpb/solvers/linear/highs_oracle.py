"""Linear stages on one live HiGHS model. A scenario changes its numbers and nothing else."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.linear import highs
from pyscpb.solvers.linear.bunching import Bunching
from pyscpb.solvers.linear.parametric import parametric_lp
from pyscpb.solvers.oracle import (
    INFEASIBLE,
    Batch,
    Capabilities,
    Failure,
    Oracle,
    Request,
    Solution,
)

# A point on the edge of the feasible set is off by rounding, so "infeasible" is checked again
# at ten times the usual tolerance.
_LENIENT = {"primal_feasibility_tolerance": 1e-6}
_OVERHEAD = 250  # of one solve, in the units of `Stage.size`


@dataclass
class _Work:
    """A batch in progress, with a row for each scenario. `duals` is None unless cuts are wanted."""

    numbers: Array
    values: Array
    duals: Array | None
    starts: list[highs.HighsStart | bytes | None] | None
    mean_basis: highs.HighsStart | None = None  # for the scenarios that have no start of their own


class HighsOracle(Oracle):
    """Solves a linear stage by HiGHS's simplex method, warm-started, and by bunching if it is tiny.

    A warm start is HiGHS's own basis, or the status of each variable and then of each row as bytes.
    """

    solver = "HiGHS"

    def __init__(
        self, stage: Stage, deadline: Deadline = NEVER, tuning: Tuning = DEFAULT_TUNING
    ) -> None:
        super().__init__(stage, deadline, tuning)
        self._lp = parametric_lp(stage)
        # Without perturbation the simplex method can stall; the limit hands that to a retry.
        pivots = 1000 + 20 * (stage.rows + stage.variables)
        options = {**highs.WARM, "simplex_iteration_limit": pivots}
        self._highs = highs.load(self._lp.model, options)
        # Between brief solves, a look at the clock is enough.
        self._solve_deadline = None if highs.is_brief(self._highs) else deadline
        self._bunching = Bunching(self._lp) if stage.size < tuning.tiny_lp else None
        self._fixed_start: highs.HighsStart | None = None

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        large = stage.size >= tuning.large_lp
        effort = stage.size + _OVERHEAD
        return Capabilities(
            "linear", effort, bunches=True, common_start=large, releases_gil=large, lenient=True
        )

    def solve(self, inputs: Array, features: Array) -> Solution:
        found = self.cut(inputs, features)
        if not math.isfinite(found.value):
            return found
        variables = np.array(self._highs.getSolution().col_value)
        return replace(found, variables=variables)

    def cut(self, inputs: Array, features: Array) -> Solution:
        lp = self._lp
        if self._fixed_start is not None:
            self._highs.setBasis(self._fixed_start.basis)
        value = self._run(lp.at(inputs, features))
        if value == math.inf:
            return INFEASIBLE
        if value == -math.inf:
            return Solution(value, variables=np.array(self._highs.getPrimalRay()[2]))
        duals = np.array(self._highs.getSolution().row_dual)
        return Solution(
            value + float(lp.offset(inputs, features)),
            lp.subgradient(duals[lp.rows], features),
            duals=duals,
        )

    def solve_together(self, request: Request) -> Batch:
        if request.in_full or not request.is_plain:
            return request.unsolved(self.stage)
        return self.bunch(request.inputs, request.features, request.starts, math.inf)

    def bunch(
        self, inputs: Array, features: Array, starts: list[Any] | None, too_many: float
    ) -> Batch:
        """Solve a batch by bunching, and the scenarios that it leaves one by one.

        If at least `too_many` are left, their values stay NaN. Passing `starts` asks for
        subgradients too.
        """
        lp, count = self._lp, len(features)
        work = _Work(lp.at(inputs, features), np.empty(count), None, None)
        if starts is not None:
            work.duals, work.starts = np.zeros((count, len(lp.rows))), list(starts)
        if self._mean_basis_pays(count, starts):
            work.mean_basis = self.common_start(inputs, features)

        unsolved = np.arange(count)
        # Only a scenario that bunching did not serve has a start of its own.
        if count >= self.tuning.bunching_scenarios and (not starts or None in starts):
            unsolved = self._share_bases(work)
        if len(unsolved) >= too_many:
            work.values[unsolved] = np.nan
        else:
            for scenario in unsolved.tolist():
                self._solve_alone(work, scenario)

        slopes = None if work.duals is None else lp.subgradient(work.duals, features)
        return Batch(work.values + lp.offset(inputs, features), slopes, work.starts)

    def common_start(self, inputs: Array, features: Array) -> highs.HighsStart | None:
        solved = self._solve_mean(self._lp.at(inputs, features))
        return highs.HighsStart(self._highs.getBasis()) if solved else None

    def begin_at(self, start: highs.HighsStart | bytes, always: bool = False) -> None:
        start = self._as_start(start)
        self._highs.setBasis(start.basis)
        self._fixed_start = start if always else None

    def _mean_basis_pays(self, count: int, starts: list[Any] | None) -> bool:
        if starts and starts[-1] is not None:
            return False
        large = self.stage.size >= self.tuning.mean_basis_size
        return large and count >= self.tuning.mean_basis_scenarios

    def _as_start(self, start: highs.HighsStart | bytes) -> highs.HighsStart:
        if isinstance(start, highs.HighsStart):
            return start
        codes = np.frombuffer(start, dtype=np.int8)
        return highs.HighsStart(highs.basis_of(*np.split(codes, [self.stage.variables])))

    def _share_bases(self, work: _Work) -> Array:
        """Fill in the scenarios that share a basis, and return the others."""
        bunching = self._bunching
        if bunching is None or not bunching.pays:
            return np.arange(len(work.values))
        unsolved = bunching.begin(work.numbers, work.values, work.duals)
        while len(unsolved) and bunching.pays:
            optimal = self._solve_alone(work, unsolved[0])
            unsolved = bunching.learn(self._highs if optimal else None)
        return unsolved

    def _solve_alone(self, work: _Work, scenario: int) -> bool:
        """Fill in one scenario by HiGHS, and tell whether it has an optimum."""
        self.deadline.check()
        own_basis = work.starts[scenario] if work.starts else None
        if (start := own_basis or work.mean_basis) is not None:
            self._highs.setBasis(self._as_start(start).basis)
        try:
            work.values[scenario] = value = self._run(work.numbers[scenario].copy())
        except Failure as failure:
            failure.scenario = scenario
            raise
        if work.duals is not None and work.starts is not None and math.isfinite(value):
            work.duals[scenario] = np.array(self._highs.getSolution().row_dual)[self._lp.rows]
            work.starts[scenario] = highs.HighsStart(self._highs.getBasis())
        return math.isfinite(value)

    def _solve_mean(self, numbers: Array) -> bool:
        """Solve the mean scenario, whose basis is a better warm start than another scenario's."""
        try:
            return math.isfinite(self._run(numbers.mean(axis=0)))
        except Failure:
            return False

    def _run(self, numbers: Array) -> float:
        lp, solver = self._lp, self._highs
        rows, bounds, costs = lp.rows, lp.bounds, lp.costs
        replies = [
            solver.changeRowsBounds(len(rows), rows, numbers[lp.row_lower], numbers[lp.row_upper])
        ]
        if len(bounds):
            lower, upper = numbers[lp.lower], numbers[lp.upper]
            replies.append(solver.changeColsBounds(len(bounds), bounds, lower, upper))
        if len(costs):
            replies.append(solver.changeColsCost(len(costs), costs, numbers[lp.cost]))
        if lp.places:
            for place, value in zip(lp.places, numbers[lp.coefficient], strict=True):
                replies.append(solver.changeCoeff(*place, value))
        highs.accepted(*replies)
        status = highs.run(solver, self._solve_deadline)
        if (
            status == highs.INFEASIBLE
            and highs.run_with(solver, _LENIENT, self._solve_deadline) != highs.OPTIMAL
        ):
            return math.inf
        return -math.inf if status == highs.UNBOUNDED else solver.getObjectiveValue()


def codes_of(start: highs.HighsStart) -> Array:
    """Return the status code of each variable, and then of each row."""
    return np.array([int(s) for s in start.basis.col_status + start.basis.row_status], np.int8)

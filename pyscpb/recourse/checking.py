"""The oracle of a second stage, with its answers checked and the failed ones solved again."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine, LinearMap
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.extremes import (
    EXTREME,
    INFINITE,
    big_m_entries,
    has_extreme_costs,
    in_scenario,
    with_costs_capped,
    with_limits_opened,
    without_rows,
)
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.oracle import Batch, Failure, Oracle, Solution
from pyscpb.solvers.rescaling import solve_rescaled
from pyscpb.solvers.select import oracle_for

# One scenario is checked for every so many that are solved, and at most one in a batch. A check
# costs as much as ten to a thousand scenarios of a batch.
_ONE_IN = 4096
_ONE_IN_IF_DOUBTFUL = 32  # and then the batch's cheapest and most expensive scenarios
_MOST = 16  # of a doubtful batch
_AGREED = 1e-6  # relative; how near two solves of one scenario must be
_CAP = 2.0**18  # of a penalty that the oracle is given, where a cost that is paid is about 1
_FAR = 1e6  # a side that misleads an interior-point solver, where a variable is about 30
_FAINT = 1e-6  # a cost that the simplex method can hardly tell from 0


def is_doubtful(problem: Problem) -> bool:
    """Tell whether the problem is ill-conditioned: its numbers stay far apart in any units."""
    return problem.conditioning is not None and problem.conditioning.doubtful


def checks_every_scenario(problem: Problem) -> bool:
    """Tell whether every second-stage solution must be checked, and not only a sample.

    A solver is misled by an extreme penalty, or by a very large bound or right-hand side if the
    cost of moving towards it is nearly 0.
    """
    return is_doubtful(problem) and _misleads(problem.second)


def _misleads(stage: Stage) -> bool:
    has_far_limits = with_limits_opened(stage, _FAR) is not stage
    return has_extreme_costs(stage) or (has_far_limits and least_cost(stage) < _FAINT)


def least_cost(stage: Stage) -> float:
    """Return the smallest magnitude among the variables' costs that are not 0, or 1 if larger."""
    costs = np.abs(stage.cost.base[stage.inputs :])
    return float(costs.min(initial=1.0, where=costs > 0))


def suits_cuts(problem: Problem) -> bool:
    """Tell whether cutting planes are numerically safe: no extreme cost and no big-M."""
    if not is_doubtful(problem):
        return True
    stages, integers = (problem.first, problem.second), problem.integer_columns
    return not any(has_extreme_costs(s) or big_m_entries(s, integers).any() for s in stages)


class CheckedOracle:
    """An oracle of a stage that checks each single solve, and a sample of each batch.

    A scenario whose solution fails the check is solved again in other units.

    Once an answer in a batch has failed, every scenario is checked. So it is from the start under
    an extreme penalty: the oracle then gets a smaller one, which is right wherever it is not paid.

    `floors` and `integer_inputs` are those of `Check`. `doubtful` says that the model is
    ill-conditioned, so that neither a failure nor a verdict of "infeasible" is believed.
    """

    def __init__(
        self,
        stage: Stage,
        deadline: Deadline,
        tuning: Tuning,
        floors: Array | None,
        integer_inputs: Array | None,
        doubtful: bool,
    ) -> None:
        self._stage, self._deadline, self._tuning = stage, deadline, tuning
        self._floors, self._integer_inputs, self._doubtful = floors, integer_inputs, doubtful
        self._checks_all = self._relaxed = doubtful and _misleads(stage)
        self._by_simplex = stage.kind == "linear" and tuning.solver != "ipopt"
        # Where a penalty has set the units, the other costs make up tiny values that still count.
        self._cost_scale = least_cost(self._stage) if self._doubtful else 1.0
        self._since_check = 0
        self._opened: tuple[Array, Oracle] | None = None  # the last rows left out, and that oracle

    @staticmethod
    def of(problem: Problem, deadline: Deadline) -> CheckedOracle:
        """Return the oracle of a problem's second stage."""
        floors = None if problem.conditioning is None else problem.conditioning.second_floors
        integers, doubtful = problem.first.integers, is_doubtful(problem)
        return CheckedOracle(problem.second, deadline, problem.tuning, floors, integers, doubtful)

    @cached_property
    def unchecked(self) -> Oracle:
        """The underlying oracle, whose answers are not checked."""
        stage = self._stage
        if self._relaxed:
            stage = with_limits_opened(with_costs_capped(stage, _CAP), EXTREME)
        return oracle_for(stage, self._deadline, self._tuning)

    def cut(self, point: Array, features: Array) -> Solution:
        """Return a value and a subgradient for a step of stochastic approximation.

        Such a step only steers the search, so it is checked only in ill-conditioned problems.
        """
        if self._doubtful and (self._checks_all or self._stage.kind != "linear"):
            return self.solve(point, features)
        return self.unchecked.cut(point, features)

    def solve(self, point: Array, features: Array) -> Solution:
        """Solve one scenario and check the solution. If it fails, solve again in other units."""
        if (oracle := self._oracle_at(point, features)) is not None:
            try:
                found = oracle.solve(point, features)
            except Failure:
                if not self._doubtful:
                    raise
            else:
                if (passed := self._passed(found, point, features)) is not None:
                    return passed
        stage = in_scenario(self._stage, features)
        check = Check(stage, self._floors, self._integer_inputs)
        return solve_rescaled(check, point, self._deadline, self._tuning).solution

    def solve_many(
        self, point: Array, features: Array, starts: list[Any] | None, in_full: bool = False
    ) -> Batch:
        """Solve a batch and check a sample. After a failure, solve and check each scenario."""
        if not self._checks_all and not self._far_limits(point, features).any():
            try:
                batch = self.unchecked.solve_many(point, features, starts, in_full=in_full)
            except Failure:
                if not self._doubtful:
                    raise
            else:
                if self._share_holds(batch, point, features, starts is None):
                    return batch
            self._checks_all = True
        return self._one_by_one(point, features, starts, in_full)

    @cached_property
    def _check(self) -> Check:
        return Check(self._stage, self._floors, self._integer_inputs)

    def _passed(self, found: Solution, point: Array, features: Array) -> Solution | None:
        """Return the solution with its objective recomputed, or None if it fails the check."""
        if not math.isfinite(found.value):
            return found if found.excess or not self._doubtful else None
        findings = self._check.at(found.variables, point, features)
        variables = findings.columns[len(point) :]
        # Such a solution may rest on a random limit that stands for none.
        if (
            np.abs(variables).max(initial=0) > EXTREME
            and np.abs(features).max(initial=0) >= INFINITE
        ):
            return None
        if self._stage.smooth and not self._relaxed:
            # Ipopt's value is that of a tangent, which may lie below a steep term's own.
            return found if findings.feasible else None
        if not findings.confirms(found.value):
            return None
        if self._by_simplex:
            shortfall = self._check.shortfall(findings, found.duals, features)
            if shortfall > findings.value_tolerance:
                return None
        return replace(found, value=findings.value, variables=variables)

    def _share_holds(self, batch: Batch, point: Array, features: Array, is_estimate: bool) -> bool:
        """Solve a share of the batch again, one by one with the check, and compare the values."""
        values, first_batch = batch.values, not self._since_check
        self._since_check += len(values)
        if self._doubtful:
            chosen = {int(values.argmin()), int(values.argmax())}
            chosen.update(range(_ONE_IN_IF_DOUBTFUL // 2, len(values), _ONE_IN_IF_DOUBTFUL)[:_MOST])
        elif self._since_check > _ONE_IN or (is_estimate and first_batch):
            chosen, self._since_check = {int(values.argmax())}, 1
        else:
            return True
        floor = _AGREED * self._cost_scale
        for row in sorted(chosen):
            value = self._solve_row(point, features, row).value
            if not math.isclose(value, values[row], rel_tol=_AGREED, abs_tol=floor):
                return False
        return True

    def _one_by_one(
        self, point: Array, features: Array, starts: list[Any] | None, in_full: bool
    ) -> Batch:
        _, rows, place = np.unique(features, axis=0, return_index=True, return_inverse=True)
        distinct = [self._solve_row(point, features, row) for row in rows.tolist()]
        batch = Batch.unsolved(self._stage, len(features), starts, in_full)
        for row, k in enumerate(place.ravel()):
            batch.put(row, distinct[k])
        return batch

    def _solve_row(self, point: Array, features: Array, row: int) -> Solution:
        self._deadline.check()
        try:
            return self.solve(point, features[row])
        except Failure as failure:
            failure.scenario = row
            raise

    def _oracle_at(self, point: Array, features: Array) -> Oracle | None:
        """Return an oracle that no far limit misleads in this scenario, if there is one.

        A row that a big-M has switched off is left out. The check then sees whether it holds.
        """
        [far] = self._far_limits(point, features[None])
        if not far.any():
            return self.unchecked
        if far[self._stage.rows :].any():
            return None
        rows = np.flatnonzero(far)
        if self._opened is None or not np.array_equal(rows, self._opened[0]):
            stage = without_rows(self.unchecked.stage, rows)
            self._opened = rows, oracle_for(stage, self._deadline, self._tuning)
        return self._opened[1]

    def _far_limits(self, point: Array, features: Array) -> Array:
        """Mark each scenario's rows, then variables, whose limit has moved so far as to mislead."""
        stage = self._stage
        if not self._doubtful or (self._by_simplex and self._cost_scale >= _FAINT):
            return np.zeros((len(features), 0), dtype=bool)
        shift = self._links.times(point, features)
        moving = np.abs(np.atleast_2d(shift)).max(axis=0) > _FAR

        def far(limits: Affine, way: float, shift: Array | float, moving: Array | bool) -> Array:
            room = way * (limits.at(features) - shift)
            return (room > _FAR) & np.isfinite(room) & (limits.random | moving)

        rows = far(stage.row_lower, -1, shift, moving) | far(stage.row_upper, 1, shift, moving)
        return np.hstack([rows, far(stage.lower, -1, 0.0, False) | far(stage.upper, 1, 0.0, False)])

    @cached_property
    def _links(self) -> LinearMap:
        stage = self._stage
        return LinearMap(stage.links, (stage.rows, stage.inputs))

"""The problem as the solvers get it: scaled, and with each big-M of the second stage shrunk.

Where the coefficients alone leave the units or the origin in doubt, a pilot problem of a few
scenarios is solved, and both are corrected to where its solution lives. If the pilot
does not end by its deadline, the coefficients decide alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import NO_FEATURES
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.core.tuning import DEFAULT_TUNING
from pyscpb.recourse.checking import is_doubtful
from pyscpb.reformulation.big_m import switch_entries, with_second_stage_shrunk
from pyscpb.reformulation.extremes import (
    EXTREME,
    INFINITE,
    big_m_entries,
    with_limits_opened,
    without_rows,
)
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.origin import FAR, far_variables, may_be_far, moved_to
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.scaling import Scaled, in_units, kept_columns, scaled
from pyscpb.reformulation.units import Sizes, sizes_at
from pyscpb.solvers.interior.structure import is_long
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.rescaling import solve_rescaled

_SCENARIOS, _SIZE = 4, 20_000  # the most that the pilot has, and the size past which it has two
_DEAD_ZONE = 64.0  # a few scenarios tell a size no better than by this factor
_LEAST_TERM = 1.0  # of a scaled objective, which then keeps seven digits
_SMALL_COST = 2.0**-10  # a scaled cost that is still well above the tolerances
_CANCELLED = 2.0**-48  # of a row's terms; so little is left by rounding where they cancel
_TRACE = 2.0**-20  # of the usual variable
_STEADY = 2.0**-8  # a variable that varies by less than this share of itself has a far origin


@dataclass(frozen=True)
class _Pilot:
    """An extensive form, and its optimum with the integers relaxed and without `big_m_rows`."""

    stage: Stage
    scenarios: int
    big_m_rows: Array
    point: Array

    def by_scenario(self, values: Array, shared: int) -> Array:
        """Return a row for each scenario: the first stage's `shared` values, and then its own."""
        own = values[shared:].reshape(self.scenarios, -1)
        return np.hstack([np.tile(values[:shared], (self.scenarios, 1)), own])


def prepared(problem: Problem, keep_decision: bool = False, deadline: Deadline = NEVER) -> Problem:
    """Scale the problem and tighten each big-M of its second stage, ready for the solvers.

    With `keep_decision`, the first-stage variables keep the user's units and origin.
    """
    return with_second_stage_shrunk(well_scaled(problem, keep_decision, deadline).problem)


def well_scaled(
    problem: Problem, keep_decision: bool = False, deadline: Deadline = NEVER
) -> Scaled:
    """Scale the problem, and shift the variables that lie far from 0.

    Unlike in `prepared`, the second stage and its duals stay equivalent to the user's at any
    decision.
    """
    scaling = _in_proper_units(problem, keep_decision, deadline)
    if not (may_be_far(problem.first) or may_be_far(problem.second)):
        return scaling
    origin, count = _origin(problem, scaling, deadline), problem.first.variables
    origin[kept_columns(problem, keep_decision)] = 0.0
    if not origin.any():
        return scaling
    first, second = (with_limits_opened(s, INFINITE) for s in (problem.first, problem.second))
    moved = replace(problem, first=moved_to(first, origin[:count]), second=moved_to(second, origin))
    scaling = _in_proper_units(moved, keep_decision, deadline)
    assert scaling.problem.conditioning is not None
    conditioning = replace(scaling.problem.conditioning, first=first, second=second)
    result = replace(scaling.problem, origin=origin[:count], conditioning=conditioning)
    return replace(scaling, problem=result, variable_origin=origin[count:])


def _in_proper_units(problem: Problem, keep_decision: bool, deadline: Deadline) -> Scaled:
    fitted = scaled(problem, keep_decision)
    if not is_doubtful(fitted.problem):
        return fitted
    first, second = fitted.problem.first, fitted.problem.second
    units, factors = np.ones(len(fitted.units)), np.ones(len(fitted.factors))
    if (pilot := _solve_pilot(fitted.problem, deadline)) is None:
        # No penalty is known to be paid, so no cost may vanish beside one.
        costs = np.abs(np.append(first.cost.base, second.cost.base))
        least = costs.min(initial=_SMALL_COST, where=costs > 0)
        factors[OBJECTIVE] = 2.0 ** np.ceil(np.log2(_SMALL_COST / least))
    else:
        held, sizes = np.zeros(len(units), dtype=bool), _sizes(pilot, first)
        held[kept_columns(problem, keep_decision)] = True
        units, factors = sizes.corrections(held, _DEAD_ZONE)
        # A penalty that is not paid is brought within what a cut can hold, if the others allow.
        costs = np.abs(
            np.append(first.cost.base * units[: first.variables], second.cost.base * units)
        )
        excess = costs.max(initial=0.0) * factors[OBJECTIVE] / EXTREME
        if 1 < excess <= sizes.objective * factors[OBJECTIVE] / _LEAST_TERM:
            factors[OBJECTIVE] /= 2.0 ** np.ceil(np.log2(excess))
    return in_units(problem, fitted.units * units, fitted.factors * factors, doubtful=True)


def _solve_pilot(problem: Problem, deadline: Deadline) -> _Pilot | None:
    """Solve the relaxed extensive form of a few scenarios. Return None if no optimum is found."""
    if not deadline.remaining:
        return None
    count = _SCENARIOS if problem.second.size <= _SIZE else 2
    features = problem.scenarios((0, Purpose.SCALE), count)
    stage = extensive_form(problem.first, problem.second, features, np.full(count, 1 / count))
    big = stage.matrix.row[big_m_entries(stage, stage.integers)]
    relaxed = Check(without_rows(stage, big).relaxed())
    try:
        found = solve_rescaled(relaxed, NO_FEATURES, deadline, DEFAULT_TUNING).solution
    except (Failure, Expired):
        return None
    if not math.isfinite(found.value):
        return None
    point = found.variables
    if is_long(relaxed.stage, DEFAULT_TUNING):
        # The interior-point method leaves traces of what is 0, which tell nothing of its size.
        sizes = np.abs(point)
        point = np.where(sizes < _TRACE * np.quantile(sizes, 0.9), 0.0, point)
    return _Pilot(stage, count, big, point)


def _sizes(pilot: _Pilot, first: Stage) -> Sizes:
    """Return the sizes in both stages, each the largest among the pilot's scenarios."""
    # The decision's integers stay where the relaxation has them, and their terms count as sides.
    check, matrix = Check(pilot.stage.relaxed(), integer_inputs=first.integers), pilot.stage.matrix
    findings = check.at(pilot.point)
    terms = np.bincount(
        matrix.row, np.abs(matrix.value.base * pilot.point[matrix.column]), pilot.stage.rows
    )
    row_sizes = np.where(findings.row_sizes > _CANCELLED * terms, findings.row_sizes, 0.0)
    row_sizes[pilot.big_m_rows] = 0.0
    # A row that is idle in one scenario must not take its size from its M.
    amounts = matrix[~switch_entries(pilot.stage, pilot.stage.integers)]
    check = Check(replace(check.stage, matrix=amounts), integer_inputs=first.integers)
    sizes = sizes_at(check, replace(findings, row_sizes=row_sizes))
    columns = pilot.by_scenario(sizes.columns, first.variables).max(axis=0)
    return Sizes(columns, pilot.by_scenario(sizes.rows, first.rows).max(axis=0), sizes.objective)


def _origin(problem: Problem, scaling: Scaled, deadline: Deadline) -> Array:
    """Return for both stages' variables the user's value from which each is best measured."""
    first, second = problem.first, problem.second
    if (pilot := _solve_pilot(scaling.problem, deadline)) is None:
        return np.zeros(second.columns)
    far = pilot.by_scenario(far_variables(pilot.stage, pilot.point), first.variables).all(axis=0)
    values = pilot.by_scenario(pilot.point, first.variables) * scaling.units
    origin = values.mean(axis=0).round()  # whole numbers subtract without rounding errors
    far &= (np.abs(origin) >= FAR / 2) & (np.ptp(values, axis=0) <= _STEADY * np.abs(origin))
    # A bound nearby is the better origin, since it becomes 0.
    for ends in ((first.upper, second.upper), (first.lower, second.lower)):
        bound = np.concatenate([end.base for end in ends])
        origin = np.where(np.abs(bound - origin) <= _STEADY * np.abs(origin), bound, origin)
    return np.where(far, origin, 0.0)

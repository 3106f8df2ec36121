"""Checks of a first-stage decision, and errors that name the infeasible rows and their scenario."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.errors import InfeasibleError, SolverError, UnboundedError, denoised, listed
from pyscpb.core.stage.affine import NO_FEATURES, Entries
from pyscpb.core.stage.check import TOLERANCE, Check
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.feasibility.separation import Separator
from pyscpb.recourse.ranges import Ranges
from pyscpb.recourse.second_stage import moving_names, when
from pyscpb.reformulation.extremes import INFINITE
from pyscpb.reformulation.forms import elastic
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.projection.feasible_set import nearest_integer_point
from pyscpb.solvers.select import oracle_for

_BINDING = 1e-6  # a dual of the elastic stage; the largest are 1


def conflict(problem: Problem, point: Array, features: Array, deadline: Deadline = NEVER) -> str:
    """Say which rows make a second stage infeasible, from the duals of its elastic form.

    For example: `capacity[north] cannot hold when demand[north] = 412.7 and build[north] = 300`.
    If there is no time to find the rows, only the scenario is named.
    """
    separator = Separator(problem, deadline)
    try:
        violation = separator.violation(point, features)
    except Expired:
        return f"the rows of the second stage cannot hold{when(problem, features)}"
    stage, meaning = separator.elastic
    if problem.has_integer_recourse and violation.value <= _BINDING:
        names = listed([problem.second_labels.variables[j].name for j in problem.second.integers])
        return f"the rows hold for no whole numbers of {names}{when(problem, features)}"
    binding = np.abs(violation.duals) > _BINDING
    entries = stage.matrix[binding[stage.matrix.row]]
    involved = (stage.row_lower[binding], stage.row_upper[binding], entries.value)
    used = np.concatenate([part.slope.indices for part in involved])
    values = problem.features.origins(used, problem.sampler.size)
    decided = list(problem.named(point).items())
    columns = np.unique(entries.column[entries.column < len(decided)])
    size = min(np.abs(np.concatenate([point, features])).max(initial=0.0), 1.0)
    facts = [
        problem.sampler.show(features, values if len(values) else None),
        listed([f"{decided[j][0]} = {denoised(decided[j][1], size):.6g}" for j in columns]),
    ]
    rows = named_rows(problem.second, problem.second_labels, meaning[binding])
    condition = " and ".join(fact for fact in facts if fact)
    fault = f"{rows} cannot hold"
    if problem.second.smooth and violation.value <= _BINDING:
        fault = "a logarithm, root or quotient is undefined wherever the rows hold"
    return fault + (f" when {condition}" if condition else "")


def no_decision(problem: Problem, cuts: FeasibilityCuts, deadline: Deadline) -> InfeasibleError:
    """Return the error that says why no decision satisfies the first stage and these cuts."""
    try:
        return _no_decision(problem, cuts, deadline)
    except Expired:
        return InfeasibleError(
            "No decision satisfies the first stage and leaves every scenario feasible. With a "
            "larger time_limit, this message names the rows that conflict."
        )


def _no_decision(problem: Problem, cuts: FeasibilityCuts, deadline: Deadline) -> InfeasibleError:
    first = problem.first.without_objective()
    each = np.arange(len(cuts))
    soft = cuts.on(first).with_variables(np.ones(len(cuts)), 0.0, np.inf)
    slacks = Entries.fixed(first.rows + each, first.columns + each, -1.0)
    nearest = solve_deterministic(
        replace(soft, matrix=Entries.join([soft.matrix, slacks])), deadline
    )
    if nearest.value == math.inf or not len(cuts):
        return _empty_first_stage(problem, deadline)
    point, excess = np.split(nearest.point, [first.variables])
    fault = conflict(problem, point, cuts.scenarios[np.argmax(excess)], deadline)
    return InfeasibleError(
        f"{fault}, and no first-stage "
        "decision covers every scenario. Add a shortage variable with a penalty. If that value "
        "should never be drawn, truncate its distribution, for example with scipy.stats.truncnorm. "
        "If the row is a service level, pass it to chance_constraint(), expectation_constraint() "
        "or cvar_constraint()."
    )


def no_whole_recourse(
    problem: Problem, point: Array, features: Array, deadline: Deadline
) -> InfeasibleError:
    """Return the error for scenarios that some decision covers only with the integers relaxed."""
    return InfeasibleError(
        "No first-stage decision leaves every scenario a second stage in whole numbers. For one "
        f"that would do with fractions, {conflict(problem, point, features, deadline)}. Add a "
        "shortage or a surplus variable with a penalty."
    )


def unbounded(problem: Problem, direction: Array) -> UnboundedError:
    """Return the error for an objective that falls without limit in this direction."""
    names = moving_names(problem.first_labels.variables, direction)
    return UnboundedError(
        f"The objective is unbounded: it improves without limit along {names or 'the decision'}. "
        "Add a bound or a constraint, or check the signs of the costs and the objective's sense."
    )


def _empty_first_stage(problem: Problem, deadline: Deadline) -> InfeasibleError:
    stage, meaning = elastic(problem.first)
    solution = oracle_for(stage, deadline).solve(NO_FEATURES, NO_FEATURES)
    if solution.value <= _BINDING and len(problem.first.integers):
        names = listed([problem.first_labels.variables[j].name for j in problem.first.integers])
        return InfeasibleError(f"No whole numbers for {names} satisfy the first stage. Relax it.")
    rows = named_rows(
        problem.first, problem.first_labels, meaning[np.abs(solution.duals) > _BINDING]
    )
    return InfeasibleError(
        f"The first stage is empty: {rows} cannot hold within the variables' bounds. Relax one."
    )


def named_rows(stage: Stage, labels: Labels, places: Array) -> str:
    """Return the user's names of some rows and bounds, for a message.

    A place is a row, or `stage.rows` plus a variable whose bounds are meant.
    """
    names = [
        labels.rows[i]
        if i < stage.rows
        else f"the bounds of {labels.variables[i - stage.rows].name}"
        for i in np.unique(places).tolist()
        if not len(labels.rows) <= i < stage.rows  # rows that we added
    ]
    return listed(names) or "the rows"


@dataclass(frozen=True)
class _Faults:
    cleaned: Array  # the point within its bounds, with its integers rounded
    places: Array  # the broken rows, and `rows` plus each variable that is outside its bounds
    fractional: Array

    def __bool__(self) -> bool:
        return bool(len(self.places) or len(self.fractional))


def check_decision(problem: Problem, point: Array) -> Array:
    """Refuse a decision that breaks the first stage by more than rounding.

    Return it within its bounds and with its integers rounded, which is how its rows are checked.
    """
    faults, labels = _faults(problem, point), problem.first_labels
    if len(faults.fractional):
        names = listed([labels.variables[j].name for j in faults.fractional])
        raise InfeasibleError(f"The decision must give a whole number to {names}.")
    if len(faults.places):
        names = named_rows(problem.first, labels, faults.places)
        raise InfeasibleError(f"The decision breaks {names} in the first stage.")
    return faults.cleaned


def repaired_decision(
    problem: Problem, point: Array, cuts: FeasibilityCuts, deadline: Deadline
) -> Array | None:
    """Check a decision that is to be returned, and repair it if it breaks the first stage.

    Return the nearest feasible decision, or None if the given one needs no repair.
    """
    if np.abs(problem.decision_at(point)).max(initial=0.0) >= INFINITE:
        raise unbounded(problem, point)
    if not (faults := _faults(problem, point)):
        return None
    floors = None if problem.conditioning is None else problem.conditioning.first_floors
    found = nearest_integer_point(cuts.on(problem.first), point, deadline, floors)
    nearest = found.point[: len(point)]
    if math.isfinite(found.value) and not (faults := _faults(problem, nearest)):
        return nearest
    ranges = Ranges(problem)
    row = ranges.of_row(int(faults.places[0]), first_stage=True) if len(faults.places) else ""
    raise SolverError(
        f"No decision was found that satisfies {row or 'the first stage'}. {ranges.cause()}"
    )


def _faults(problem: Problem, point: Array) -> _Faults:
    stage, floors, values = problem.first, None, problem.decision_at(point)
    if (conditioning := problem.conditioning) is not None:
        stage, floors = conditioning.first, conditioning.first_floors / conditioning.first_factors
    units = problem.decision_units
    findings = Check(stage.without_objective(), floors).at(values)
    inside = np.minimum(np.maximum(values, stage.lower.base), stage.upper.base)
    slack = TOLERANCE * (np.minimum(units, 1.0) + np.abs(values))
    outside = ~(np.abs(values - inside) <= slack) | (stage.lower.base > stage.upper.base + slack)
    integers = values[stage.integers]
    return _Faults(
        np.append((findings.columns - problem.origin) / units, point[len(values) :]),
        np.append(findings.broken, stage.rows + np.flatnonzero(outside)),
        stage.integers[np.abs(integers - integers.round()) > TOLERANCE],
    )

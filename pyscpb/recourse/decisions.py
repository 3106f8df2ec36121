"""The check of a decision against the first stage, in the user's own units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER
from pyscpb.common.phrases import listed
from pyscpb.errors import InfeasibleError, SolverError
from pyscpb.problem import Problem
from pyscpb.projection.general import nearest_integer_point
from pyscpb.recourse.diagnosis import named_rows, unbounded
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.ranges import Ranges
from pyscpb.stage.check import TOLERANCE, Check
from pyscpb.transforms.extremes import INFINITE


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


def mended_decision(problem: Problem, point: Array, cuts: FeasibilityCuts) -> Array | None:
    """Check a decision that is to be returned. If it fails, return the nearest one that passes."""
    if np.abs(problem.decision_at(point)).max(initial=0.0) >= INFINITE:
        raise unbounded(problem, point)
    if not (faults := _faults(problem, point)):
        return None
    floors = None if problem.conditioning is None else problem.conditioning.first_floors
    found = nearest_integer_point(cuts.on(problem.first), point, NEVER, floors)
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

"""The reader of format version 1, which holds nothing but a fingerprint and a journal of steps.

Its points are scaled, and it does not hold their units. `version_1_scaling` works those out again.
The names in quotes are those of the records and fields in such a file.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.checkpoints.fingerprint import Fingerprint
from pyscpb.checkpoints.saved_decision import SavedDecision
from pyscpb.checkpoints.version_1_scaling import first_stage_units
from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts

Data = dict[str, Any]

_RACE = 4  # the entrants of one epoch of SCPB, which were valued on the same scenarios


def fingerprint(data: Data) -> Fingerprint:
    fields = data["model"]["fields"]
    return Fingerprint(fields["digest"], _array(fields["summary"]))


def best_decision(data: Data, problem: Problem, keep_units: bool) -> SavedDecision | None:
    """Return the last decision of the last run in the file, if there is one.

    The paper's methods kept the user's units, and the others did not. Where no step tells which
    kind of method ran, it is taken to be the kind that runs now, which `keep_units` gives.
    """
    run = _Run(keep_units)
    for step in data["steps"].values():  # in the order in which they were finished
        if _is_start(step, problem.first.variables):
            run = _Run(keep_units)
        run.read(step)
    if run.point is None:
        return None
    units = 1.0 if run.in_user_units else first_stage_units(problem)
    point = run.point[: problem.first.variables]  # CVaR's threshold may follow
    return SavedDecision.of(replace(problem, units=units), point, run.cuts, run.samples)


class _Run:
    """The state of a run, as far as its steps show it."""

    def __init__(self, in_user_units: bool) -> None:
        self.in_user_units = in_user_units
        self.point: Array | None = None
        self.cuts, self.samples = FeasibilityCuts(), 0
        self._entrants: list[Data] = []
        self._assessed = False

    def read(self, step: Any) -> None:
        if _name(step) == "Entrant":
            self._read_entrant(step["fields"])
        elif _is_counted(step):
            self._read_outcome(step[0])
            self.samples = step[1]
        elif (
            isinstance(step, list) and step and _is_array(step[0])
        ):  # answers of the paper's oracle
            self.in_user_units = True

    def _read_outcome(self, outcome: Any) -> None:
        if _name(outcome) == "Round":
            self._read_solution(outcome["fields"]["fit"]["fields"])
        elif _name(outcome) == "Fit" and not self._assessed:  # a later one served the certificate
            self._read_solution(outcome["fields"])
        elif _name(outcome) == "Assessment":
            self.point, self._assessed = _array(outcome["fields"]["point"]), True
        elif isinstance(outcome, list):  # a finished run of one of the paper's methods
            self.point, self.cuts, self.in_user_units = _array(outcome[0]), _cuts(outcome[1]), True
        elif _is_array(outcome) and self.point is None:
            self.point = _array(outcome)

    def _read_entrant(self, entrant: Data) -> None:
        self._entrants.append(entrant)
        self.in_user_units = False
        if len(self._entrants) == _RACE:
            winner = min(self._entrants, key=lambda each: each["value"])
            self.point, self.cuts = _array(winner["point"]), _cuts(winner["cuts"])
            self._entrants = []

    def _read_solution(self, solution: Data) -> None:
        self.cuts, self.in_user_units = _cuts(solution["cuts"]), False
        if math.isfinite(solution["value"]):
            self.point = _array(solution["point"])


def _is_counted(step: Any) -> bool:
    """Such a step is a list of its outcome, the samples spent so far, and lines of history."""
    return isinstance(step, list) and len(step) == 3 and isinstance(step[1], int)


def _is_start(step: Any, variables: int) -> bool:
    return _is_counted(step) and _is_array(step[0]) and step[0]["shape"] == [variables]


def _name(data: Any) -> str | None:
    return data.get("record") if isinstance(data, dict) else None


def _is_array(data: Any) -> bool:
    return isinstance(data, dict) and "numbers" in data


def _array(data: Data) -> Array:
    return np.array(data["numbers"], dtype=float).reshape(data["shape"])


def _cuts(data: Data) -> FeasibilityCuts:
    fields = data["fields"]
    return FeasibilityCuts(*(_array(fields[name]) for name in ("slopes", "limits", "witnesses")))

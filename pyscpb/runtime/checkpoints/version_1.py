"""Reading checkpoints of format version 1.

Such a file holds scaled points without their units, and `first_stage_units` works those out again.
It repeats the scaling of that version, and so must never change, while the solvers' own in
`reformulation` is free to. The factors are a least-squares fit to the logarithms of the
coefficients (Curtis and Reid, 1972), rounded to powers of 2.

The names in quotes are those of the records and fields in such a file.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from pyscpb.core.arrays import Array, indices
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.runtime.checkpoints.fingerprint import Fingerprint
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision
from pyscpb.uncertainty.sources import Drawn

_TYPICAL = 5.0  # log2 of a typical variable: far above the tolerances, with room for large ones
_DEAD_ZONE = 3.0  # log2 of the deviation that is left alone; networks keep their ±1 entries
_HINT = 0.05  # the weight of a cost or a bound, which may be a penalty or a stand-in for infinity
_OUTLIER = 4.0  # log2 of the misfit past which a coefficient counts for less
_STAND_IN = 20.0  # log2 of a scaled limit that is too far out to be meant
_TOKEN = 1e-5  # a smaller side may only be there to keep a variable off 0
_INFINITE = 1e20  # as solvers read it
_PROBES = 16  # scenarios that show the size of the random numbers
_RACE = 4  # the entrants of one epoch of SCPB, which were valued on the same scenarios

Data = dict[str, Any]


def first_stage_units(problem: Problem) -> Array:
    """Return the factors that turn a scaled point of a version 1 file into the user's decision."""
    first, second = problem.first, problem.second
    # Version 1 had no design for a multivariate t.
    sources = [
        Drawn(s.function, s.width) if isinstance(s, Drawn) else s for s in problem.sampler.sources
    ]
    problem = replace(problem, sampler=replace(problem.sampler, sources=tuple(sources)))
    probes = problem.scenarios((0, Purpose.SCALE), _PROBES)
    both = extensive_form(first, _typical(second, probes), probes[:1], np.ones(1))
    both = _without_stand_ins(both, second, first.rows)
    return 2.0 ** _exponents(both, first.integers)[0][: first.variables]


def _typical(stage: Stage, probes: Array) -> Stage:
    """The stage with each random number replaced by its mean magnitude."""

    def size(vector: Affine) -> Affine:
        values = vector.base.copy()
        values[vector.random] = np.abs(vector[vector.random].at(probes)).mean(axis=0)
        return Affine.fixed(values)

    squares = stage.squares
    forms = replace(squares.forms, value=size(squares.forms.value))
    return replace(
        stage,
        cost=size(stage.cost),
        lower=size(stage.lower),
        upper=size(stage.upper),
        row_lower=size(stage.row_lower),
        row_upper=size(stage.row_upper),
        matrix=replace(stage.matrix, value=size(stage.matrix.value)),
        squares=replace(squares, forms=forms, offset=size(squares.offset)),
    )


def _without_stand_ins(both: Stage, second: Stage, first_rows: int) -> Stage:
    """The stage without the limits that only stand for infinity, such as `x + y <= 1e15`.

    A side that is random, or that forces its row away from 0, tells a true size. Any other limit
    is judged in the units that those give.
    """
    random = np.pad(second.row_lower.random | second.row_upper.random, (first_rows, 0))
    sides = [both.row_lower.base, both.row_upper.base, both.lower.base, both.upper.base]
    firm = random | (sides[0] > _TOKEN) | (sides[1] < -_TOKEN)

    def keeping(*kept: Array) -> Stage:
        low, high, lower, upper = (
            Affine.fixed(np.where(keep, side, way * np.inf))
            for keep, side, way in zip(kept, sides, (-1, 1, -1, 1), strict=True)
        )
        return replace(both, row_lower=low, row_upper=high, lower=lower, upper=upper)

    if not firm.any():
        return keeping(*(np.abs(side) < _INFINITE for side in sides))
    units, factors = _exponents(
        keeping(firm, firm, sides[2] > _TOKEN, sides[3] < -_TOKEN), indices()
    )
    rows, columns = 2.0 ** (_STAND_IN - factors), 2.0 ** (_STAND_IN + units)
    return keeping(
        *(firm | (np.abs(side) < rows) for side in sides[:2]),
        *(np.abs(side) < columns for side in sides[2:]),
    )


def _exponents(stage: Stage, kept: Array) -> tuple[Array, Array]:
    """log2 of each column's unit, and of each row's factor."""
    columns, rows = stage.columns, stage.rows
    row, column, power, wanted, weight = _equations(stage)
    free = np.ones(columns + 1, dtype=bool)
    free[kept] = free[columns] = False
    each = np.arange(len(row))
    design = sp.hstack(
        [
            sp.csr_array((power * free[column], (each, column)), shape=(len(row), columns + 1)),
            sp.csr_array((1.0 * (row <= rows), (each, row)), shape=(len(row), rows + 2)),
        ],
        format="csr",
    )
    fit, trust = np.zeros(design.shape[1]), weight
    for _ in range(2):
        normal = design.T @ design.multiply(trust[:, None]) + 1e-6 * sp.eye_array(len(fit))
        jacobi = sp.diags_array(1 / normal.diagonal())
        fit = cg(normal, design.T @ (trust * wanted), fit, rtol=1e-5, maxiter=300, M=jacobi)[0]
        misfit = np.abs(design @ fit - wanted)
        if misfit.max(initial=0.0) <= _OUTLIER:
            break
        trust = weight / np.maximum(misfit / _OUTLIER, 1.0) ** 2
    units = np.zeros(columns + 1)
    units[free] = _rounded(fit[: columns + 1][free])
    rest = wanted - power * units[column]
    totals = np.bincount(row, trust, rows + 2)
    factors = np.bincount(row, trust * rest, rows + 2) / np.where(totals > 0, totals, 1.0)
    return units[:columns], _rounded(factors[:rows])


def _rounded(exponents: Array) -> Array:
    if not len(exponents):
        return exponents
    common = np.round(np.median(exponents))
    return np.where(np.abs(exponents - common) > _DEAD_ZONE, np.round(exponents), common)


def _equations(stage: Stage) -> tuple[Array, ...]:
    """Return the equations `row factor + power × column unit = wanted` in log2, with weights.

    The row `stage.rows` is the objective. The row after it, and the column `stage.columns`, are
    stand-ins for "none".
    """
    columns, rows = np.arange(stage.columns), np.arange(stage.rows)
    no_row, no_column, equations = stage.rows + 1, stage.columns, []

    def equate(
        row: Array | int, column: Array | int, power: int, *, size: Array, weight: float
    ) -> None:
        """Add the equations that make `size` 1, once it is scaled."""
        usable = np.isfinite(size) & (size != 0)
        row = np.where(row == OBJECTIVE, stage.rows, row)
        parts = np.broadcast_arrays(row, column, power, np.abs(size), weight)
        equations.append([part[usable] for part in parts])

    typical, matrix, squares = 2.0**_TYPICAL, stage.matrix, stage.squares
    equate(matrix.row, matrix.column, 1, size=matrix.value.base, weight=1.0)
    equate(OBJECTIVE, columns, 1, size=stage.cost.base, weight=_HINT)
    for side in (stage.row_lower, stage.row_upper):
        equate(rows, no_column, 1, size=side.base / typical, weight=0.5)
    for bound in (stage.lower, stage.upper):
        equate(no_row, columns, -1, size=bound.base / typical, weight=_HINT)
    forms = squares.forms
    slopes = forms.value.base**2 * typical
    equate(squares.owner[forms.row], forms.column, 2, size=slopes, weight=_HINT)
    equate(squares.owner, no_column, 1, size=squares.offset.base**2 / typical, weight=_HINT)
    # A smooth term's size shows only in its values, so it is tried at two points.
    lower, upper = stage.lower.base, stage.upper.base
    for part in stage.smooth:
        near, far = (
            part.graph.evaluate({"variable": point[part.column], "feature": part.features})
            for point in (np.clip(1.0, lower, upper), np.clip(2.0, lower, upper))
        )
        with np.errstate(invalid="ignore"):  # a term may be infinite at both
            change = (np.array(far, dtype=float) - np.array(near, dtype=float)) * part.weight
        equate(part.owner, no_column, 1, size=change, weight=_HINT)
        equate(no_row, part.column, -1, size=np.ones(len(part.column)), weight=_HINT / 10)
    row, column, power, size, weight = (
        np.concatenate(part) for part in zip(*equations, strict=True)
    )
    return row, column, power, -np.log2(size), weight


def fingerprint(data: Data) -> Fingerprint:
    """Return the fingerprint of the model that a version 1 file belongs to."""
    fields = data["model"]["fields"]
    return Fingerprint(fields["digest"], _array(fields["summary"]))


def best_decision(data: Data, problem: Problem, keep_units: bool) -> SavedDecision | None:
    """Return the last decision of the last run in the file, if there is one.

    The paper's methods kept the user's units, and the others did not. Where no step tells which
    kind of method ran, it is taken to be the kind that runs now, which `keep_units` gives.
    """
    run = _Replay(keep_units)
    for step in data["steps"].values():  # in the order in which they were finished
        if _is_start(step, problem.first.variables):
            run = _Replay(keep_units)
        run.read(step)
    if run.point is None:
        return None
    units = 1.0 if run.in_user_units else first_stage_units(problem)
    point = run.point[: problem.first.variables]  # CVaR's threshold may follow
    return SavedDecision.of(replace(problem, units=units), point, run.cuts, run.samples)


class _Replay:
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
        elif isinstance(step, list) and step and _is_array(step[0]):
            self.in_user_units = True  # these are answers of the paper's oracle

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

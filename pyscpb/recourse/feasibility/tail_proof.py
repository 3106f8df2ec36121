"""Proves that rows which fail in one scenario fail for every decision, further out in a tail.

A *limit* is one side of a row, or one bound of a variable. It is *soft* if some variable, such as a
shortage, can always make it hold. The other limits are *hard*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.recourse.feasibility.separation import Separator, slope_of
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.uncertainty.directions import Tail

_PASSES = 4  # a longer chain of soft limits counts as hard, which only costs a solve
_BINDING = 1e-6  # a dual of the elastic stage; the largest are 1
_ROUNDING = 1e-9  # relative
_GROWTH = 1e-2  # relative; a smaller change in the size of a decision shows nothing
_DISTANCES = np.array([1e1, 1e3, 1e5])  # in spreads: far out, and still within a solver's precision
_HORIZONS = np.array([1e15, 1e30])  # what still grows between these has no limit that a user meant


@dataclass(frozen=True)
class Threats:
    """The ways in which a random feature can tighten a hard limit.

    The hard limit at `place[k]` tightens as `feature[k]` moves in the direction `sign[k]`.

    A place is a row, or the number of rows plus a variable. Where `fatal[k]`, the bounds of the
    variables alone show that the limit fails once the feature has moved far enough.
    """

    place: Array
    feature: Array
    sign: Array
    fatal: Array


def threats_to(stage: Stage, values: int) -> Threats:
    """List how the features can break the stage. The first `values` of them are independent."""
    matrix, curved = stage.matrix, np.zeros(stage.rows, dtype=bool)
    if stage.kind in ("conic", "nonlinear"):
        curved[stage.nonlinear_rows] = True
    hard, limited = _hard_sides(stage, curved)
    plain = ~curved
    plain[matrix.row[matrix.value.random]] = False

    parts = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=bool))]

    def add(side: Affine, first: int, way: float, is_hard: Array, is_fatal: Array) -> None:
        entry, feature, slope = _slopes(side)
        tied = np.zeros(len(side), dtype=bool)  # a function of the values may undo their move
        tied[entry[feature >= values]] = True
        kept = is_hard[entry]
        fatal = (is_fatal & ~tied)[entry]
        parts.append((first + entry[kept], feature[kept], way * np.sign(slope[kept]), fatal[kept]))

    add(stage.row_lower, 0, 1.0, hard[0], limited[0] & plain)
    add(stage.row_upper, 0, -1.0, hard[1], limited[1] & plain)
    every = np.ones(stage.variables, dtype=bool)
    add(stage.lower, stage.rows, 1.0, every, _is_fixed(stage.upper))
    add(stage.upper, stage.rows, -1.0, every, _is_fixed(stage.lower))

    rows, features = coefficient_features(stage)
    square, offset_features, _ = _slopes(stage.squares.offset)
    in_a_row = stage.squares.owner[square] != OBJECTIVE
    rows = np.append(rows, stage.squares.owner[square][in_a_row])
    features = np.append(features, offset_features[in_a_row])
    kept = (hard[0] | hard[1])[rows]
    rows, features = rows[kept], features[kept]
    for sign in (1.0, -1.0):
        parts.append((rows, features, np.full(len(rows), sign), np.zeros(len(rows), dtype=bool)))
    return Threats(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def coefficient_features(stage: Stage) -> tuple[Array, Array]:
    """Return the pairs of a row and a feature in its coefficients or its smooth terms."""
    squares = stage.squares
    owned = [
        (stage.matrix.row, stage.matrix.value),
        (squares.owner[squares.forms.row], squares.forms.value),
    ]
    rows, features = [], []
    for owner, vector in owned:
        entry, feature, _ = _slopes(vector)
        rows.append(owner[entry])
        features.append(feature)
    for term in stage.smooth:
        owners, leaves = np.unique(term.owner), np.array(term.graph.leaves("feature"), dtype=int)
        rows.append(np.repeat(owners, len(leaves)))
        features.append(np.tile(leaves, len(owners)))
    row, feature = np.concatenate(rows), np.concatenate(features)
    return row[row != OBJECTIVE], feature[row != OBJECTIVE]


def _hard_sides(stage: Stage, curved: Array) -> tuple[Array, Array]:
    """Tell which sides are hard, and for which the variables' bounds limit the row's activity.

    Both arrays have a line for the lower sides and one for the upper sides.
    """
    own = stage.matrix.column >= stage.inputs
    row, variable = stage.matrix.row[own], stage.matrix.column[own] - stage.inputs
    coefficient, random = stage.matrix.value.base[own], stage.matrix.value.random[own]
    hard = np.isfinite([stage.row_lower.base, stage.row_upper.base])
    limited = np.ones_like(hard)

    # A variable that is in a nonlinear term of a row may harm that row whichever way it moves.
    squares, in_curve = stage.squares, np.zeros(stage.columns, dtype=bool)
    if curved.any():
        in_curve[squares.forms.column[squares.owner[squares.forms.row] != OBJECTIVE]] = True
        for term in stage.smooth:
            in_curve[term.column] |= (term.owner != OBJECTIVE).any()

    # For a move up and a move down: whether it has no limit, and the side that each entry helps.
    moves = []
    for way, bound in ((1.0, stage.upper), (-1.0, stage.lower)):
        helped = (way * coefficient < 0).astype(int)
        unlimited = ~_is_fixed(bound)[variable]
        limited[helped[unlimited], row[unlimited]] = False
        free = np.isinf(bound.base) & ~in_curve[stage.inputs :]
        moves.append((free[variable] & ~random & (coefficient != 0), helped))

    for _ in range(_PASSES):
        before = np.count_nonzero(hard)
        for free, helped in moves:
            harms = hard[1 - helped, row] | (random & hard[helped, row])
            elsewhere = np.bincount(variable, harms, stage.variables)[variable] - harms
            softens = free & (elsewhere == 0)
            hard[helped[softens], row[softens]] = False
        if np.count_nonzero(hard) in (0, before):
            break
    return hard, limited


def _is_fixed(bound: Affine) -> Array:
    return np.isfinite(bound.base) & ~bound.random


def _slopes(vector: Affine) -> tuple[Array, Array, Array]:
    """Return the entry, the feature and the size of each slope that is not 0."""
    slope = vector.slope
    kept = slope.data != 0
    return vector.slope_rows[kept], slope.indices[kept], slope.data[kept]


class TailProof:
    """Tests whether an unbounded tail makes the second stage infeasible for every decision.

    It solves the elastic stage at one decision and scenario, and argues from the binding rows. If
    the decision is feasible there, no row binds, and no tail is involved.
    """

    def __init__(
        self, problem: Problem, separator: Separator, point: Array, features: Array
    ) -> None:
        self._problem, self._separator = problem, separator
        self._point, self._features = point, features
        stage, width, size = separator.elastic[0], len(features), problem.sampler.size
        found = separator.violation(point, features)
        self._violation = found.value
        self._binding = (np.abs(found.duals) > _BINDING) & (found.value > _BINDING)
        duals = found.duals * self._binding

        # The violation's derivative in each feature, through sides and squares' offsets.
        squares, columns = stage.squares, np.concatenate([point, found.variables])
        roots = squares.forms.at(features, (len(squares), stage.columns)) @ columns
        pulls = -2 * duals[squares.owner] * (roots + squares.offset.at(features))
        offsets = slope_of(squares.offset, width)
        self._sides = slope_of(stage.row_lower, width) + slope_of(stage.row_upper, width)
        self._gradient = duals @ self._sides + pulls @ offsets
        gross = np.abs(duals) @ abs(self._sides) + np.abs(pulls) @ abs(offsets)
        self._gradient[np.abs(self._gradient) <= _BINDING * gross] = 0.0

        rows, factors = coefficient_features(stage)
        factors = factors[self._binding[rows]]
        self._used = np.union1d(np.flatnonzero(gross), factors)
        self._in_sides = problem.features.origins(np.flatnonzero(self._gradient), size)
        self._in_coefficients = problem.features.origins(factors, size)

    def involves(self, tail: Tail) -> bool:
        """Tell whether the tail's random value enters a binding row."""
        return tail.value in self._in_sides or tail.value in self._in_coefficients

    def places(self, tail: Tail) -> Array:
        """Return the rows whose sides hold the tail's value, or else all binding ones."""
        direct = self._binding & (self._sides[:, [tail.value]].toarray()[:, 0] != 0)
        return self._separator.elastic[1][direct if direct.any() else self._binding]

    def follows_from_duals(self, tail: Tail) -> bool:
        """Tell whether the tail raises a lower bound on the violation without limit.

        The violation is convex in the decision, the sides and the offsets together. So its tangent
        bounds it from below for every decision, as long as no coefficient moves.
        """
        if not tail.endless or tail.direction[self._in_coefficients].any():
            return False
        used = np.flatnonzero(self._gradient)
        with np.errstate(all="ignore"):
            terms = self._at_the_horizons(tail)[:, used] * self._gradient[used]
            nearer, further = terms.sum(axis=1)
            noise = _ROUNDING * np.abs(terms[1]).sum()
            return bool(further == math.inf or further - nearer > noise)

    def worsens(self, tail: Tail, spread: float) -> bool:
        """Tell whether the binding rows suffer from this tail, and not from the opposite one."""
        found = self._separator.violation(self._point, self._along(tail, spread)[0])
        slacks = found.variables[-len(self._binding) :]
        return bool(slacks[self._binding].sum() > self._violation)

    def follows_from_solves(self, tail: Tail, spread: float) -> bool:
        """Tell whether far along the tail no decision is feasible, or only ever larger ones."""
        probes, sizes = self._along(tail, spread), []
        for features in probes:
            sizes.append(self._smallest_decision(features))
            if sizes[-1] == math.inf:
                return True
        if not tail.endless:
            return False
        # A feature that has a limit, such as min(demand, 1e9), may reach it further out.
        moving = self._used[probes[-1, self._used] != probes[-2, self._used]]
        nearer, further = self._at_the_horizons(tail)[:, moving]
        if np.isclose(nearer, further).any():
            return False
        earlier, later = np.diff(sizes)
        return bool(later > 2 * earlier > _GROWTH * (1 + sizes[0]))

    def _along(self, tail: Tail, spread: float) -> Array:
        """Return the features at growing distances along the tail, or at its end if it has one."""
        problem, scenario = self._problem, self._features[: self._problem.sampler.size]
        distances = _DISTANCES * spread if tail.endless else abs(tail.end - scenario[tail.value])
        with np.errstate(all="ignore"):
            return problem.features.of(
                scenario + np.outer(distances, tail.direction), problem.sampler
            )

    def _at_the_horizons(self, tail: Tail) -> Array:
        """Return the features very far along the tail, where some may overflow or be undefined."""
        size, functions = self._problem.sampler.size, self._problem.features
        far = np.tile(self._features, (len(_HORIZONS), 1))
        far[:, :size] += np.outer(_HORIZONS * (1 + abs(self._features[tail.value])), tail.direction)
        with np.errstate(all="ignore"):
            outputs = functions.graph.evaluate({"random": far[:, :size].T})
        for place, values in zip(functions.places, outputs, strict=True):
            far[:, place] = values
        return far

    def _smallest_decision(self, features: Array) -> float:
        """Bound from below the 1-norm of a decision that keeps the binding rows in a scenario."""
        first, elastic = self._problem.first.relaxed(), self._separator.elastic[0]
        upper = elastic.upper.base.copy()
        upper[-len(self._binding) :][self._binding] = 0.0  # the last variables are the rows' slacks
        second = replace(elastic, upper=Affine.fixed(upper))
        both = extensive_form(_linear_rows(first), _linear_rows(second), features[None], np.ones(1))
        each, ones = np.arange(first.variables), np.ones(first.variables)
        magnitudes = Entries.fixed(each, both.columns + each, 1.0)
        both = both.with_variables(ones, 0.0, np.inf)
        for sign in (1.0, -1.0):
            entries = Entries.join([magnitudes, Entries.fixed(each, each, sign)])
            both = both.with_rows(entries, 0 * ones, np.inf * ones)
        return solve_deterministic(both, self._separator.deadline).value


def _linear_rows(stage: Stage) -> Stage:
    """Relax a stage to its linear rows. Far out, a conic solver's verdicts are unreliable."""
    upper = stage.row_upper.base.copy()
    upper[stage.nonlinear_rows] = np.inf
    sides = replace(stage.row_upper, base=upper)
    return replace(stage.without_objective(), squares=Squares(), smooth=(), row_upper=sides)

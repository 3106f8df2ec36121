"""The proof that rows which fail in one scenario fail for every decision, further out in a tail."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.recourse.hard_rows import coefficient_features
from pyscpb.recourse.separation import Separator
from pyscpb.recourse.support_corners import slope_of
from pyscpb.sampling.directions import Tail
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.stage.affine import Affine, Entries
from pyscpb.stage.stage import Squares, Stage
from pyscpb.transforms.extensive import extensive_form

_BINDING = 1e-6  # a dual of the elastic stage; the largest are 1
_ROUNDING = 1e-9  # relative
_GROWTH = 1e-2  # relative; a smaller change in the size of a decision shows nothing
_RUNGS = np.array([1e1, 1e3, 1e5])  # in spreads: far out, and still within a solver's precision
_HORIZONS = np.array([1e15, 1e30])  # what still grows between these has no limit that a user meant


class TailProof:
    """It starts from the elastic stage at one point and scenario, and argues from its binding rows.

    If the point is feasible there, no row binds, and no tail is involved.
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

        # The violation's rate of change in each feature, through sides and squares' offsets.
        squares, columns = stage.squares, np.concatenate([point, found.variables])
        roots = squares.forms.at(features, (len(squares), stage.columns)) @ columns
        pulls = -2 * duals[squares.owner] * (roots + squares.offset.at(features))
        offsets = slope_of(squares.offset, width)
        self._sides = slope_of(stage.row_lower, width) + slope_of(stage.row_upper, width)
        self._rates = duals @ self._sides + pulls @ offsets
        gross = np.abs(duals) @ abs(self._sides) + np.abs(pulls) @ abs(offsets)
        self._rates[np.abs(self._rates) <= _BINDING * gross] = 0.0

        rows, multipliers = coefficient_features(stage)
        multipliers = multipliers[self._binding[rows]]
        self._used = np.union1d(np.flatnonzero(gross), multipliers)
        self._in_sides = problem.features.origins(np.flatnonzero(self._rates), size)
        self._in_coefficients = problem.features.origins(multipliers, size)

    def involves(self, tail: Tail) -> bool:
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
        used = np.flatnonzero(self._rates)
        with np.errstate(all="ignore"):
            terms = self._at_the_horizons(tail)[:, used] * self._rates[used]
            nearer, further = terms.sum(axis=1)
            noise = _ROUNDING * np.abs(terms[1]).sum()
            return bool(further == math.inf or further - nearer > noise)

    def worsens(self, tail: Tail, spread: float) -> bool:
        """Tell whether the binding rows suffer from this tail, and not from the opposite one."""
        found = self._separator.violation(self._point, self._rungs(tail, spread)[0])
        slacks = found.variables[-len(self._binding) :]
        return bool(slacks[self._binding].sum() > self._violation)

    def follows_from_solves(self, tail: Tail, spread: float) -> bool:
        """Tell whether the decisions that keep the rows run out, or grow ever faster, far out."""
        rungs, sizes = self._rungs(tail, spread), []
        for rung in rungs:
            sizes.append(self._smallest_decision(rung))
            if sizes[-1] == math.inf:
                return True
        if not tail.endless:
            return False
        # A feature that has a limit, such as min(demand, 1e9), may reach it past the last rung.
        moving = self._used[rungs[-1, self._used] != rungs[-2, self._used]]
        nearer, further = self._at_the_horizons(tail)[:, moving]
        if np.isclose(nearer, further).any():
            return False
        earlier, later = np.diff(sizes)
        return bool(later > 2 * earlier > _GROWTH * (1 + sizes[0]))

    def _rungs(self, tail: Tail, spread: float) -> Array:
        """Return the features at growing distances along the tail, or at its end if it has one."""
        problem, scenario = self._problem, self._features[: self._problem.sampler.size]
        distances = _RUNGS * spread if tail.endless else abs(tail.end - scenario[tail.value])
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
        return solve_deterministic(both).value


def _linear_rows(stage: Stage) -> Stage:
    """Relax a stage to its linear rows. Far out, a conic solver's verdicts are unreliable."""
    upper = stage.row_upper.base.copy()
    upper[stage.nonlinear_rows] = np.inf
    sides = replace(stage.row_upper, base=upper)
    return replace(stage.without_objective(), squares=Squares(), smooth=(), row_upper=sides)

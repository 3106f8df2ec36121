"""Projection onto a first stage's feasible set, by the method that suits its shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import daqp
import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.stage.affine import NO_FEATURES, Affine, Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.nonlinear.sqp_oracle import EQUALITY, INFINITY
from pyscpb.solvers.projection.closed_form import Ball, Box, Simplex
from pyscpb.solvers.select import oracle_for

_TOLERANCE = 1e-10  # well within the second stage's 1e-7, or a projected point could break it
_DIRECTIONS, _REFINEMENTS = 4, 3  # of the chords that estimate a diameter
_FAR = 1e4  # times the start's length; what follows a point this far out is unbounded


class Empty(Exception):
    """The set has no point."""


class ConvexSet:
    """Projection onto any convex set, by the oracle of a quadratic objective.

    It minimises ‖u‖² − 2 u·point, which differs from ‖u − point‖² by a constant.
    """

    def __init__(self, stage: Stage, deadline: Deadline = NEVER) -> None:
        count, each = stage.variables, np.arange(stage.variables)
        rows = stage.relaxed().without_objective()
        distance = Squares(
            Entries.fixed(each, each, 1.0), Affine.fixed(np.zeros(count)), np.full(count, OBJECTIVE)
        )
        # The point takes the place of the scenario.
        cost = Affine(
            np.zeros(count), Entries.fixed(each, each, -2.0).at(NO_FEATURES, (count, count))
        )
        nearest = replace(rows, cost=cost, squares=Squares.join([rows.squares, distance]))
        self._oracle = oracle_for(nearest, deadline)

    def __str__(self) -> str:
        return f"a convex set, by {self._oracle.solver}"

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        solution = self._oracle.solve(NO_FEATURES, point)
        if not math.isfinite(solution.value):
            raise Empty
        return solution.variables


def nearest_integer_point(
    stage: Stage, point: Array, deadline: Deadline, floors: Array | None = None
) -> Optimum:
    """Return the point of the set, integrality included, that is nearest in the 1-norm.

    At the deadline, any point that has been found will do.
    """
    count, each = stage.variables, np.arange(stage.variables)
    entries = [Entries.fixed(each, block * count + each, s) for block, s in enumerate((1, -1, 1))]
    near = stage.without_objective().with_variables(np.ones(2 * count), 0.0, np.inf)
    near = near.with_rows(Entries.join(entries), point, point)
    stopped: list[Optimum] = []
    branching = Branching(0.5, on_stop=stopped.append)
    try:
        return solve_deterministic(near, deadline, branching=branching, floors=floors)
    except Expired:
        if stopped and stopped[0].value < math.inf:
            return stopped[0]
        raise


class Polyhedron:
    """Projection onto a small polyhedron, by DAQP's warm-started active-set method."""

    def __init__(self, stage: Stage, deadline: Deadline = NEVER) -> None:
        self._stage, self._deadline, count = stage, deadline, stage.variables
        self._matrix = stage.matrix.at(NO_FEATURES, (stage.rows, count)).toarray()
        # DAQP takes the bounds as rows that come first.
        self._lower = np.concatenate([stage.lower.base, stage.row_lower.base]).clip(min=-INFINITY)
        self._upper = np.concatenate([stage.upper.base, stage.row_upper.base]).clip(max=INFINITY)
        self._model: daqp.Model | None = None

    def __str__(self) -> str:
        return "a polyhedron, by DAQP"

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        for _ in ("warm", "cold"):
            if self._model is None:
                self._model = self._set_up()
            if self._model is not None:
                self._model.update(f=-point)
                nearest, _, status, _ = self._model.solve()
                nearest = np.clip(nearest, self._stage.lower.base, self._stage.upper.base)
                if status > 0 and self._holds(nearest):
                    return nearest
            self._model = None
        return self._fallback(point)

    def _set_up(self) -> daqp.Model | None:
        count, model = self._stage.variables, daqp.Model()
        sense = np.where(self._lower == self._upper, EQUALITY, 0).astype(np.int32)
        model.settings = {"primal_tol": _TOLERANCE}
        sides = self._upper.copy(), self._lower.copy()
        status = model.setup(np.eye(count), np.zeros(count), self._matrix, *sides, sense)[0]
        return model if status >= 0 else None

    def _holds(self, point: Array) -> bool:
        rows, count = self._matrix @ point, len(point)
        excess = np.maximum(self._lower[count:] - rows, rows - self._upper[count:])
        return bool(excess.max() <= 100 * _TOLERANCE * (1 + 1e-3 * np.abs(point).max()))

    @cached_property
    def _fallback(self) -> ConvexSet:
        return ConvexSet(self._stage, self._deadline)


class Projection(Protocol):
    """The Euclidean projection onto a set, with the signature of a proximal map."""

    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        """Return the nearest point of the set. Raises `Empty` if there is none."""


def projection_for(
    stage: Stage, tuning: Tuning = DEFAULT_TUNING, deadline: Deadline = NEVER
) -> Projection:
    """Return a projection onto the stage's feasible set, with integrality relaxed."""
    stage = stage.without_objective()
    lower, upper = stage.lower.base, stage.upper.base
    if (lower > upper).any():
        return ConvexSet(stage, deadline)
    for recognise in CLOSED_FORMS:
        if (projection := recognise(stage)) is not None:
            return projection
    small = stage.variables <= tuning.dense_projection_variables
    small &= stage.variables * stage.rows <= tuning.dense_projection_cells
    return (Polyhedron if small and stage.kind == "linear" else ConvexSet)(stage, deadline)


def described(projection: Projection) -> str:
    """Return the kind of set and the method of projection, as `describe` shows them."""
    if isinstance(projection, Polyhedron | ConvexSet):
        return str(projection)
    return f"a {type(projection).__name__.lower()}, in closed form"


def _box(stage: Stage) -> Box | None:
    return None if stage.rows else Box(stage.lower.base, stage.upper.base)


def _simplex(stage: Stage) -> Simplex | None:
    if stage.rows != 1:
        return None
    values, side = stage.matrix.value.base, stage.row_upper.base[0]
    if stage.kind != "linear" or len(values) < stage.variables or stage.row_lower.base[0] != side:
        return None
    if not values.all() or (values != values[0]).any() or stage.lower.base.any():
        return None
    total = side / values[0]
    return Simplex(total) if 0 <= total <= stage.upper.base.min() else None


def _ball(stage: Stage) -> Ball | None:
    """Recognise a row Σ (a x + b)² + c·x ≤ u with the same total of a² on every variable."""
    forms, offsets, count = stage.squares.forms, stage.squares.offset.base, stage.variables
    if stage.rows != 1 or stage.kind != "conic" or len(np.unique(forms.row)) < len(forms):
        return None
    slopes, matrix = forms.value.base, stage.matrix
    weights = np.bincount(forms.column, slopes**2, count)
    if not weights[0] or not np.allclose(weights, weights[0], rtol=1e-14, atol=0):
        return None
    linear = np.bincount(forms.column, 2 * slopes * offsets[forms.row], count)
    centre = -(linear + np.bincount(matrix.column, matrix.value.base, count)) / (2 * weights)
    squared = (stage.row_upper.base[0] - offsets @ offsets) / weights[0] + centre @ centre
    if not 0 <= squared < math.inf:
        return None
    radius = math.sqrt(squared)
    inside = (stage.lower.base <= centre - radius) & (centre + radius <= stage.upper.base)
    return Ball(centre, radius) if inside.all() else None


# Each returns the projection for a stage whose set it recognises, and None for any other.
CLOSED_FORMS: list[Callable[[Stage], Projection | None]] = [_box, _simplex, _ball]


class Extent:
    """Estimates a set's diameter and draws points of it, by projections alone."""

    def __init__(self, projection: Projection, start: Array, rng: np.random.Generator) -> None:
        self._project, self._start, self._rng = projection, start, rng
        self._scale = max(float(np.linalg.norm(start)), 1.0)

    def diameter(self) -> float:
        """Estimate the diameter. For an unbounded set, twice the start's length stands in."""
        return self._diameter if self._diameter < np.inf else 2 * self._scale

    def random_point(self) -> Array:
        return self._project(self._start + self.diameter() * self._rng.random() * self._direction())

    @cached_property
    def _diameter(self) -> float:
        if isinstance(self._project, Box | Simplex | Ball):
            return self._project.diameter(len(self._start))
        longest, distance = 0.0, _FAR * self._scale
        for _ in range(_DIRECTIONS):
            direction = self._direction()
            # The chord between the two extremes of a direction is a better direction.
            for _ in range(_REFINEMENTS):
                ends = [
                    self._project(self._start + side * distance * direction) for side in (1, -1)
                ]
                length = float(np.linalg.norm(ends[0] - ends[1]))
                if length > distance / 2:
                    return np.inf
                longest = max(longest, length)
                direction = (ends[0] - ends[1]) / (length or 1.0)
        return longest

    def _direction(self) -> Array:
        direction = self._rng.normal(size=len(self._start))
        return direction / np.linalg.norm(direction)

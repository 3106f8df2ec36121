"""The one place that chooses the projection onto a first-stage set."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.projection.closed_form import Ball, Box, Simplex
from pyscpb.projection.general import ConvexSet
from pyscpb.projection.polyhedron import Polyhedron
from pyscpb.stage.stage import Stage
from pyscpb.tuning import DEFAULT_TUNING, Tuning


class Projection(Protocol):
    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        """The nearest point of the set. Raises `Empty` if there is none."""


def projection_for(stage: Stage, tuning: Tuning = DEFAULT_TUNING) -> Projection:
    """Return a projection onto the stage's feasible set, with integrality relaxed."""
    stage = stage.without_objective()
    lower, upper = stage.lower.base, stage.upper.base
    if (lower > upper).any():
        return ConvexSet(stage)
    for recognise in CLOSED_FORMS:
        if (projection := recognise(stage)) is not None:
            return projection
    small = stage.variables <= tuning.dense_projection_variables
    small &= stage.variables * stage.rows <= tuning.dense_projection_cells
    return Polyhedron(stage) if small and stage.kind == "linear" else ConvexSet(stage)


def described(projection: Projection) -> str:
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
    """A row Σ (a x + b)² + c·x ≤ u with the same total of a² on every variable."""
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

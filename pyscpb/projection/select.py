"""The quickest projection onto a first-stage set."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.projection.closed_form import Ball, Box, Simplex
from pyscpb.projection.general import ConvexSet
from pyscpb.projection.polyhedron import Polyhedron
from pyscpb.stage.stage import Stage

_MOST_DENSE = 500, 1_000_000  # variables and matrix cells; past these a sparse solver is faster


class Projection(Protocol):
    def __call__(self, point: Array, stepsize: float = 1.0) -> Array:
        """The nearest point of the set. Raises `Empty` if there is none."""


def projection_for(stage: Stage) -> Projection:
    """Whole numbers are relaxed."""
    stage = stage.without_objective()
    lower, upper = stage.lower.base, stage.upper.base
    if (lower > upper).any():
        return ConvexSet(stage)
    if not stage.rows:
        return Box(lower, upper)
    if stage.rows == 1 and (closed := _simplex(stage) or _ball(stage)):
        return closed
    small = stage.variables <= _MOST_DENSE[0] and stage.variables * stage.rows <= _MOST_DENSE[1]
    return Polyhedron(stage) if small and stage.kind == "linear" else ConvexSet(stage)


def described(projection: Projection) -> str:
    closed = isinstance(projection, Box | Simplex | Ball)
    return f"a {type(projection).__name__.lower()}, in closed form" if closed else str(projection)


def _simplex(stage: Stage) -> Simplex | None:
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
    if stage.kind != "conic" or len(np.unique(forms.row)) < len(forms):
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

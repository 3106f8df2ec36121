"""Projection onto a polyhedron by DAQP, an active-set method that starts from its last set."""

from __future__ import annotations

from functools import cached_property

import daqp
import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.projection.general import ConvexSet
from pyscpb.solvers.nonlinear.sqp_oracle import EQUALITY, INFINITY
from pyscpb.stage.affine import NO_FEATURES
from pyscpb.stage.stage import Stage

_TOLERANCE = 1e-10  # well within the second stage's 1e-7, or a projected point could break it


class Polyhedron:
    def __init__(self, stage: Stage) -> None:
        self._stage, count = stage, stage.variables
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
        return ConvexSet(self._stage)

"""The objective and the rows of a stage that has no inputs, at a point."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array, quickest
from pyscpb.stage.affine import NO_FEATURES
from pyscpb.stage.derivatives import Derivatives
from pyscpb.stage.stage import Stage


class Functions:
    """The objective counts as one more row, the last."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self._height = stage, stage.rows + 1
        self._nonlinear = stage.kind != "linear"
        if self._nonlinear:
            forms = stage.squares.forms.at(NO_FEATURES, (len(stage.squares), stage.columns))
            self._forms = quickest(forms)
            self._smooth = Derivatives(stage.smooth)

    def cost(self, point: Array) -> tuple[float, Array]:
        """The objective and its gradient."""
        slope = self._stage.cost.base
        value = self._stage.constant.base[0] + slope @ point
        if self._nonlinear:
            values, owner, column, slopes = self._nonlinear_terms(point)
            last = owner == self._stage.rows
            value += values[-1]
            slope = slope + np.bincount(column[last], slopes[last], len(point))
        return float(value), slope

    def rows(self, point: Array) -> tuple[Array, sp.csr_array]:
        """The activity of each row, and their Jacobian."""
        stage = self._stage
        matrix = stage.matrix.at(NO_FEATURES, (stage.rows, stage.columns))
        if not self._nonlinear:
            return matrix @ point, matrix
        values, owner, column, slopes = self._nonlinear_terms(point)
        nonlinear = sp.csr_array((slopes, (owner, column)), shape=(self._height, stage.columns))
        return matrix @ point + values[:-1], matrix + nonlinear[:-1]

    def _nonlinear_terms(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """The total of each row's nonlinear terms, and their slopes as triplets."""
        squares, smooth = self._stage.squares, self._smooth
        roots, forms = self._forms @ point + squares.offset.base, squares.forms
        owners = np.concatenate([squares.owner, smooth.owner]) % self._height
        terms = np.concatenate([roots**2, smooth.values(point, NO_FEATURES)])
        slopes = [2 * roots[forms.row] * forms.value.base, smooth.slopes(point, NO_FEATURES)]
        return (
            np.bincount(owners, terms, self._height),
            np.concatenate([squares.owner[forms.row], smooth.slope_owner]) % self._height,
            np.concatenate([forms.column, smooth.slope_column]),
            np.concatenate(slopes),
        )

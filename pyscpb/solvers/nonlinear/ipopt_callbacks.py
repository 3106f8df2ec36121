"""A lifted stage as the functions that cyipopt calls. The method names are cyipopt's."""

from __future__ import annotations

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.solvers.nonlinear.standard_form import Form, Numbers
from pyscpb.stage.derivatives import Derivatives

_VERTICAL = 1e6  # stands for the slope of √x at 0; that tangent is off by 1 / (4 × this) at most


class Callbacks:
    """The objective is handled as one more row, the last. Ipopt adds entries that share a place."""

    def __init__(self, form: Form, deadline: Deadline) -> None:
        self._form, self._deadline = form, deadline
        self._smooth = smooth = Derivatives(form.stage.smooth)
        inputs, self._rows = form.stage.inputs, form.stage.rows
        self._owners = np.concatenate([form.matrix.row, form.owner, smooth.owner]) % (
            self._rows + 1
        )
        self._own = smooth.slope_column >= inputs
        owner = np.concatenate([form.matrix.row, form.owner, smooth.slope_owner[self._own]])
        column = np.concatenate(
            [form.matrix.column, form.squared, smooth.slope_column[self._own] - inputs]
        )
        real = np.ones(len(owner), dtype=bool)
        real[len(form.matrix) : len(form.matrix) + len(form.owner)] = form.holds
        self._in_rows, self._in_objective = real & (owner >= 0), real & (owner < 0)
        self._jacobian = owner[self._in_rows], column[self._in_rows]
        self._gradient = column[self._in_objective]
        first, second = (columns - inputs for columns in smooth.curvature_columns)
        self._both_own = (first >= 0) & (second >= 0)
        each = np.arange(form.stage.variables)
        self._hessian = tuple(
            np.concatenate([each, side(first, second)[self._both_own]])
            for side in (np.maximum, np.minimum)
        )

    def pose(self, inputs: Array, features: Array, numbers: Numbers) -> None:
        self._inputs, self._features, self._numbers = inputs, features, numbers

    def objective(self, point: Array) -> float:
        return float(self._totals(point)[-1] + self._numbers.cost @ point)

    def constraints(self, point: Array) -> Array:
        return self._totals(point)[:-1]

    def gradient(self, point: Array) -> Array:
        return self._gradient_from(self._slopes(point))

    def jacobian(self, point: Array) -> Array:
        return self._slopes(point)[self._in_rows]

    def jacobianstructure(self) -> tuple[Array, ...]:
        return self._jacobian

    def hessian(self, point: Array, multipliers: Array, objective_factor: float) -> Array:
        rates = np.append(multipliers, objective_factor)
        diagonal = self._form.by_variable(2 * self._numbers.slope**2 * rates[self._form.owner])
        smooth = self._smooth.curvatures(self._columns(point), self._features, rates)
        return np.concatenate([diagonal, smooth[self._both_own]])

    def hessianstructure(self) -> tuple[Array, ...]:
        return self._hessian

    def intermediate(self, *progress: float) -> bool:
        return self._deadline.remaining > 0

    def first_order(self, point: Array) -> tuple[Array, Array, Array]:
        """The rows and the objective's nonlinear part; the gradient; the Jacobian's entries."""
        slopes = self._slopes(point)
        return self._totals(point), self._gradient_from(slopes), slopes[self._in_rows]

    def lagrangian_slope(self, point: Array, multipliers: Array) -> Array:
        row, column = self._jacobian
        pulls = np.bincount(column, self.jacobian(point) * multipliers[row], len(point))
        return self.gradient(point) + pulls

    def steepest_term(self, point: Array) -> float:
        slopes = self._smooth.slopes(self._columns(point), self._features)[self._own]
        return float(np.abs(slopes).max(initial=0.0))

    def smooth_share(self, point: Array, rates: Array) -> tuple[float, Array]:
        """What the smooth terms add to the value, and to the Lagrangian's slope in the inputs."""
        smooth, columns = self._smooth, self._columns(point)
        value = smooth.values(columns, self._features)[smooth.owner < 0].sum()
        slopes = smooth.slopes(columns, self._features)[~self._own]
        slopes = np.nan_to_num(slopes, posinf=_VERTICAL, neginf=-_VERTICAL)
        slopes *= rates[smooth.slope_owner[~self._own]]
        return float(value), np.bincount(smooth.slope_column[~self._own], slopes, len(self._inputs))

    def _gradient_from(self, slopes: Array) -> Array:
        cost = self._numbers.cost
        return cost + np.bincount(self._gradient, slopes[self._in_objective], len(cost))

    def _columns(self, point: Array) -> Array:
        return np.concatenate([self._inputs, point])

    def _totals(self, point: Array) -> Array:
        terms = (
            self._numbers.entries * point[self._form.matrix.column],
            self._form.roots(self._numbers, point) ** 2,
            self._smooth.values(self._columns(point), self._features),
        )
        return np.bincount(self._owners, np.concatenate(terms), self._rows + 1)

    def _slopes(self, point: Array) -> Array:
        squares = 2 * self._numbers.slope * self._form.roots(self._numbers, point)
        smooth = self._smooth.slopes(self._columns(point), self._features)[self._own]
        return np.concatenate([self._numbers.entries, squares, smooth])

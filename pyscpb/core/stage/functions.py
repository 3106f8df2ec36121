"""The values and derivatives of a stage's objective and rows at a point."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices, quickest
from pyscpb.core.errors import optional_module
from pyscpb.core.stage.affine import NO_FEATURES
from pyscpb.core.stage.graph import ARITHMETIC, SMOOTH_FUNCTIONS, Graph
from pyscpb.core.stage.stage import Smooth, Stage

# Neither CasADi's symbols nor Ipopt's linear solver, MUMPS, may be used by two threads at once.
LOCK = threading.RLock()
PURPOSE = "A model with exp, log or another general nonlinear term"


@lru_cache(maxsize=16)
def _functions(graph: Graph, width: int) -> tuple[Any, Any, Any]:
    """The outputs, their Jacobian, and the lower triangle of a weighted sum's Hessian."""
    casadi = optional_module("casadi", "ipopt", PURPOSE)
    used = graph.leaves("feature")
    point, features = casadi.SX.sym("z", width), casadi.SX.sym("f", len(used))
    weights = casadi.SX.sym("w", len(graph.outputs))
    leaves = {
        "variable": casadi.vertsplit(point),
        "feature": dict(zip(used, casadi.vertsplit(features), strict=False)),
    }
    operations = {name: getattr(casadi, name) for name in SMOOTH_FUNCTIONS}
    outputs = casadi.vertcat(
        *graph.evaluate(leaves, {**ARITHMETIC, **operations, "number": casadi.SX})
    )
    hessian = casadi.tril(casadi.hessian(casadi.dot(weights, outputs), point)[0])
    results = (casadi.densify(outputs), casadi.jacobian(outputs, point), hessian)
    value, slope, curvature = (
        casadi.Function("terms", [point, features, weights], [result]) for result in results
    )
    return value, slope, curvature


class _Copies:
    """The parts that share a graph, as the scenarios of an extensive form do."""

    def __init__(self, parts: Sequence[Smooth]) -> None:
        graph = parts[0].graph
        self.column, self.unit, self.owner, self.weight = (
            np.array([getattr(part, name) for part in parts])
            for name in ("column", "unit", "owner", "weight")
        )
        self._used = indices(graph.leaves("feature"))
        self._pinned = parts[0].features is not None
        self._arguments = [
            np.zeros((len(parts), size))
            for size in (self.column.shape[1], len(self._used), self.owner.shape[1])
        ]
        for row, part in enumerate(parts):
            if part.features is not None:
                self._arguments[1][row] = part.features[self._used]
        functions = _functions(graph, self.column.shape[1])
        self.jacobian, self.hessian = (
            tuple(map(indices, function.sparsity_out(0).get_triplet()))
            for function in functions[1:]
        )
        self._calls = [self._bound(function, len(parts)) for function in functions]

    def _bound(self, function: Any, copies: int) -> tuple[Any, Any, Array]:
        # A buffer reads and writes our arrays in place, ten times as fast as a plain call.
        result = np.zeros((copies, function.nnz_out(0)))
        buffer, call = function.map(copies).buffer()
        for position, argument in enumerate(self._arguments):
            if argument.size:
                buffer.set_arg(position, memoryview(argument.reshape(-1)))
        if result.size:
            buffer.set_res(0, memoryview(result.reshape(-1)))
        return buffer, call, result

    def evaluate(
        self, order: int, point: Array, features: Array, multipliers: Array | None
    ) -> Array:
        self._arguments[0][:] = self.unit * point[self.column]
        if not self._pinned:
            self._arguments[1][:] = features[self._used]
        if multipliers is not None:
            self._arguments[2][:] = self.weight * multipliers[self.owner]
        _, call, result = self._calls[order]
        call()
        if order == 0:
            return (result * self.weight).ravel()
        if order == 1:
            output, variable = self.jacobian
            return (result * self.weight[:, output] * self.unit[:, variable]).ravel()
        return (result * self.unit[:, self.hessian[0]] * self.unit[:, self.hessian[1]]).ravel()


class Derivatives:
    """The values and the first and second derivatives of smooth terms, computed by CasADi.

    Each result is a flat list of terms. Terms of the same owner, or in the same place, are to be
    added.
    """

    def __init__(self, parts: Sequence[Smooth]) -> None:
        families: dict[int, list[Smooth]] = {}
        for part in parts:
            families.setdefault(id(part.graph), []).append(part)
        with LOCK:
            self._copies = copies = [_Copies(family) for family in families.values()]
        self.owner = _flat([c.owner for c in copies])
        self.slope_owner = _flat([c.owner[:, c.jacobian[0]] for c in copies])
        self.slope_column = _flat([c.column[:, c.jacobian[1]] for c in copies])
        self.curvature_columns = [
            _flat([c.column[:, c.hessian[i]] for c in copies]) for i in (0, 1)
        ]

    def values(self, point: Array, features: Array) -> Array:
        """Return the value of each term, which belongs to the row in `owner`."""
        return self._evaluate(0, point, features, None)

    def slopes(self, point: Array, features: Array) -> Array:
        """Return the Jacobian's entries, at `slope_owner` and `slope_column`."""
        return self._evaluate(1, point, features, None)

    def curvatures(self, point: Array, features: Array, multipliers: Array) -> Array:
        """Return one triangle of the Hessian of the Lagrangian, at `curvature_columns`.

        `multipliers` has one for each row, and then the weight of the objective.
        """
        return self._evaluate(2, point, features, multipliers)

    def _evaluate(
        self, order: int, point: Array, features: Array, multipliers: Array | None
    ) -> Array:
        with LOCK:
            terms = [
                copies.evaluate(order, point, features, multipliers) for copies in self._copies
            ]
        return np.concatenate([np.zeros(0), *terms])


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([indices(), *(indices(part).ravel() for part in parts)])


class Functions:
    """Evaluates the objective and the rows of a deterministic stage, with their gradients.

    Inside, the objective counts as one more row, the last.
    """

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

"""Random stages from dense numbers, which an independent solver can read as well."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.stage import OBJECTIVE, Smooth, Squares, Stage

INF = math.inf


def affine(numbers):
    """From rows that hold a base and then a slope for each feature."""
    numbers = np.array(numbers, dtype=float)
    if numbers.ndim == 1:
        return Affine.fixed(numbers)
    return Affine(numbers[:, 0].copy(), sp.csr_array(numbers[:, 1:]))


def entries(numbers):
    numbers = np.array(numbers, dtype=float)
    row, column = np.nonzero(numbers if numbers.ndim == 2 else numbers.any(axis=2))
    return Entries(row, column, affine(numbers[row, column]))


def stage(cost, lower, upper, matrix=None, row_lower=(), row_upper=(), **more):
    matrix = Entries.fixed() if matrix is None else entries(matrix)
    sides = (affine(row_lower), affine(row_upper))
    vectors = (affine(cost), Affine.fixed(0.0), affine(lower), affine(upper))
    return Stage(len(cost) - len(lower), *vectors, matrix, *sides, **more)


def term(function, column, weight=1.0, owner=OBJECTIVE, shift=0.0):
    """weight × function(z[column] + shift)."""
    graph = Graph((("variable", 0), ("number", shift), ("sum", 0, 1), (function, 2)), (3,))
    return Smooth(graph, np.array([column]), np.ones(1), np.array([owner]), np.array([weight]))


def curved(plain, kind):
    """The stage with one more variable, which makes it of this kind and changes no value."""
    if kind == "linear":
        return plain
    result, column = plain.with_variables(0.0, -INF, INF), plain.columns
    if kind == "nonlinear":
        constant = replace(result.constant, base=result.constant.base - 1)
        return replace(result, constant=constant, smooth=(term("cosh", column),))
    owner = OBJECTIVE if kind == "quadratic" else plain.rows
    if kind == "conic":
        result = result.with_rows(Entries.fixed(), -INF, 1.0)
    square = Squares(Entries.fixed(0, column, 1.0), Affine.fixed(0.0), np.array([owner]))
    return replace(result, squares=square)


@dataclass
class Instance:
    """Two inputs, five variables and two features. Rows: =, ≤, ≥, a range, and a curved ≤."""

    kind: str
    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)

        def random(base):
            slopes = 0.1 * rng.normal(size=(*base.shape, 2)) * (rng.random((*base.shape, 2)) < 0.4)
            return np.concatenate([base[..., None], slopes * np.isfinite(base)[..., None]], axis=-1)

        self.cost, self.matrix = random(2 * rng.normal(size=7)), random(rng.normal(size=(5, 7)))
        self.lower, self.upper = random(np.full(5, -3.0)), random(np.full(5, 3.0))
        self.row_lower = random(np.array([0.0, -INF, -1.0, -1.0, -INF]))
        self.row_upper = random(np.array([0.0, 1.0, INF, 1.0, 3.0]))
        self.row_upper[0] = self.row_lower[0]
        owners = {"linear": [], "quadratic": [-1, -1]}.get(self.kind, [-1, 4, 4])
        self.owner = np.array(owners, dtype=int)
        self.forms = random(0.5 * rng.normal(size=(len(owners), 7)))
        self.offset = random(0.3 * rng.normal(size=len(owners)))
        # Of exp(z[column]), as (column, weight, owner).
        self.terms = [(0, 1.0, -1), (2, 0.5, -1), (3, 0.5, 4), (1, 0.2, 4)]
        self.terms *= self.kind == "nonlinear"

    def stage(self):
        return stage(
            *(self.cost, self.lower, self.upper, self.matrix, self.row_lower, self.row_upper),
            squares=Squares(entries(self.forms), affine(self.offset), self.owner),
            smooth=tuple(term("exp", *numbers) for numbers in self.terms),
        )

    def totals(self, z, features):
        """The rows and then the objective, and their Jacobian."""
        ones = np.append(1.0, features)
        slopes = np.vstack([self.matrix @ ones, self.cost @ ones])
        totals = slopes @ z
        for form, offset, i in zip(self.forms @ ones, self.offset @ ones, self.owner, strict=True):
            totals[i] += (form @ z + offset) ** 2
            slopes[i] += 2 * (form @ z + offset) * form
        for j, weight, i in self.terms:
            totals[i] += weight * math.exp(z[j])
            slopes[i, j] += weight * math.exp(z[j])
        return totals, slopes

    def value(self, inputs, features, shift=0.0):
        """By SciPy's SLSQP, with both sides of each row moved by `shift`."""
        ones = np.append(1.0, features)
        low, high = self.row_lower @ ones + shift, self.row_upper @ ones + shift

        def part(rows):
            def at(y):
                return self.totals(np.append(inputs, y), features)

            return lambda y: at(y)[0][rows], lambda y: at(y)[1][rows, 2:]

        rows = [
            scipy.optimize.NonlinearConstraint(part(i)[0], low[i], high[i], jac=part(i)[1])
            for i in (slice(0, 1), slice(1, 5))
        ]
        bounds = list(zip(self.lower @ ones, self.upper @ ones, strict=True))
        cost, slope = part(-1)
        return scipy.optimize.minimize(
            cost, np.zeros(5), (), "SLSQP", slope, bounds=bounds, constraints=rows, tol=1e-13
        ).fun

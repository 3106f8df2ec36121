"""One scenario of both stages as a Pyomo model, built in the way that is quickest for Pyomo."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression

from tests.benchmarks.peers.extensive import block


def scenario_model(problem, scenario):
    first, second = block(problem.first, np.zeros(0)), block(problem.second, scenario)
    model = pyo.ConcreteModel()
    model.x, model.y = variables(first), variables(second)
    x = list(model.x.values())
    z = [*x, *model.y.values()]
    model.rows = pyo.ConstraintList()
    for stage, columns in ((first, x), (second, z)):
        sides = stage.row_lower.tolist(), stage.row_upper.tolist()
        for body, lower, upper in zip(bodies(stage.matrix, columns), *sides, strict=True):
            if body is not None:
                model.rows.add(
                    body == lower if lower == upper else (side(lower), body, side(upper))
                )
    model.first_cost = pyo.Expression(expr=cost(first, x))
    model.cost = pyo.Objective(expr=model.first_cost + cost(second, z))
    return model


def side(number):
    return number if math.isfinite(number) else None


def variables(stage):
    bounds = list(zip(stage.lower.tolist(), stage.upper.tolist(), strict=True))
    return pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j])


def bodies(matrix, columns):
    """Each row of a compressed-row matrix as an expression, or None if it is empty."""
    starts, places, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for start, end in pairwise(starts):
        terms = [columns[j] for j in places[start:end]]
        yield _linear(0, values[start:end], terms) if terms else None


def cost(stage, columns):
    used = np.flatnonzero(stage.cost)
    linear = _linear(stage.constant, stage.cost[used].tolist(), [columns[j] for j in used])
    squared = np.flatnonzero(stage.squares)
    return linear + sum(float(stage.squares[j]) * columns[j] ** 2 for j in squared)


def _linear(constant, coefficients, terms):
    return LinearExpression(constant=constant, linear_coefs=coefficients, linear_vars=terms)

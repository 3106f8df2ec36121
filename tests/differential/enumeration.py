"""The reference for an `ExtremeRecipe`, from linear programs that hold small numbers alone.

The binaries are enumerated, and a row that one of them lifts is left out with its M. So is every
stand-in for infinity. A huge penalty becomes two solves: the least shortage, and then the least
cost at that shortage.
"""

import math
from itertools import product

import highspy
import numpy as np
import scipy.sparse as sp

from tests.differential.extreme_recipes import STAND_INS

LEXICOGRAPHIC = 1e9  # a penalty from which no other cost can make up for a shortage
NO_SHORTAGE = 1e-7  # and a shortage that is rounding
INFINITE = 1e20


class RestsOnStandIn(Exception):
    """The optimum lies out at a big-M or a finite stand-in, so this reference cannot tell it."""


def optimum(recipe):
    """Return the least cost, +inf if no decision is feasible, or -inf if there is no least."""
    binaries = [j for j in recipe.first if recipe.variables[j].binary]
    choices = product((0.0, 1.0), repeat=len(binaries))
    return min(_least(recipe, dict(zip(binaries, choice, strict=True))) for choice in choices)


def cost_of(recipe, point):
    """Return the cost of a decision in plain units, or +inf if it breaks a row in any stage."""
    held = dict(zip(recipe.first, point, strict=True))
    for j, value in held.items():
        variable = recipe.variables[j]
        outside = max(variable.lower - value, value - variable.upper) > 1e-9 * (1 + abs(value))
        if outside or (variable.binary and value not in (0, 1)):
            return math.inf
    return _least(recipe, held)


def decision_near(recipe, rng):
    """Return a random decision of small whole numbers within the bounds."""
    variables = [recipe.variables[j] for j in recipe.first]
    values = rng.integers(0, 5, len(variables)) * (rng.random(len(variables)) < 0.6)
    return [
        float(np.clip(v, each.lower, each.upper)) for v, each in zip(values, variables, strict=True)
    ]


def _least(recipe, held):
    lp = _ExtensiveForm(recipe, held)
    if recipe.penalty < LEXICOGRAPHIC:
        value = lp.least(lp.cost + recipe.penalty * lp.shortage)
    elif (value := lp.least(lp.shortage)) < math.inf:
        shortage = value
        lp.limit(lp.shortage, shortage + 1e-11)
        value = lp.least(lp.cost) + (recipe.penalty * shortage if shortage > NO_SHORTAGE else 0.0)
    if value == -math.inf and lp.left_out < INFINITE:
        raise RestsOnStandIn
    return value


class _ExtensiveForm:
    """The columns are a copy of all variables for each scenario, of which the first stage's count
    only in the first. CVaR's threshold and excesses come last."""

    def __init__(self, recipe, held):
        variables, xi, weights = recipe.variables, recipe.scenarios, recipe.weights
        count, width = len(xi), len(variables)
        shared = np.array([variable.stage == 1 for variable in variables])
        place = np.arange(width) + width * np.arange(count)[:, None] * ~shared
        size = count * width + 1 + count
        lower, upper = np.zeros(size), np.zeros(size)
        lower[place] = [held.get(j, variable.lower) for j, variable in enumerate(variables)]
        upper[place] = [held.get(j, variable.upper) for j, variable in enumerate(variables)]
        self.left_out = min((v.stand_in or math.inf for v in variables), default=math.inf)

        def drawn(base, rates):
            return base + sum((rate * xi[:, k] for k, rate in rates.items()), np.zeros(count))

        blocks, lows, highs = [], [], []
        for row in recipe.rows:
            if row.switch and held[row.switch[0]] == row.switch[1]:
                self.left_out = min(self.left_out, row.switch[2])
                continue
            side = drawn(row.side, row.rates)
            if (side >= STAND_INS[0]).any():
                self.left_out = min(self.left_out, side.max())
                side[side >= STAND_INS[0]] = np.inf
            blocks.append(_rows(place[:, list(row.terms)], list(row.terms.values()), size))
            lows.append(side if row.way <= 0 else np.full(count, -np.inf))
            highs.append(side if row.way >= 0 else np.full(count, np.inf))

        costs = np.column_stack([drawn(v.cost, v.rates) for v in variables])
        penalised = np.array([variable.penalised for variable in variables])
        self.cost = np.bincount(place.ravel(), (weights[:, None] * costs).ravel(), size)
        self.shortage = np.bincount(place.ravel(), np.outer(weights, penalised).ravel(), size)
        if risk := recipe.risk:
            level, excess = count * width, count * width + 1 + np.arange(count)
            lower[level], upper[level:] = -np.inf, np.inf
            self.cost[level] = risk.weight
            self.cost[excess] = risk.weight * weights / (1 - risk.level)
            columns = np.column_stack([place, np.full(count, level), excess])
            terms = np.column_stack([costs + recipe.penalty * penalised, -np.ones((count, 2))])
            blocks.append(_rows(columns, terms, size))
            lows.append(np.full(count, -np.inf))
            highs.append(np.zeros(count))

        self._solver = solver = highspy.Highs()
        for name, value in {"output_flag": False, "presolve": "off"}.items():
            solver.setOptionValue(name, value)
        solver.setOptionValue("dual_feasibility_tolerance", 1e-9)
        solver.setOptionValue(
            "primal_feasibility_tolerance", 1e-6 if len(held) == shared.sum() else 1e-8
        )
        solver.addVars(size, lower, upper)
        if blocks:
            matrix = sp.vstack(blocks, format="csr")
            sides = np.concatenate(lows), np.concatenate(highs)
            solver.addRows(
                matrix.shape[0], *sides, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
            )

    def limit(self, terms, most):
        columns = np.flatnonzero(terms)
        self._solver.addRow(-np.inf, most, len(columns), columns, terms[columns])

    def least(self, cost):
        status = self._run(cost)
        if status == highspy.HighsModelStatus.kOptimal:
            return self._solver.getObjectiveValue()
        feasible = self._run(0 * cost) == highspy.HighsModelStatus.kOptimal
        return -math.inf if feasible else math.inf

    def _run(self, cost):
        self._solver.changeColsCost(len(cost), np.arange(len(cost)), cost)
        self._solver.run()
        return self._solver.getModelStatus()


def _rows(columns, terms, size):
    """Return a row for each scenario, with these terms in its columns."""
    terms = np.broadcast_to(terms, columns.shape)
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sp.csr_array((terms.ravel(), (rows, columns.ravel())), shape=(len(columns), size))

"""Random programs with integer recourse against enumeration, which calls no solver.

`python -m tests.differential.integer_programs COUNT SEED` checks COUNT programs, from SEED on.
"""

import itertools
import sys
import traceback
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest

import pyscpb
from pyscpb.twostage.saa import integer_routes
from tests.programs import tuned

TOLERANCE = 1e-6
DECOMPOSED = {"exact_integer_form": 0, "fallback_integer_form": 0}


class Recipe:
    """Whole x, then whole y, in rows `T x + W y + size * (row == 0)` that must reach `side`.

    A row is an equality or not, and has a penalised shortfall or none. The continuous `size` and
    an SOS1 set of the y are in some programs only.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        inputs, own, rows, count = *rng.integers(1, 4, 3), rng.integers(2, 11)
        self.x_most, self.y_most = rng.integers(1, 3, inputs), rng.integers(1, 4, own)
        self.first_cost, self.size_cost = rng.integers(-2, 9, inputs), rng.uniform(0.5, 3)
        self.has_size, self.has_set = rng.random() < 0.3, own > 1 and rng.random() < 0.25

        def numbers(low, high, *shape, random=0.3):
            drawn = rng.integers(low, high, (count, *shape)) / rng.choice([1, 1, 2])
            return drawn if rng.random() < random else drawn[[0] * count]

        self.links, self.matrix = numbers(-1, 5, rows, inputs), numbers(-2, 6, rows, own)
        self.side, self.cost = numbers(-1, 12, rows, random=1), numbers(-3, 9, own)
        self.side[0, 0] += 1  # so that something is random
        self.links[:, 0, 0] += 0.5 * (self.links[:, 0, 0] == 0)  # and the stages are tied
        self.equal, self.soft = rng.random(rows) < 0.2, rng.random(rows) < 0.7
        self.penalty, self.weights = rng.uniform(1, 9, rows), rng.dirichlet(np.full(count, 3))
        self.sign = rng.choice([1, -1])
        averse = not self.has_size and rng.random() < 0.3
        self.risk = pyscpb.CVaR(rng.choice([0.5, 0.8]), rng.choice([0.5, 2])) if averse else None

    def program(self):
        m, (_, rows, own) = pyo.ConcreteModel(), self.matrix.shape
        table = np.hstack([part.reshape(len(part), -1) for part in self._parts()])
        varies = (table != table[0]).any(axis=0)
        m.drawn = pyo.Param(np.flatnonzero(varies).tolist(), mutable=True, initialize=1)
        cells = iter(m.drawn[k] if varies[k] else float(table[0, k]) for k in range(len(varies)))
        links, matrix, side, cost = (
            np.fromiter(cells, object, part[0].size).reshape(part[0].shape)
            for part in self._parts()
        )
        m.x = pyo.Var(
            range(len(self.x_most)),
            within=pyo.Integers,
            bounds=lambda _, j: (0, int(self.x_most[j])),
        )
        m.y = pyo.Var(range(own), within=pyo.Integers, bounds=lambda _, j: (0, int(self.y_most[j])))
        m.size, m.short = pyo.Var(bounds=(0, 6)), pyo.Var(range(rows), within=pyo.NonNegativeReals)
        m.rows = pyo.ConstraintList()
        for i in range(rows):
            body = sum(links[i, j] * m.x[j] for j in m.x) + sum(matrix[i, j] * m.y[j] for j in m.y)
            body += m.short[i] + m.size * int(self.has_size and i == 0)
            m.short[i].setub(None if self.soft[i] else 0)
            m.rows.add(body == side[i] if self.equal[i] else body >= side[i])
        if self.has_set:
            m.one_kind = pyo.SOSConstraint(var=m.y, sos=1)
        total = sum(float(self.first_cost[j]) * m.x[j] for j in m.x) + self.size_cost * m.size
        total += sum(cost[j] * m.y[j] for j in m.y) + sum(
            self.penalty[i] * m.short[i] for i in m.short
        )
        m.cost = pyo.Objective(expr=int(self.sign) * total, sense=int(self.sign))
        if not self.has_size:
            m.size.fix(0)
        program = pyscpb.TwoStageProgram.from_model(m, [m.x, m.size])
        program.random(m.drawn, pyscpb.Empirical(table[:, varies], weights=self.weights))
        return program

    def _parts(self):
        return self.links, self.matrix, self.side, self.cost

    def _missing(self, x):
        """What each row lacks for each choice of y, in each scenario."""
        y = np.array(list(itertools.product(*map(range, self.y_most + 1))))
        y = y[np.count_nonzero(y, axis=1) <= 1] if self.has_set else y
        return y, (self.side - self.links @ x)[:, None] - y @ self.matrix.transpose(0, 2, 1)

    def objective(self, x, size):
        y, missing = self._missing(x)
        missing[:, :, 0] -= size
        broken = ((missing > TOLERANCE) & ~self.soft) | ((missing < -TOLERANCE) & self.equal)
        costs = self.cost @ y.T + missing.clip(min=0) @ self.penalty
        totals = np.where(broken.any(axis=2), np.inf, costs).min(axis=1)
        totals += self.first_cost @ x + self.size_cost * size
        if self.risk is None or np.isinf(totals).any():
            return self.weights @ totals
        tails = totals + (totals - totals[:, None]).clip(min=0) @ self.weights / (
            1 - self.risk.level
        )
        return self.weights @ totals + self.risk.weight * tails.min()

    def decisions(self):
        """The best size is at a bound, or makes the first row tight for some y in some scenario."""
        for x in map(np.array, itertools.product(*map(range, self.x_most + 1))):
            sizes = np.append(self._missing(x)[1][:, :, 0], [0, 6]).clip(0, 6) * self.has_size
            yield from ((x, size) for size in np.unique(sizes))

    def of(self, result):
        *x, size = result.decision.values()
        return self.objective(np.array(x), size)


def check(seed):
    """Return the kind of program, after each route has agreed with the enumeration."""
    recipe = Recipe(seed)
    values = [(recipe.objective(*decision), decision) for decision in recipe.decisions()]
    optimum, options = min(value for value, _ in values), {"risk": recipe.risk, "workers": 1}
    if optimum == np.inf:
        for thresholds in ({}, DECOMPOSED):
            with pytest.raises(pyscpb.InfeasibleError):
                tuned(recipe.program(), **thresholds).solve(**options)
        return "infeasible"

    def agrees(result, exact=True):
        cost, slack = recipe.sign * result.objective.mean, TOLERANCE * (1 + abs(optimum))
        assert abs(cost - recipe.of(result)) <= slack, f"{cost} is not {recipe.of(result)}"
        assert cost - result.absolute_gap <= optimum + slack, f"the bound passes {optimum}"
        assert not exact or (result.status == "optimal" and cost <= optimum + slack), result

    agrees(recipe.program().solve(gap=0, **options))
    if recipe.has_size:
        agrees(tuned(recipe.program(), **DECOMPOSED).solve(gap=0.01, **options), exact=False)
    else:
        refusal = AssertionError("the integer L-shaped method did not close the gap")
        with mock.patch.object(integer_routes, "solve_in_one_call", side_effect=refusal):
            agrees(tuned(recipe.program(), **DECOMPOSED).solve(gap=0, **options))

    value, (x, size) = values[seed % len(values)]
    evaluate = lambda: recipe.program().evaluate({"x": x, "size": size}, **options).mean  # noqa: E731
    if value == np.inf:
        with pytest.raises(pyscpb.InfeasibleError):
            evaluate()
    else:
        assert recipe.sign * evaluate() == pytest.approx(value, abs=TOLERANCE)
    return "mixed first stage" if recipe.has_size else "integer first stage"


def main(count, first):
    warnings.simplefilter("ignore")
    kinds = Counter()
    for seed in range(first, first + count):
        try:
            kinds[check(seed)] += 1
        except (Exception, pytest.fail.Exception):
            kinds["FAILED"] += 1
            print(f"seed {seed}: {traceback.format_exc(limit=-3)}", flush=True)
    print(dict(kinds))
    return kinds["FAILED"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)

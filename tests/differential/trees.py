"""Random multistage programs against extensive forms in plain Pyomo.

`python -m tests.differential.trees COUNT SEED` checks COUNT programs, from SEED on. Each is solved
whole, and once more by SDDP.
"""

import itertools
import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest

import pyscpb
from tests.multistage.known import by_sddp
from tests.programs import tuned

WIDTH = 3  # variables in each period; a period also has two random values, and two rows


class Recipe:
    """`write` states the model in whatever stands for its variables and its random values."""

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.periods = range(rng.integers(2, 5))
        self.before, self.is_whole, self.is_open = rng.random(3) < (0.5, 0.15, 0.4)
        self.is_hard, self.sign = rng.random() < 0.3, rng.choice([1, -1])
        self.risk = None
        if rng.random() < 0.3:
            self.risk = pyscpb.NestedCVaR(rng.choice([0.3, 0.6, 0.9]), rng.choice([0.2, 0.7, 1]))
        count, self.is_chain = rng.integers(2, 4), rng.random() < 0.4
        self.values = rng.integers(1, 4, size=(count, 2)) / 2
        self.values[0] = 2  # so that each value is random
        self.initial = rng.dirichlet(np.ones(count))
        self.transition = np.tile(self.initial, (count, 1))
        if self.is_chain:
            self.transition = rng.dirichlet(np.ones(count), count)
            if rng.random() < 0.3:
                self.transition[0] = np.eye(count)[1]
            if rng.random() < 0.3:
                self.initial = np.eye(count)[0]

    def write(self, x, slack, setup, xi):
        """Return the rows and the cost. `x(j, t)` is a variable, and `xi(k, t)` a random value."""
        rng, rows, last = np.random.default_rng((self.seed, 1)), [], self.periods[-1]

        def number(t, low, high, chance):
            value, is_random, lag = (
                int(rng.integers(low, high)),
                rng.random() < chance,
                rng.choice([0, 0, 0, 1, 2]),
            )
            which = rng.integers(2)
            return value * xi(which, max(t - lag, 0)) if is_random else value

        cost = 2 * setup
        for t in self.periods:
            for r in range(2):
                body = x(r + 1, t) + rng.integers(2) * setup
                for j, lag in itertools.product(range(WIDTH), range(min(t, 2) + 1)):
                    coefficient = number(t, -2, 3, 0.15)
                    body += coefficient * x(j, t - lag) if rng.random() < 0.4 else 0
                side = xi(r, t) * rng.integers(1, 4) + number(t, -1, 3, 0.4)
                is_soft = not (self.is_hard and rng.random() < 0.6)
                body += slack(r, t) if is_soft else 0
                rows.append(body + slack(2, t) >= side)
                rows.append(slack(2, t) <= 1)
                cost += 12 * slack(r, t)
            for j in range(WIDTH):
                cost += number(min(t + rng.integers(2), last), -1 if j else 1, 5, 0.3) * x(j, t)
            cost += number(t, 0, 3, 0.5) + slack(2, t)
        if rng.random() < 0.3:
            rows.append(
                sum(x(j, t) for j in range(WIDTH) for t in self.periods) <= 4 * len(self.periods)
            )
        return rows, cost

    def bounds(self, j):
        return 0, None if self.is_open and not j else 6

    def domain(self, j):
        return pyo.Integers if self.is_whole and j == 1 else pyo.Reals

    def program(self):
        m = pyo.ConcreteModel()
        m.T = pyo.Set(initialize=self.periods)
        m.xi = pyo.Param(["a", "b"], m.T, mutable=True, initialize=1)
        m.x = pyo.Var(
            range(WIDTH),
            m.T,
            bounds=lambda m, j, t: self.bounds(j),
            within=lambda m, j, t: self.domain(j),
        )
        m.slack = pyo.Var(range(3), m.T, within=pyo.NonNegativeReals)
        m.setup = pyo.Var(bounds=(0, 2))
        rows, cost = self.write(
            lambda j, t: m.x[j, t],
            lambda r, t: m.slack[r, t],
            m.setup,
            lambda k, t: m.xi["ab"[k], t],
        )
        m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k])
        m.cost = pyo.Objective(
            expr=self.sign * cost, sense=pyo.minimize if self.sign > 0 else pyo.maximize
        )
        program = pyscpb.MultistageProgram.from_model(
            m, time=m.T, before=m.x[0, :] if self.before else (), first_stage=[m.setup]
        )
        if self.is_chain:
            program.random(m.xi, pyscpb.MarkovChain(self.values, self.transition, self.initial))
        else:
            program.random(m.xi, pyscpb.Empirical(self.values, weights=self.initial))
        return program

    def children(self, history):
        """Return the outcomes that can follow, with their chances. Equal ones count as one."""
        chances = self.transition[history[-1]] if history else self.initial
        merged = Counter()
        for k in np.flatnonzero(chances).tolist():
            same = k if self.is_chain else int((self.values == self.values[k]).all(axis=1).argmax())
            merged[same] += chances[k]
        return merged.items()

    def optimum(self):
        """Return that of the extensive form, in which a variable has a copy for each history."""
        m, made = pyo.ConcreteModel(), {}
        m.z, m.rows = pyo.VarList(), pyo.ConstraintList()

        def variable(key, bounds=(None, None), domain=pyo.Reals):
            if key not in made:
                made[key] = m.z.add()
                made[key].bounds, made[key].domain = bounds, domain
            return made[key]

        def total(path):
            def x(j, t):
                known = path[: t + (not (self.before and j == 0))]
                return variable(("x", j, t, known), self.bounds(j), self.domain(j))

            rows, cost = self.write(
                x,
                lambda r, t: variable(("slack", r, path[: t + 1]), (0, None)),
                variable("setup", (0, 2)),
                lambda k, t: float(self.values[path[t], k]),
            )
            for row in rows:
                m.rows.add(row)
            return cost

        def value(history):
            if len(history) == len(self.periods):
                return total(history)
            later = [
                ((*history, k), chance, value((*history, k)))
                for k, chance in self.children(history)
            ]
            mean = sum(chance * each for _, chance, each in later)
            if self.risk is None:
                return mean
            tail = threshold = variable(("threshold", history))
            for child, chance, each in later:
                excess = variable(("excess", child), (0, None))
                m.rows.add(excess >= each - threshold)
                tail = tail + chance * excess / (1 - self.risk.level)
            return (1 - self.risk.share) * mean + self.risk.share * tail

        m.cost = pyo.Objective(expr=value(()))
        solver = pyo.SolverFactory("appsi_highs")
        found = solver.solve(m, load_solutions=False, options={"mip_rel_gap": 0, "presolve": "off"})
        ending = str(found.solver.termination_condition)
        return self.sign * found.problem.upper_bound if ending == "optimal" else ending


def check(seed):
    recipe = Recipe(seed)
    optimum, program, risk = recipe.optimum(), recipe.program(), recipe.risk
    if isinstance(optimum, str):
        errors = {"infeasible": pyscpb.InfeasibleError, "unbounded": pyscpb.UnboundedError}
        expected = errors.get(optimum, tuple(errors.values()))
        for each in [program] + [by_sddp(recipe.program())] * (not recipe.is_whole):
            with pytest.raises(expected):
                each.solve(gap=0, risk=risk)
        return optimum
    near = pytest.approx(optimum, rel=1e-6, abs=1e-5)
    result = program.solve(gap=0, risk=risk)
    assert (result.objective.mean, result.details["bound"]) == (near, near)
    assert program.evaluate(result, risk=risk).mean == near
    if recipe.is_whole:
        try:
            result = by_sddp(program).solve(gap=0, risk=risk)
        except (
            pyscpb.InfeasibleError
        ):  # cuts from the relaxation need not keep whole numbers feasible
            assert recipe.is_hard
            return "whole numbers"
        assert recipe.sign * (result.details["bound"] - optimum) <= 1e-5
        if not result.objective.infeasible:
            assert recipe.sign * (program.evaluate(result, risk=risk).mean - optimum) >= -1e-5
        return "whole numbers"
    if risk is None:
        by_units = tuned(by_sddp(recipe.program()), fewest_units=1, unit_states=99)
        result = by_units.solve(gap=0)
        assert (result.details["bound"], by_units.evaluate(result).mean) == (near, near)
    result = by_sddp(program).solve(gap=0, risk=risk)
    if risk is not None:  # it has no gap, and ends when its bound has all but settled
        assert recipe.sign * (result.details["bound"] - optimum) <= 1e-5
        near = pytest.approx(optimum, rel=1e-3, abs=1e-3)
    assert result.details["bound"] == near
    assert program.evaluate(result, risk=risk).mean == near
    return "optimal"


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:])
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", "Some elements of the random parameter")
    endings = Counter()
    for seed in range(first, first + count):
        try:
            endings[check(seed)] += 1
        except (Exception, pytest.fail.Exception):
            endings["wrong"] += 1
            print(seed, traceback.format_exc(limit=-2), flush=True)
    print(dict(endings))
    sys.exit(endings["wrong"] > 0)

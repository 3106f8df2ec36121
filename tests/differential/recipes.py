"""Seeded random linear programs, written once for us and once in plain Pyomo.

Small whole numbers make ties and degenerate vertices common. We get the program in awkward units;
the reference gets it in plain ones, so that its solver can be trusted.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs

import pyscpb

VALUES = 3  # random ones
FORMS = ("a <= b", "b >= a", "a >= b", "b <= a", "==", "range")


@dataclass
class Number:
    """`base`, plus `rate` times a product of random values."""

    base: float
    rate: float = 0.0
    factors: tuple = ()

    def at(self, xi):
        return self.base + self.rate * math.prod(xi[k] for k in self.factors)


@dataclass
class Row:
    form: str
    terms: dict  # by column
    side: Number
    width: Number
    crossed: set  # the columns that are written on the other side
    unit: float


@dataclass
class Part:
    """A stage. The second one's columns start with the first one's variables."""

    costs: list
    constant: Number
    bounds: list
    units: list
    rows: list
    integers: set = field(default_factory=set)


class Recipe:
    def __init__(self, seed, plain=False):
        """A `plain` program has no whole numbers and no risk."""
        self._rng = rng = np.random.default_rng(seed)
        self.sign = rng.choice([1, -1]).item()
        self._awkward, self._loose = rng.random() < 0.4, rng.choice([0.0, 0.15, 0.5])
        self.unit = self._unit()
        self._point = []
        self.first = self._part(rng.integers(1, 5), rng.integers(0, 3), 0.0)
        self.second = self._part(rng.integers(1, 6), rng.integers(1, 6), rng.choice([0.1, 0.4]))
        self._link()
        if rng.random() < 0.6:
            self._complete()
        count = rng.integers(2, 9)
        self.scenarios = rng.integers(-2, 3, (count, VALUES)) / 2
        self.weights = rng.integers(1, 5, count).astype(float)
        self.weights /= self.weights.sum()
        self.risk = None
        if not plain and rng.random() < 0.25:
            self.risk = pyscpb.CVaR(rng.choice([0.5, 0.8, 0.95]), rng.choice([0.5, 1, 3]))
        if not plain and rng.random() < 0.25:
            for j, bounds in enumerate(self.first.bounds):
                if None not in bounds and rng.random() < 0.7:
                    self.first.integers.add(j)
                    self.first.units[j] = 1.0

    @property
    def point(self):
        """A decision that satisfies the first stage's bounds."""
        return self._point[: len(self.first.units)]

    def _unit(self):
        restated = self._awkward and self._rng.random() < 0.4
        return 10.0 ** self._rng.integers(-4, 5).item() if restated else 1.0

    def _number(self, base, chance):
        rng = self._rng
        if rng.random() >= chance:
            return Number(float(base))
        factors = rng.choice(VALUES, rng.choice([1, 1, 2]), replace=False)
        return Number(float(base), rng.choice([-2, -1, 1, 2]).item(), tuple(factors.tolist()))

    def _part(self, variables, rows, chance):
        rng = self._rng
        own = rng.integers(0, 5, variables).tolist()
        self._point += own
        bounds = [
            [
                None
                if rng.random() < self._loose
                else self._number(value + way * rng.integers(bool(chance), 6), chance / 2)
                for way in (-1, 1)
            ]
            for value in own
        ]
        return Part(
            [self._number(rng.integers(-4, 6), chance) for _ in self._point],
            self._number(rng.integers(-9, 10), chance),
            bounds,
            [self._unit() for _ in own],
            [self._row(len(self._point) - variables, chance) for _ in range(rows)],
        )

    def _row(self, inputs, chance):
        """A row that holds at `point`, or nearly, when every random value is 0."""
        rng, point = self._rng, self._point
        columns = {j for j in range(len(point)) if rng.random() < 0.5}
        columns.add(rng.integers(inputs, len(point)).item())
        terms = {
            j: self._number(rng.choice([-3, -1, -1, 1, 1, 2]), chance) for j in sorted(columns)
        }
        form, slack = FORMS[rng.integers(len(FORMS))], rng.choice([-1, 0, 0, 1, 2, 3, 5])
        way = 0 if form == "==" else 1 if form in FORMS[:2] else -1
        side = sum(term.base * point[j] for j, term in terms.items()) + way * slack
        crossed = {j for j in sorted(columns)[:-1] if rng.random() < 0.4}
        width = self._number(abs(slack) + rng.integers(0, 4), chance)
        return Row(form, terms, self._number(side, 2 * chance), width, crossed, self._unit())

    def _link(self):
        """The stages are tied, and each random value enters somewhere."""
        rows, rng = self.second.rows, self._rng
        rows[0].terms.setdefault(0, Number(1.0))
        numbers = [*self.second.costs, *(row.side for row in rows)]
        for k, place in enumerate(rng.choice(len(numbers), VALUES, replace=False)):
            numbers[place].rate, numbers[place].factors = 1.0, (k,)

    def _complete(self):
        """Slacks at a penalty, which is sometimes far above the other costs."""
        second, penalty = self.second, self._rng.choice([8.0, 20.0, 1000.0])
        for row in second.rows:
            for way in (1.0, -1.0):
                row.terms[len(second.costs)] = Number(way)
                second.costs.append(Number(penalty))
                second.bounds.append([Number(0.0), None])
                second.units.append(self._unit())

    def write(self, block, part, inputs, xi, restated=False):
        """Put a stage on a block. Returns its columns and its cost, in plain units."""
        units = part.units if restated else [1.0] * len(part.units)
        block.v = pyo.Var(range(len(units)))
        for j, (lower, upper) in enumerate(part.bounds):
            block.v[j].domain = pyo.Integers if j in part.integers else pyo.Reals
            block.v[j].setlb(lower and lower.at(xi) / units[j])
            block.v[j].setub(upper and upper.at(xi) / units[j])
        z = [*inputs, *(unit * v for unit, v in zip(units, block.v.values(), strict=True))]
        block.row = pyo.Constraint(range(len(part.rows)))
        for i, row in enumerate(part.rows):
            block.row[i] = _relation(row, z, xi, row.unit if restated else 1.0)
        return z, part.constant.at(xi) + sum(c.at(xi) * z[j] for j, c in enumerate(part.costs))

    def write_scenario(self, block, x, values):
        """The second stage's cost. With plain numbers, Pyomo refuses a range that is empty."""
        block.xi = pyo.Param(range(VALUES), mutable=True, initialize=dict(enumerate(values)))
        return self.write(block, self.second, x, block.xi)[1]

    def program(self):
        sense = pyo.minimize if self.sign > 0 else pyo.maximize
        first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
        first.x, second.y = pyo.Block(), pyo.Block()
        second.xi = pyo.Param(range(VALUES), mutable=True, initialize=0.5, within=pyo.Reals)
        x, now = self.write(first.x, self.first, [], None, restated=True)
        later = self.write(second.y, self.second, x, second.xi, restated=True)[1]
        first.cost = pyo.Objective(expr=self.sign * self.unit * now, sense=sense)
        second.cost = pyo.Objective(expr=self.sign * self.unit * later, sense=sense)
        program = pyscpb.TwoStageProgram(first, second)
        program.random(second.xi, pyscpb.Empirical(self.scenarios, self.weights))
        return program

    def decision(self, point):
        return {f"x.v[{j}]": value / self.first.units[j] for j, value in enumerate(point)}

    def plain_point(self, decision):
        return [decision[f"x.v[{j}]"] * unit for j, unit in enumerate(self.first.units)]

    def optimum(self, point=None):
        """The least cost by the extensive form, in plain units; or the cost of `point`."""
        model = pyo.ConcreteModel()
        x, now = self.write(model, self.first, [], None)
        model.held = pyo.ConstraintList()
        for variable, value in zip(x, point or (), strict=False):
            model.held.add(variable == value)
        each = range(len(self.weights))
        model.scenario, weights = pyo.Block(each), self.weights.tolist()
        totals = [now + self.write_scenario(model.scenario[s], x, self.scenarios[s]) for s in each]
        cost = sum(weights[s] * totals[s] for s in each)
        if self.risk:
            model.level, model.excess = pyo.Var(), pyo.Var(each, bounds=(0, None))
            model.tail = pyo.Constraint(each, rule=lambda m, s: m.excess[s] >= totals[s] - m.level)
            tail = sum(weights[s] * model.excess[s] for s in each) / (1 - self.risk.level)
            cost += self.risk.weight * (model.level + tail)
        return least(model, cost)[0]


def least(model, cost):
    """The least cost, +inf if infeasible or -inf if unbounded; and the solver, for its duals."""
    solver = Highs()
    solver.config.load_solution, solver.config.mip_gap = False, 0.0
    solver.highs_options = {"presolve": "off", "output_flag": False}
    model.anchor = pyo.Var(bounds=(0, 0))
    model.cost = pyo.Objective(expr=model.anchor)
    if solver.solve(model).termination_condition != TerminationCondition.optimal:
        return math.inf, solver
    model.cost.expr = cost + model.anchor
    found = solver.solve(model)
    bounded = found.termination_condition == TerminationCondition.optimal
    return found.best_feasible_objective if bounded else -math.inf, solver


def _relation(row, z, xi, unit):
    terms = {j: unit * term.at(xi) * z[j] for j, term in row.terms.items()}
    side = unit * row.side.at(xi)
    if row.form == "range":
        return side, sum(terms.values()), side + unit * row.width.at(xi)
    a = sum(term for j, term in terms.items() if j not in row.crossed)
    b = side - sum(terms[j] for j in sorted(row.crossed))
    if row.form == "==":
        return a == b
    return {"a <= b": a <= b, "b >= a": b >= a, "a >= b": a >= b, "b <= a": b <= a}[row.form]

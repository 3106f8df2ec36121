"""Seeded random linear programs with the extreme numbers that users write.

A recipe holds a program of small numbers, and marks where a big-M, a stand-in for infinity, a huge
penalty or a large constant goes. `program` writes those in, in awkward units. The reference in
`enumeration.py` reads the marks, and never sees the numbers beside each other.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo

import pyscpb

VALUES = 3  # ordinary random values, from 0 to 4. One more is a limit that may be a stand-in
LIMIT = VALUES
STAND_INS = (1e9, 1e12, 1e15, 1e20, 1e30)


@dataclass
class Variable:
    stage: int
    cost: float
    lower: float = 0.0
    upper: float = math.inf
    binary: bool = False
    penalised: bool = False  # its cost is the recipe's penalty
    rates: dict = field(default_factory=dict)  # of the cost, in the random values
    stand_in: float | None = None  # written in place of an infinite bound
    unit: float = 1.0


@dataclass
class Row:
    """`terms` stand in the relation `way` (+1 for <=, -1 for >=, 0 for ==) to the side."""

    terms: dict
    way: int
    side: float = 0.0
    rates: dict = field(default_factory=dict)  # of the side, in the random values
    switch: tuple | None = None  # a binary, the value at which it lifts the row, and the M
    speck: int | None = None  # a bounded variable that gets a coefficient of 1e-12
    unit: float = 1.0


class ExtremeRecipe:
    def __init__(self, seed):
        self._rng = rng = np.random.default_rng(seed)
        self.variables, self.rows = [], []
        self.sign = self._pick(1, -1)
        self.penalty = self._pick(20.0, 20.0, 20.0, 1e3, 1e6, 1e9, 1e12, 1e15, 1e18, 1e20)
        self._big = self._pick(1e4, 1e6, 1e7, 1e9, 1e9, 1e12)
        (self._network if rng.random() < 0.55 else self._general)()
        count = self._pick(2, 3, 3, 5, 8, 8, 20, 60, 60, 200)
        self.scenarios = rng.integers(0, 9 if count < 20 else 33, (count, VALUES + 1))
        self.scenarios = self.scenarios / (2 if count < 20 else 8)
        self.weights = rng.integers(1, 5, count) / 1.0
        self.weights /= self.weights.sum()
        if rng.random() < 0.3:
            self._add_stand_ins()
        self.constant = self._pick(1e6, -1e9, 1e11) if rng.random() < 0.25 else 0.0
        self.risk = None
        if self.penalty <= 1e3 and rng.random() < 0.3:
            self.risk = pyscpb.CVaR(self._pick(0.5, 0.9), self._pick(0.5, 2))
        self.unit = 1.0
        if rng.random() < 0.4:
            self._restate()
        self.references = rng.random() < 0.15

    @property
    def first(self):
        return [j for j, variable in enumerate(self.variables) if variable.stage == 1]

    def stage_of(self, row):
        return 2 if row.rates else max(self.variables[j].stage for j in row.terms)

    def _pick(self, *choices):
        return choices[self._rng.integers(len(choices))]

    def _add(self, *arguments, **options):
        self.variables.append(Variable(*arguments, **options))
        return len(self.variables) - 1

    def _number(self, low, high):
        return float(self._rng.integers(low, high + 1))

    def _switch(self):
        """Add a binary, which costs at the value at which it lifts its rows."""
        lifting = self._pick(1, 1, 0)
        cost = self._number(1, 60) * (1 if lifting else -1)
        return self._add(1, cost, upper=1.0, binary=True), lifting, self._big

    def _network(self):
        """Sites that must be opened, and perhaps sized, before they serve random demands."""
        rng, customers = self._rng, range(self._pick(1, 2, 3))
        arriving = [{} for _ in customers]
        for _ in range(self._pick(1, 2, 3)):
            switch = self._switch()
            flows = [self._add(2, self._number(0, 6)) for _ in customers]
            for terms, flow in zip(arriving, flows, strict=True):
                terms[flow] = 1.0
            total, form = dict.fromkeys(flows, 1.0), rng.integers(4)
            if form == 0:
                self.rows += [Row({flow: 1.0}, 1, switch=switch) for flow in flows]
            elif form == 1:
                self.rows.append(Row(total, 1, switch=switch))
            elif form == 2:
                size = self._add(1, self._number(1, 3))
                self.rows += [Row({size: 1.0}, 1, switch=switch), Row({**total, size: -1.0}, 1)]
            else:  # no row bounds what is made, only its cost does
                made = self._add(2, self._number(1, 3))
                self.rows += [Row({made: 1.0}, 1, switch=switch), Row({**total, made: -1.0}, 0)]
            if rng.random() < 0.3:
                self.rows.append(Row(total, 1, self._number(2, 9), {LIMIT: 1.0}))
        stock = self._add(1, self._number(4, 12), upper=self._pick(3.0, math.inf))
        arriving[0][stock] = 1.0
        for k, terms in enumerate(arriving):
            if rng.random() < 0.85:
                terms[self._add(2, 0.0, penalised=True)] = 1.0
            way = self._pick(-1, -1, 0) if k else -1
            self.rows.append(Row(terms, way, self._number(0, 5), {k: self._number(1, 5)}))

    def _general(self):
        """Rows of any signs around a point that nearly satisfies them, some with a switch."""
        rng, point = self._rng, []
        for stage in (1,) * self._pick(1, 2, 3) + (2,) * self._pick(1, 2, 4):
            point.append(self._number(0, 4))
            lower = self._pick(0.0, 0.0, 0.0, -2.0, -math.inf)
            cost = self._number(-3, 5)
            upper = point[-1] + self._number(1, 6)
            upper = math.inf if rng.random() < (0.5 if cost > 0 else 0.1) else upper
            rates = {int(rng.integers(VALUES)): 1.0} if stage == 2 and rng.random() < 0.2 else {}
            self._add(stage, cost, lower, upper, rates=rates)
        first, everything = self.first, list(range(len(point)))
        switches = [self._switch() for _ in range(self._pick(0, 1, 2, 3))]
        complete = rng.random() < 0.75
        for columns in [first] * self._pick(0, 1, 2) + [everything] * self._pick(1, 2, 4):
            chosen = {j for j in columns if rng.random() < 0.5} | {columns[-1], columns[0]}
            terms = {j: self._pick(-3.0, -1.0, -1.0, 1.0, 1.0, 2.0) for j in sorted(chosen)}
            way = self._pick(1, 1, -1, -1, 0)
            side = sum(a * point[j] for j, a in terms.items()) + way * self._number(-1, 3)
            row = Row(terms, way, side)
            if way and switches and rng.random() < 0.6:
                row.switch = self._pick(*switches)
            if columns is everything:
                row.rates = {int(rng.integers(VALUES)): self._pick(-1.0, 0.5, 1.0)}
                for direction in ((-way,) if way else (1, -1)) * complete:
                    terms[self._add(2, 0.0, penalised=True)] = float(direction)
            self.rows.append(row)
        if rng.random() < 0.3:
            self.rows.append(Row({everything[-1]: 1.0}, 1, point[-1], {LIMIT: 1.0}))

    def _add_stand_ins(self):
        rng, size = self._rng, self._pick(*STAND_INS)
        self.scenarios[rng.random(len(self.scenarios)) < self._pick(0.1, 0.5, 0.9), LIMIT] = size
        for variable in self.variables:
            variable.stand_in = size if rng.random() < 0.5 else None
        some = [j for j, v in enumerate(self.variables) if not v.binary and rng.random() < 0.4]
        if some:
            self.rows.append(Row(dict.fromkeys(some, 1.0), 1, size))

    def _restate(self):
        """Choose units that spread the coefficients over as much as twelve powers of ten."""
        rng, most = self._rng, self._pick(2, 3, 6)

        def unit():
            return 10.0 ** rng.integers(-most, most + 1).item() if rng.random() < 0.5 else 1.0

        self.unit = unit()
        for variable in self.variables:
            variable.unit = 1.0 if variable.binary else unit()
        bounded = [j for j in self.first if self.variables[j].upper - self.variables[j].lower < 99]
        for row in self.rows:
            # A side of 1e20 is infinite as it is written, so such a row keeps its unit.
            row.unit = 1.0 if row.side >= STAND_INS[0] or LIMIT in row.rates else unit()
            if row.way and len(row.terms) > 2 and bounded and rng.random() < 0.2:
                row.speck = self._pick(*bounded)

    def program(self):
        model = pyo.ConcreteModel()
        used = sorted({k for part in (*self.rows, *self.variables) for k in part.rates})
        model.site = pyo.Block(used)
        for k in used:
            model.site[k].xi = pyo.Param(mutable=True, initialize=1.0, within=pyo.Reals)
        model.z = pyo.Var(range(len(self.variables)))
        for variable, z in zip(self.variables, model.z.values(), strict=True):
            z.domain = pyo.Binary if variable.binary else pyo.Reals
            far = variable.stand_in or math.inf
            z.setlb(variable.lower / variable.unit if variable.lower > -math.inf else -far)
            z.setub(variable.upper / variable.unit if variable.upper < math.inf else far)
        plain = [v.unit * z for v, z in zip(self.variables, model.z.values(), strict=True)]

        def random(base, rates):
            return base + sum(rate * model.site[k].xi for k, rate in rates.items())

        model.part = pyo.Block(range(len(self.rows)))
        for row, part in zip(self.rows, model.part.values(), strict=True):
            body = sum(a * plain[j] for j, a in row.terms.items())
            if row.speck is not None:
                body -= row.way * 1e-12 * (plain[row.speck] - self.variables[row.speck].lower)
            side = random(row.side, row.rates)
            if row.switch:
                j, lifting, big = row.switch
                side += row.way * big * (plain[j] if lifting else 1 - plain[j])
            body, side = row.unit * body, row.unit * side
            relation = {1: body <= side, -1: body >= side, 0: body == side}[row.way]
            part.row = pyo.Constraint(expr=relation)
        costs = [self.penalty if v.penalised else random(v.cost, v.rates) for v in self.variables]
        total = sum(cost * z for cost, z in zip(costs, plain, strict=True)) + self.constant
        sense = pyo.minimize if self.sign > 0 else pyo.maximize
        model.cost = pyo.Objective(expr=self.sign * self.unit * total, sense=sense)

        first_stage = [model.z[j] for j in self.first]
        target = [model.site[k].xi for k in used]
        if self.references:
            model.now, model.view = pyo.Block(), pyo.Block()
            model.now.chosen = pyo.Reference(first_stage)
            model.view.parts = pyo.Reference(model.part[:])
            model.view.deactivate()
            first_stage, target = [model.now], pyo.Reference(model.site[:].xi)
        program = pyscpb.TwoStageProgram.from_model(model, first_stage)
        program.random(target, pyscpb.Empirical(self.scenarios[:, used], self.weights))
        return program

    def decision(self, point):
        return {
            f"z[{j}]": v / self.variables[j].unit for j, v in zip(self.first, point, strict=True)
        }

    def plain_point(self, decision):
        return [decision[f"z[{j}]"] * self.variables[j].unit for j in self.first]

    def plain_cost(self, objective):
        """Return an objective of ours in the reference's units, without the constants."""
        times = 1 + (self.risk.weight if self.risk else 0)
        return self.sign * objective / self.unit - times * self.constant

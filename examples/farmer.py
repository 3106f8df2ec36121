"""Birge and Louveaux's farmer, with continuous yields and a certified gap."""

import pyomo.environ as pyo
from scipy.stats import uniform

import pyscpb

crops, planting = ["wheat", "corn", "beets"], {"wheat": 150, "corn": 230, "beets": 260}
feed, buying = {"wheat": 200, "corn": 240, "beets": 0}, {"wheat": 238, "corn": 210, "beets": 99}
selling, mean = {"wheat": 170, "corn": 150, "beets": 36}, {"wheat": 2.5, "corn": 3, "beets": 20}

m = pyo.ConcreteModel()
m.yields = pyo.Param(crops, mutable=True, initialize=mean)
m.acres = pyo.Var(crops, within=pyo.NonNegativeReals)
m.bought = pyo.Var(crops, within=pyo.NonNegativeReals)
m.sold = pyo.Var(crops, bounds=lambda _, c: (0, 6000 if c == "beets" else None))
m.dumped = pyo.Var(crops, within=pyo.NonNegativeReals)  # beets above the quota fetch $10 a ton
m.land = pyo.Constraint(expr=sum(m.acres[c] for c in crops) <= 500)
kept = {c: m.yields[c] * m.acres[c] + m.bought[c] - m.sold[c] - m.dumped[c] for c in crops}
m.fed = pyo.Constraint(crops, rule=lambda _, c: kept[c] >= feed[c])
sales = sum(selling[c] * m.sold[c] + 10 * m.dumped[c] - buying[c] * m.bought[c] for c in crops)
sown = sum(planting[c] * m.acres[c] for c in crops)
m.profit = pyo.Objective(expr=sales - sown, sense=pyo.maximize)

program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.acres])
program.random(m.yields, {c: uniform(0.8 * mean[c], 0.4 * mean[c]) for c in crops})
result = program.solve()
print(result)

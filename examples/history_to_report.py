"""From a CSV file of past sales to a risk-averse plan, its profit on new days, and a report."""

from pathlib import Path

import pyomo.environ as pyo

import pyscpb

# The model: a bakery bakes before it knows the day's demand.
COST, PRICE = {"bread": 1.1, "rolls": 0.2, "cake": 6}, {"bread": 3.5, "rolls": 0.6, "cake": 14}
OVEN_MINUTES = {"bread": 1.5, "rolls": 0.25, "cake": 5}
GOODS = list(COST)
m = pyo.ConcreteModel()
m.demand = pyo.Param(GOODS, mutable=True, initialize=0)
m.baked = pyo.Var(GOODS, within=pyo.NonNegativeIntegers)
m.sold = pyo.Var(GOODS, bounds=lambda m, g: (0, m.demand[g]))
m.oven = pyo.Constraint(expr=sum(OVEN_MINUTES[g] * m.baked[g] for g in GOODS) <= 480)
m.on_shelf = pyo.Constraint(GOODS, rule=lambda m, g: m.sold[g] <= m.baked[g])
profit = sum(PRICE[g] * m.sold[g] - COST[g] * m.baked[g] for g in GOODS)
m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

# The plan. Each row of the file is a scenario, and its columns are matched to GOODS by name.
program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.baked])
program.random(m.demand, pyscpb.Empirical(Path(__file__).with_name("synthetic_sales.csv")))
result = program.solve(risk=pyscpb.CVaR(level=0.8, weight=0.5))
result.save("plan.html")
print(result)  # first on new data, then on the file's own 40 days

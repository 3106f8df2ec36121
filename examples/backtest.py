"""From sales in long form to a plan, a backtest on held-out weeks, a what-if and a report."""

from pathlib import Path

import pandas as pd
import pyomo.environ as pyo

import pyscpb

# The model: a dairy fills its shops' coolers for a week, before it knows what will sell.
COST, PRICE = {"milk": 0.6, "yoghurt": 0.9}, {"milk": 1.2, "yoghurt": 2.4}
m = pyo.ConcreteModel()
m.goods, m.shops = pyo.Set(initialize=list(COST)), pyo.Set(initialize=["harbour", "hill", "mall"])
m.demand = pyo.Param(m.goods, m.shops, mutable=True, initialize=0)
m.sent = pyo.Var(m.goods, m.shops, within=pyo.NonNegativeReals, doc="Litres sent")
m.sold = pyo.Var(m.goods, m.shops, bounds=lambda m, g, s: (0, m.demand[g, s]))
m.in_stock = pyo.Constraint(m.goods, m.shops, rule=lambda m, g, s: m.sold[g, s] <= m.sent[g, s])
m.cooler = pyo.Constraint(m.shops, rule=lambda m, s: sum(m.sent[:, s]) <= 700, doc="Cooler space")
m.revenue = pyo.Expression(expr=sum(PRICE[g] * m.sold[g, s] for g, s in m.sold), doc="Sales")
m.purchases = pyo.Expression(expr=sum(COST[g] * m.sent[g, s] for g, s in m.sent), doc="Goods")
m.fill_rate = pyo.Expression(expr=sum(m.sold.values()) / sum(m.demand.values()), doc="Fill rate")
m.profit = pyo.Objective(expr=m.revenue - m.purchases, sense=pyo.maximize)

# The questions. The file has a row for each week, good and shop.
sales = pd.read_csv(Path(__file__).with_name("synthetic_weeks.csv"), comment="#")
past, held_out = sales[sales.week < "2025-01"], sales[sales.week >= "2025-01"]
LONG: dict = {"scenario": "week", "value": "litres"}

program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.sent])
program.random(m.demand, pyscpb.Empirical(past, **LONG))
result = program.solve(indicators=[m.fill_rate])
result.save("plan.html")
print(result[m.sent].unstack(), result.duals, sep="\n")
print("Profit to expect in new weeks:", result.out_of_sample)

backtest = program.evaluate(result, scenarios=pyscpb.Empirical(held_out, **LONG))
print("Profit in the held-out weeks:", backtest)

busier = past.assign(litres=1.1 * past.litres)
program.random(m.demand, pyscpb.Empirical(busier, **LONG), replace=True)
what_if = program.evaluate(result, of=m.fill_rate)
print("Fill rate if demand is 10% higher:", what_if)

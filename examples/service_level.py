"""The least stock that fills 98% of demand, and has no shortage at all in 9 weeks of 10."""

import pyomo.environ as pyo
import scipy.stats

import pyscpb

USUAL = {"flour": 400, "sugar": 150, "yeast": 30}
m = pyo.ConcreteModel()
m.goods = pyo.Set(initialize=list(USUAL))
m.demand = pyo.Param(m.goods, mutable=True, initialize=USUAL)
m.stock = pyo.Var(m.goods, within=pyo.NonNegativeReals)
m.short = pyo.Var(m.goods, within=pyo.NonNegativeReals)
m.served = pyo.Constraint(m.goods, rule=lambda m, g: m.stock[g] + m.short[g] >= m.demand[g])
m.fill_rate = pyo.Constraint(m.goods, rule=lambda m, g: m.short[g] <= 0.02 * m.demand[g])
m.none_short = pyo.Constraint(m.goods, rule=lambda m, g: m.short[g] == 0)
m.total = pyo.Objective(expr=sum(m.stock.values()))

program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.stock])
program.random(m.demand, {g: scipy.stats.gamma(9, scale=mean / 9) for g, mean in USUAL.items()})
program.expectation_constraint(m.fill_rate)  # on average, for each good
program.chance_constraint(m.none_short, probability=0.9)  # for all goods together
result = program.solve(gap=0.01)
print(result)

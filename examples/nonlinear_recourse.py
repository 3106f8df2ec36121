"""A second stage with a logarithm, which goes to Ipopt. See environment.yml for installing it.

Water is stored before its worth to the crop is known. All of it is used, so the best store is
where the mean worth / (1 + stored) equals the cost of 2: at 4.
"""

import pyomo.environ as pyo
from scipy import stats

import pyscpb

m = pyo.ConcreteModel()
m.worth = pyo.Param(mutable=True, initialize=10)
m.stored = pyo.Var(bounds=(0, 20))
m.used = pyo.Var(within=pyo.NonNegativeReals)  # this bound keeps the logarithm defined
m.available = pyo.Constraint(expr=m.used <= m.stored)
m.profit = pyo.Objective(expr=m.worth * pyo.log(1 + m.used) - 2 * m.stored, sense=pyo.maximize)

program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.stored])
program.random(m.worth, stats.randint(8, 13))  # 8 to 12: few enough to solve exactly
print(program.describe())
result = program.solve()
print(result)

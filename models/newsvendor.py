"""Order stock before the demand is known.

The best order is the (price − cost) / price quantile of demand: 107.897 with the defaults.
"""

from __future__ import annotations

import pyomo.environ as pyo
import scipy.stats

import pyscpb


def build(cost: float = 10, price: float = 25) -> pyscpb.TwoStageProgram:
    first = pyo.ConcreteModel()
    first.order = pyo.Var(bounds=(0, 500))
    first.profit = pyo.Objective(expr=-cost * first.order, sense=pyo.maximize)

    second = pyo.ConcreteModel()
    second.demand = pyo.Param(mutable=True, initialize=100)
    second.sold = pyo.Var(within=pyo.NonNegativeReals)
    second.in_stock = pyo.Constraint(expr=second.sold <= first.order)
    second.wanted = pyo.Constraint(expr=second.sold <= second.demand)
    second.profit = pyo.Objective(expr=price * second.sold, sense=pyo.maximize)

    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.demand, scipy.stats.lognorm(s=0.3, scale=100))
    return program

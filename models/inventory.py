"""Order in each period before its demand is seen. Stock that is owed costs more than stock left.

It is optimal to order up to the owed / (owed + held) quantile of demand: 167.0 with the defaults.
"""

import pyomo.environ as pyo
import scipy.stats

import pyscpb


def build(
    periods: int = 12, price: float = 2, held: float = 1, owed: float = 9
) -> pyscpb.MultistageProgram:
    m = pyo.ConcreteModel()
    m.months = pyo.RangeSet(periods)
    m.demand = pyo.Param(m.months, mutable=True, initialize=100)
    m.order = pyo.Var(m.months, within=pyo.NonNegativeReals, doc="Order")
    m.stock = pyo.Var(m.months, doc="Stock, less what is owed")
    m.charge = pyo.Var(m.months)
    m.rows = pyo.ConstraintList()
    for t in m.months:
        m.rows.add(m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.order[t] - m.demand[t])
        m.rows.add(m.charge[t] >= held * m.stock[t])
        m.rows.add(m.charge[t] >= -owed * m.stock[t])
    bought = sum(m.order.values()) - m.stock[periods]  # what is left keeps its price
    m.cost = pyo.Objective(expr=price * bought + sum(m.charge.values()))

    program = pyscpb.MultistageProgram.from_model(m, time=m.months, before=[m.order])
    program.random(m.demand, scipy.stats.gamma(4, scale=25))
    return program

"""Models that repeat for ever, with the values of SDDP.jl's reservoir and of a formula."""

import pyomo.environ as pyo
from scipy import stats

import pyscpb

RESERVOIR_OPTIMUM = 119.166667
PRICE, HELD, OWED, DISCOUNT, MOST = 35, 1, 15, 0.95, 800
INVENTORY_LEVEL, INVENTORY_OPTIMUM = 662.5, 298_218.75


def reservoir(periods=1):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.start = pyo.Param(mutable=True, initialize=10)
    m.inflow, m.demand = (pyo.Param(m.T, mutable=True, initialize=5) for _ in range(2))
    m.volume = pyo.Var(m.T, bounds=(5, 15))
    m.hydro, m.spill, m.thermal = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(3))

    @m.Constraint(m.T)
    def water(m, t):
        before = m.volume[t - 1] if t > 1 else m.start
        return m.volume[t] == before + m.inflow[t] - m.hydro[t] - m.spill[t]

    m.power = pyo.Constraint(m.T, rule=lambda m, t: m.hydro[t] + m.thermal[t] == m.demand[t])
    m.cost = pyo.Objective(expr=sum(0.9 ** (t - 1) * (m.thermal[t] + 10 * m.spill[t]) for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random([m.inflow, m.demand], pyscpb.Empirical([[0, 7.5], [5, 5], [10, 2.5]]))
    program.initial_state(m.start, m.volume)
    program.repeat(0.9**periods)
    return m, program


def inventory(demand=None):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(1)
    m.start = pyo.Param(mutable=True, initialize=0)
    m.demand = pyo.Param(m.T, mutable=True, initialize=400)
    m.order, m.left, m.owed = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(3))
    m.stock = pyo.Var(m.T)
    m.flow = pyo.Constraint(expr=m.stock[1] == m.start + m.order[1] - m.demand[1])
    m.sides = pyo.Constraint(expr=m.stock[1] == m.left[1] - m.owed[1])
    m.cost = pyo.Objective(expr=PRICE * m.order[1] + HELD * m.left[1] + OWED * m.owed[1])
    program = pyscpb.MultistageProgram.from_model(m, time=m.T, before=[m.order])
    program.random(m.demand, demand or stats.uniform(0, MOST))
    program.initial_state(m.start, m.stock)
    program.repeat(DISCOUNT)
    return m, program


def inventory_cost(level):
    """Return the cost from no stock of always ordering up to this level."""
    period = (HELD * level**2 + OWED * (MOST - level) ** 2) / (2 * MOST)
    return PRICE * level + (period + DISCOUNT * PRICE * MOST / 2) / (1 - DISCOUNT)

"""The programs whose policies are stored in policies/, in each format version."""

import pyomo.environ as pyo
from scipy import stats

import pyscpb


def store(periods, price, demand):
    """A store with a fixed opening stock buys at a random price, to serve a random demand."""
    m = pyo.ConcreteModel()
    m.S = pyo.Set(initialize=["init", *periods])
    m.T = pyo.Set(initialize=periods, within=m.S)
    m.price, m.demand = (pyo.Param(m.T, mutable=True, initialize=1) for _ in range(2))
    m.stock, m.buy = pyo.Var(m.S, bounds=(0, 30)), pyo.Var(m.T, bounds=(0, None))
    m.stock["init"].fix(4)
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == m.stock[m.S.prev(t)] + m.buy[t] - m.demand[t]
    )
    m.cost = pyo.Objective(expr=sum(m.price[t] * m.buy[t] + 0.3 * m.stock[t] for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.price, price)
    program.random(m.demand, demand)
    return program


def market():
    return pyscpb.MarkovChain([9, 4], [[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5])


PROGRAMS = {
    "chain": lambda: store(["Jan", "Feb", "Mar"], market(), stats.uniform(5, 10)),
    "tree": lambda: store(["Jan", "Feb", "Mar"], market(), pyscpb.Empirical([6, 13])),
}
# On the tree, and off it.
PATHS = [
    {"price": [4, 9, 4], "demand": [6, 13, 13]},
    {"price": [9, 4, 9], "demand": [13, 6, 6]},
    {"price": [4, 4, 9], "demand": [7.5, 11, 9]},
]

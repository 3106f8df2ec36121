"""Small multistage models with big-Ms, whose optima are known by hand."""

import pyomo.environ as pyo

import pyscpb


def lot_sizing(big_m, demand, storage=None):
    """A setup costs 20, and a unit 1 to make and 1 to hold."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.demand = pyo.Param(m.T, mutable=True, initialize=5)
    m.setup = pyo.Var(m.T, within=pyo.Binary)
    m.made = pyo.Var(m.T, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.T, bounds=(0, storage))
    m.balance = pyo.Constraint(
        m.T,
        rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.made[t] - m.demand[t],
    )
    m.switch = pyo.Constraint(m.T, rule=lambda m, t: m.made[t] <= big_m * m.setup[t])
    m.cost = pyo.Objective(expr=sum(20 * m.setup[t] + m.made[t] + m.stock[t] for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, demand)
    return program


def duty():
    """A need of 2 or 6 is covered ahead at 1 or late at 5, unless one leaves the scheme for 50.

    The optimum stays in, and covers 6 ahead of the second period.
    """
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(2)
    m.need = pyo.Param(m.T, mutable=True, initialize=2)
    m.stays = pyo.Var(m.T, within=pyo.Binary)
    m.ahead, m.late = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.cover = pyo.Constraint(expr=m.ahead[1] + m.late[2] >= m.need[2] - 1e9 * (1 - m.stays[1]))
    m.first = pyo.Constraint(expr=m.late[1] >= m.need[1] - 6)
    m.cost = pyo.Objective(
        expr=sum(50 * (1 - m.stays[t]) + m.ahead[t] + 5 * m.late[t] for t in m.T)
    )
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.need, pyscpb.Empirical([2, 6]))
    return program

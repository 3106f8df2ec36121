"""Stock against random demands, under each kind of limit."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import scipy.optimize
import scipy.stats

import pyscpb

NORMAL = scipy.stats.norm(100, 20)


def shop(products=1, demand=NORMAL, emergency=None, most=None, domain=pyo.Reals, limit=2.0):
    """Stock costs 1.

    Its rows `mean`, `covered` and `none_short` are off until a test asks for one.
    """
    m = pyo.ConcreteModel()
    m.products = pyo.RangeSet(products)
    m.demand = pyo.Param(m.products, mutable=True, initialize=100)
    m.limit = pyo.Param(mutable=True, initialize=limit)
    m.stock = pyo.Var(m.products, bounds=(0, most), within=domain)
    m.short = pyo.Var(m.products, bounds=(0, None))
    m.bought = pyo.Var(m.products, bounds=(0, None if emergency else 0))
    m.served = pyo.Constraint(
        m.products, rule=lambda m, p: m.stock[p] + m.bought[p] + m.short[p] >= m.demand[p]
    )
    m.mean = pyo.Constraint(m.products, rule=lambda m, p: m.short[p] <= m.limit)
    m.covered = pyo.Constraint(m.products, rule=lambda m, p: m.demand[p] - m.stock[p] <= 0)
    m.none_short = pyo.Constraint(m.products, rule=lambda m, p: m.short[p] == 0)
    m.cost = pyo.Objective(expr=sum(m.stock.values()) + (emergency or 0) * sum(m.bought.values()))
    for rows in (m.mean, m.covered, m.none_short):
        rows.deactivate()
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, demand)

    def asking(call, name, **keywords):
        m.component(name).activate()
        getattr(program, f"{call}_constraint")(m.component(name), **keywords)
        return program

    return SimpleNamespace(model=m, program=program, asking=asking)


def shortage(stock):
    z = (np.asarray(stock) - 100) / 20
    return 20 * (scipy.stats.norm.pdf(z) - z * scipy.stats.norm.sf(z))


def stock_for(mean_shortage):
    return scipy.optimize.brentq(lambda stock: shortage(stock) - mean_shortage, 0, 300)


def stocks(result):
    return np.array(list(result.decision.values()))

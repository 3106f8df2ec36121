"""Problems with closed forms, one for each route that planning models take."""

import itertools

import numpy as np
import pyomo.environ as pyo
import scipy.optimize
import scipy.stats

import pyscpb
from models import portfolio
from tests.programs import tuned
from tests.statistics.known import Known, lognormal_excess, normal_excess, stocking

SIZES, RENTS = np.array([70.0, 45.0, 30.0, 12.0]), np.array([300.0, 230.0, 170.0, 90.0])
FUEL, SHED = 10.0, 400.0


def commitment_model(hours):
    """Each hour has its own choice of four units. All burn the same fuel."""
    m = pyo.ConcreteModel()
    m.hours, m.units = pyo.RangeSet(0, hours - 1), pyo.RangeSet(0, 3)
    m.demand = pyo.Param(m.hours, mutable=True, initialize=80)
    m.fuel = pyo.Param(mutable=True, initialize=FUEL)
    m.on = pyo.Var(m.hours, m.units, within=pyo.Binary)
    m.output = pyo.Var(m.hours, m.units, within=pyo.NonNegativeReals)
    m.shed = pyo.Var(m.hours, within=pyo.NonNegativeReals)
    m.limit = pyo.Constraint(
        m.hours, m.units, rule=lambda m, t, u: m.output[t, u] <= SIZES[u] * m.on[t, u]
    )
    m.met = pyo.Constraint(
        m.hours, rule=lambda m, t: sum(m.output[t, :]) + m.shed[t] >= m.demand[t]
    )
    rent = sum(RENTS[u] * m.on[t, u] for t, u in m.on)
    m.cost = pyo.Objective(
        expr=rent + m.fuel * sum(m.output.values()) + SHED * sum(m.shed.values())
    )
    return m, tuned(pyscpb.TwoStageProgram.from_model(m, [m.on]), many_integers=0)


def commitment(hours=6):
    """It is solved by partitions with penalty cuts."""
    m, program = commitment_model(hours)
    means = np.linspace(50, 110, hours)
    program.random(m.demand, scipy.stats.norm(means, 8))

    def hourly(on):
        shed = normal_excess(on @ SIZES, means, 8)
        return on @ RENTS + FUEL * (normal_excess(0, means, 8) - shed) + SHED * shed

    choices = np.array(list(itertools.product([0, 1], repeat=4)))
    optimum = np.min([hourly(choice) for choice in choices], axis=0).sum()
    return Known(program, lambda on: hourly(on.reshape(hours, 4)).sum(), optimum)


def cvar_by_block(count=32):
    """One shock moves all demands, so each product's cost has its tail in the same scenarios."""
    price, risk = np.linspace(1, 3, count), pyscpb.CVaR(0.9, 0.5)
    penalty = price * np.geomspace(1.5, 20, count)
    m, program = stocking(price, penalty)
    program.random(m.shock, scipy.stats.norm(0, 15))
    edge = scipy.stats.norm(100, 15).ppf(risk.level)

    def cost(stock):
        tail = normal_excess(np.maximum(stock, edge), 100, 15) / (1 - risk.level)
        shortage = normal_excess(stock, 100, 15) + risk.weight * (tail + (edge - stock).clip(min=0))
        return (1 + risk.weight) * price @ stock + penalty @ shortage

    # The chance of a shortage at which one more unit saves its price, outside the tail or in it.
    ratio = (1 + risk.weight) * price / penalty
    chance = np.maximum(ratio - risk.weight, ratio / (1 + risk.weight / (1 - risk.level)))
    return Known(program, cost, cost(scipy.stats.norm(100, 15).isf(chance)), risk)


def exact_price():
    """The price of the stock is random too, and is put at its mean."""
    m, program = stocking([1], [5])
    m.price = pyo.Param(mutable=True, initialize=1)
    m.cost.expr += m.price * m.stock[0]
    program.random(m.price, scipy.stats.expon())
    program.random(m.demand, distribution := scipy.stats.lognorm(s=0.3, scale=100))

    def cost(stock):
        return 2 * stock[0] + 5 * lognormal_excess(stock[0], 100, 0.3)

    return Known(program, cost, cost([distribution.ppf(0.6)]))


def student_portfolio(assets=8):
    """The return of any portfolio is a Student's t, whose tail has a known mean."""
    distribution, risk = portfolio.returns(assets), pyscpb.CVaR(0.95, 1)
    edge = scipy.stats.t.ppf(risk.level, distribution.df)
    tail = (
        (distribution.df + edge**2)
        / (distribution.df - 1)
        * scipy.stats.t.pdf(edge, distribution.df)
        / (1 - risk.level)
    )

    def gain(stake):
        return 2 * distribution.loc @ stake - tail * np.sqrt(stake @ distribution.shape @ stake)

    best = scipy.optimize.minimize(
        lambda stake: -gain(stake),
        np.full(assets, 1 / assets),
        bounds=[(0, portfolio.LARGEST_STAKE / assets)] * assets,
        constraints={"type": "eq", "fun": lambda stake: stake.sum() - 1},
        tol=1e-13,
    )
    return Known(portfolio.build(assets), gain, -best.fun, risk)


PROBLEMS = {f.__name__: f for f in (commitment, cvar_by_block, exact_price, student_portfolio)}

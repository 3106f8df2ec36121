"""Problems whose true cost, for any decision, and whose optimum have closed forms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import scipy.optimize
import scipy.stats
from scipy.special import ndtr

import pyscpb
from models import newsvendor as newsvendor_model


@dataclass(frozen=True)
class Known:
    program: pyscpb.TwoStageProgram
    objective: Callable  # of the decision's values, in the program's own sense
    optimum: float
    risk: pyscpb.CVaR | None = None

    def of(self, result):
        return self.objective(np.array(list(result.decision.values())))


def lognormal_excess(stock, median, s):
    """E[(D − stock)⁺]."""
    z = np.log(median / np.maximum(stock, 1e-300)) / s
    return median * np.exp(s**2 / 2) * ndtr(z + s) - stock * ndtr(z)


def normal_excess(stock, mean, deviation):
    z = (mean - stock) / deviation
    return deviation * (z * ndtr(z) + scipy.stats.norm.pdf(z))


def stocking(price, penalty, budget=None):
    """Stock each product at its price, and pay the penalty for demand plus shock beyond that."""
    products = range(len(price))
    model = pyo.ConcreteModel()
    model.stock = pyo.Var(products, within=pyo.NonNegativeReals)
    model.short = pyo.Var(products, within=pyo.NonNegativeReals)
    model.demand = pyo.Param(products, mutable=True, initialize=100)
    model.shock = pyo.Param(mutable=True, initialize=0)
    model.met = pyo.Constraint(
        products, rule=lambda m, i: m.stock[i] + m.short[i] >= m.demand[i] + m.shock
    )
    spent = sum(price[i] * model.stock[i] for i in products)
    if budget is not None:
        model.budget = pyo.Constraint(expr=spent <= budget)
    model.cost = pyo.Objective(expr=spent + sum(penalty[i] * model.short[i] for i in products))
    return model, pyscpb.TwoStageProgram.from_model(model, first_stage=[model.stock])


def newsvendor():
    def profit(order):
        sold = 100 * np.exp(0.3**2 / 2) - lognormal_excess(order[0], 100, 0.3)
        return 25 * sold - 10 * order[0]

    best = scipy.stats.lognorm(s=0.3, scale=100).ppf(0.6)
    return Known(newsvendor_model.build(), profit, profit([best]))


def long_tail():
    model, program = stocking([1], [50])
    distribution = scipy.stats.lognorm(s=1.2, scale=100)
    program.random(model.demand, distribution)

    def cost(stock):
        return stock[0] + 50 * lognormal_excess(stock[0], 100, 1.2)

    return Known(program, cost, cost([distribution.ppf(1 - 1 / 50)]))


def shock(hidden=False):
    """The shock is just costly enough to stock for. If `hidden`, a callable draws it."""
    chance, size, penalty = 1 / 200, 150, 220
    model, program = stocking([1], [penalty])
    program.random(model.demand, scipy.stats.norm(100, 10))
    distribution = scipy.stats.rv_discrete(values=([0, size], [1 - chance, chance]))
    program.random(
        model.shock, (lambda rng, n: size * (rng.random(n) < chance)) if hidden else distribution
    )

    def cost(stock):
        calm, struck = (normal_excess(stock[0], mean, 10) for mean in (100, 100 + size))
        return stock[0] + penalty * ((1 - chance) * calm + chance * struck)

    best = scipy.optimize.minimize_scalar(lambda x: cost([x]), bounds=(100, 300))
    return Known(program, cost, best.fun)


def hidden_shock():
    return shock(hidden=True)


def many_products(count=20):
    """A budget binds, so each stock is a quantile at the budget's shadow price."""
    price, median = np.linspace(1, 3, count), np.linspace(150, 50, count)
    penalty, budget = price * np.linspace(6, 2.5, count), float(price @ median)
    model, program = stocking(price, penalty, budget)
    program.random(model.demand, scipy.stats.lognorm(s=0.3, scale=median))

    def cost(stock):
        return price @ stock + penalty @ lognormal_excess(stock, median, 0.3)

    def stock_at(shadow):
        return scipy.stats.lognorm.isf((1 + shadow) * price / penalty, s=0.3, scale=median)

    shadow = scipy.optimize.brentq(lambda shadow: price @ stock_at(shadow) - budget, 0, 1.49)
    return Known(program, cost, cost(stock_at(shadow)))


def products_by_block():
    """So many products get cuts by block."""
    return many_products(40)


PROBLEMS = {
    f.__name__: f
    for f in (newsvendor, long_tail, shock, hidden_shock, many_products, products_by_block)
}

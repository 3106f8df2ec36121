"""Problems in which a rare event decides the optimum, with closed forms for their true costs."""

import numpy as np
import pyomo.environ as pyo
import scipy.optimize
import scipy.stats

import pyscpb
from tests.statistics.known import Known, lognormal_excess, normal_excess, stocking

QUARTILE = scipy.stats.norm(100, 20).ppf(0.75)  # the best stock at a penalty of 4


def least(cost, low, high):
    return scipy.optimize.minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-9}).fun


def standby(units, failures, chance, products=1, customers=1):
    """Ordinary stocks, and a reserve against a loss that comes when enough units fail together.

    Each product's demand is N(100, 20), as the sum of its customers' orders. The loss is uniform
    between 50 and 150, and each unit of it costs 5 in expectation.
    """
    model, _ = stocking([1] * products, [4] * products)
    model.order = pyo.Param(range(products), range(customers), mutable=True, initialize=0)
    for i in range(products):
        model.met[i] = model.stock[i] + model.short[i] >= sum(model.order[i, :])
    model.failed = pyo.Param(range(units), mutable=True, initialize=0)
    model.loss = pyo.Param(mutable=True, initialize=100)
    model.reserve = pyo.Var(within=pyo.NonNegativeReals)
    model.lost = pyo.Var(within=pyo.NonNegativeReals)
    working = failures - sum(model.failed.values())
    model.held = pyo.Constraint(expr=model.reserve + model.lost >= model.loss - 150 * working)
    together = scipy.stats.binom(units, chance).sf(failures - 1)
    model.cost.expr += model.reserve + 5 / together * model.lost
    program = pyscpb.TwoStageProgram.from_model(model, [model.stock, model.reserve])
    program.random(model.order, scipy.stats.norm(100 / customers, 20 / np.sqrt(customers)))
    program.random(model.failed, scipy.stats.bernoulli(chance))
    program.random(model.loss, scipy.stats.uniform(50, 100))
    counts = np.arange(failures, units + 1)
    shares = scipy.stats.binom(units, chance).pmf(counts) / together

    def reserve_cost(reserve):
        room = 150 * (counts - failures + 1) - reserve
        return reserve + 5 * shares @ np.where(room > 100, room - 50, room.clip(min=0) ** 2 / 200)

    def stock_cost(stock):
        return (stock + 4 * normal_excess(stock, 100, 20)).sum()

    optimum = stock_cost(np.full(products, QUARTILE)) + least(reserve_cost, 0, 1000)
    return Known(program, lambda x: stock_cost(x[:-1]) + reserve_cost(x[-1]), optimum)


def outage():
    return standby(units=1, failures=1, chance=1e-5)


def two_failures():
    """Both units fail with a probability of 1e-4, beside 200 orders."""
    return standby(units=2, failures=2, chance=0.01, products=10, customers=20)


def poisson_count():
    """Spares against a count of mean 0.5. The optimum covers all but 1 scenario in 70,000."""
    model, program = stocking([1], [50_000])
    distribution, counts = scipy.stats.poisson(0.5), np.arange(40)
    program.random(model.demand, distribution)

    def cost(stock):
        return stock[0] + 50_000 * distribution.pmf(counts) @ (counts - stock[0]).clip(min=0)

    return Known(program, cost, min(cost([count]) for count in counts))


def mixture():
    """One day in 10,000 has four times the usual demand."""
    model, program = stocking([1], [30_000])
    usual, surge = scipy.stats.Normal(mu=100, sigma=10), scipy.stats.Normal(mu=400, sigma=30)
    program.random(model.demand, scipy.stats.Mixture([usual, surge], weights=[0.9999, 0.0001]))

    def cost(stock):
        calm, struck = normal_excess(stock[0], 100, 10), normal_excess(stock[0], 400, 30)
        return stock[0] + 30_000 * (0.9999 * calm + 0.0001 * struck)

    return Known(program, cost, least(lambda stock: cost([stock]), 100, 600))


def far_cvar(level=0.999):
    model, program = stocking([1], [4])
    distribution = scipy.stats.norm(100, 20)
    program.random(model.demand, distribution)

    def cost(stock):
        start = max(stock[0], distribution.ppf(level))  # of the shortages in the tail
        tail = start - stock[0] + normal_excess(start, 100, 20) / (1 - level)
        return 2 * stock[0] + 4 * (normal_excess(stock[0], 100, 20) + tail)

    return Known(program, cost, least(lambda stock: cost([stock]), 0, 300), pyscpb.CVaR(level, 1))


def modules():
    """Three sites buy capacity in modules of 40, against shortages that are rare and dear."""
    sites, median = range(3), np.array([60.0, 100.0, 150.0])
    model = pyo.ConcreteModel()
    model.bought = pyo.Var(sites, within=pyo.NonNegativeIntegers)
    model.demand = pyo.Param(sites, mutable=True, initialize=100)
    model.short = pyo.Var(sites, within=pyo.NonNegativeReals)
    model.met = pyo.Constraint(
        sites, rule=lambda m, i: 40 * m.bought[i] + m.short[i] >= m.demand[i]
    )
    model.cost = pyo.Objective(
        expr=sum(40 * model.bought[i] + 2000 * model.short[i] for i in sites)
    )
    program = pyscpb.TwoStageProgram.from_model(model, [model.bought])
    program.random(model.demand, scipy.stats.lognorm(s=0.3, scale=median))

    def each(bought):
        return 40 * bought + 2000 * lognormal_excess(40 * bought, median, 0.3)

    return Known(
        program, lambda x: each(x).sum(), each(np.arange(1, 40)[:, None]).min(axis=0).sum()
    )


def sampled_shock(chance=1e-5):
    """A function draws the demand, with a shock that costs 1,000 and is not worth stocking for."""
    model, program = stocking([1], [1000])
    size = 1 / chance

    def demand(rng, n):
        draws = rng.uniform(90, 110, n)
        draws[rng.choice(n, rng.binomial(n, chance), replace=False)] += size
        return draws

    program.random(model.demand, demand)

    def cost(stock):
        calm = max(110 - stock[0], 0) ** 2 / 40 if stock[0] > 90 else 100 - stock[0]
        return stock[0] + 1000 * ((1 - chance) * calm + chance * (100 + size - stock[0]))

    return Known(program, cost, least(lambda stock: cost([stock]), 90, 120))


def sampled_outage():
    """A function draws a loss of 100 to 200 once in 100,000. The best stock covers most of it."""
    model, program = stocking([1], [5e5])

    def demand(rng, n):
        draws = rng.random(n)
        return np.where(draws < 1e-5, 100 + 1e7 * draws, 50 * draws)

    program.random(model.demand, demand)

    def cost(stock):
        calm = max(50 - stock[0], 0) ** 2 / 100
        struck = max(200 - stock[0], 0) ** 2 / 200 if stock[0] > 100 else 150 - stock[0]
        return stock[0] + 5e5 * (calm + 1e-5 * struck)

    return Known(program, cost, cost([180]))


PROBLEMS = {
    f.__name__: f for f in (outage, two_failures, poisson_count, mixture, far_cvar, modules)
}

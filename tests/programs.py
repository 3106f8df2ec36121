"""Small programs with known answers, for tests of the public interface."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import scipy.stats
from scipy.integrate import quad

import pyscpb

DEMAND = scipy.stats.lognorm(s=0.3, scale=100)
UNIFORM = scipy.stats.uniform(50, 100)
PAPER_METHODS = ["scpb1", "scpb2", "rsa", "sda"]
METHODS = ["auto", "saa", *PAPER_METHODS]


def newsvendor(demand=UNIFORM, sign=1, cost=10, price=25):
    """Maximises profit; with `sign=-1` it minimises the loss. `demand=None` declares nothing."""
    sense = pyo.maximize if sign > 0 else pyo.minimize
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.order = pyo.Var(bounds=(0, 500))
    first.profit = pyo.Objective(expr=-sign * cost * first.order, sense=sense)
    second.demand = pyo.Param(mutable=True, initialize=100)
    second.sold = pyo.Var(within=pyo.NonNegativeReals)
    second.in_stock = pyo.Constraint(expr=second.sold <= first.order)
    second.wanted = pyo.Constraint(expr=second.sold <= second.demand)
    second.profit = pyo.Objective(expr=sign * price * second.sold, sense=sense)
    program = pyscpb.TwoStageProgram(first, second)
    if demand is not None:
        program.random(second.demand, demand)
    return SimpleNamespace(first=first, second=second, program=program)


def profit(order, demand=UNIFORM, share=1.0):
    """The newsvendor's mean profit over the lowest `share` of demands, by quadrature."""
    kink = min(float(demand.cdf(order)), share)
    sold = quad(demand.ppf, 0, kink)[0] + order * (share - kink)
    return 25 * sold / share - 10 * order


def must_serve(demand, most=500):
    """A newsvendor who may not fall short, so some orders are infeasible."""
    shop = newsvendor(demand, price=1)
    shop.first.order.setub(most)
    shop.second.served = pyo.Constraint(expr=shop.second.sold >= shop.second.demand)
    return shop


def depots(count=40, sampler=None):
    """Stock on a ring, where neighbours help out. Its work is cut into several tasks."""
    ring, model = range(count), pyo.ConcreteModel()
    routes = [(i, (i + step) % count) for i in ring for step in (-1, 0, 1, 2)]
    model.stock = pyo.Var(ring, bounds=(0, 30))
    model.demand = pyo.Param(ring, mutable=True, initialize=10)
    model.sent = pyo.Var(routes, within=pyo.NonNegativeReals)
    model.short = pyo.Var(ring, within=pyo.NonNegativeReals)
    model.supply = pyo.Constraint(
        ring, rule=lambda m, i: sum(m.sent[r] for r in routes if r[0] == i) <= m.stock[i]
    )
    model.need = pyo.Constraint(
        ring,
        rule=lambda m, j: sum(m.sent[r] for r in routes if r[1] == j) + m.short[j] >= m.demand[j],
    )
    model.cost = pyo.Objective(
        expr=sum((2 + i / count) * model.stock[i] + 9 * model.short[i] for i in ring)
        + sum(model.sent[i, j] for i, j in routes if i != j)
    )
    program = pyscpb.TwoStageProgram.from_model(model, [model.stock])
    scales = np.linspace(2, 3, count)
    program.random(model.demand, sampler or (lambda rng, n: rng.gamma(4, scales, (n, count))))
    return program


def tuned(subject, **thresholds):
    """The program or the compiled problem, with other thresholds for its routes."""
    if isinstance(subject, pyscpb.TwoStageProgram | pyscpb.MultistageProgram):
        subject._tuning = replace(subject._tuning, **thresholds)
        return subject
    return replace(subject, tuning=replace(subject.tuning, **thresholds))


def numbers(result):
    """All of a result that must repeat."""
    history = [(p.samples, p.phase, p.estimate, p.bound) for p in result.history]
    figures = result.objective, result.gap, result.absolute_gap, result.percentiles
    return result.decision, figures, result.status, result.samples, history, result.details

"""Choose which warehouses to open before the customers' demands are known.

Sites and customers lie at random in a square of 100 km. A customer can be served from its few
nearest sites, and demand that is not met is penalised. Quantities are in pallets a week, and costs
in dollars a week.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

FREIGHT = 0.5  # a pallet and km
SHORTAGE_PENALTY = 40  # a pallet


def build(
    sites: int = 50, customers: int = 40, nearest: int = 5, seed: int = 0
) -> pyscpb.TwoStageProgram:
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(0, 100, (sites, 1, 2)) - rng.uniform(0, 100, (customers, 2))
    distance = np.linalg.norm(offsets, axis=2)
    capacity = rng.uniform(200, 400, sites).round()
    rent = (400 + 2 * capacity * rng.uniform(0.8, 1.2, sites)).round()
    typical = rng.uniform(50, 150, customers).round()
    routes = [(int(s), c) for c in range(customers) for s in distance[:, c].argsort()[:nearest]]

    first = pyo.ConcreteModel()
    first.open = pyo.Var(range(sites), within=pyo.Binary)
    first.cost = pyo.Objective(expr=sum(rent[s] * first.open[s] for s in range(sites)))

    second = pyo.ConcreteModel()
    second.demand = pyo.Param(range(customers), mutable=True, initialize=dict(enumerate(typical)))
    second.ship = pyo.Var(routes, within=pyo.NonNegativeReals)
    second.short = pyo.Var(range(customers), within=pyo.NonNegativeReals)

    def served(m: Any, customer: int) -> Any:
        received = sum(m.ship[s, c] for s, c in routes if c == customer)
        return received + m.short[customer] == m.demand[customer]

    def within_capacity(m: Any, site: int) -> Any:
        sent = sum(m.ship[s, c] for s, c in routes if s == site)
        return sent <= capacity[site] * first.open[site]

    second.served = pyo.Constraint(range(customers), rule=served)
    second.capacity = pyo.Constraint(sorted({s for s, _ in routes}), rule=within_capacity)
    second.cost = pyo.Objective(
        expr=sum(FREIGHT * distance[s, c] * second.ship[s, c] for s, c in routes)
        + SHORTAGE_PENALTY * sum(second.short.values())
    )

    program = pyscpb.TwoStageProgram(first, second)
    distributions = {c: scipy.stats.lognorm(s=0.25, scale=typical[c]) for c in range(customers)}
    program.random(second.demand, distributions)
    return program

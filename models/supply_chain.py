"""Fill regional warehouses from two factories, before the stores' demands are known.

The factories and the warehouses limit all products together. Once the demands are known, each store
is served from its three nearest warehouses, and what is missing is a lost sale. Quantities are in
cases a month, and money in dollars. The figures are made up.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

MAKING, HAULING, DELIVERING = 11, 0.004, 0.012  # a case; the last two for each km
LOST_SALE = 34  # a case
VOLATILITY = 0.35  # the standard deviation of a demand's logarithm


def model(products: int = 10, warehouses: int = 8, stores: int = 20, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.products = pyo.Set(initialize=[f"product {p + 1}" for p in range(products)])
    m.factories = pyo.Set(initialize=["north", "south"])
    m.warehouses = pyo.Set(initialize=[f"warehouse {w + 1}" for w in range(warehouses)])
    m.stores = pyo.Set(initialize=[f"store {s + 1}" for s in range(stores)])
    place = {name: rng.uniform(0, 600, 2) for name in [*m.factories, *m.warehouses, *m.stores]}

    def km(one: str, other: str) -> float:
        return float(np.linalg.norm(place[one] - place[other]))

    nearest = {s: sorted(m.warehouses, key=lambda w: km(w, s))[:3] for s in m.stores}
    m.lanes = pyo.Set(initialize=[(w, s) for s in m.stores for w in nearest[s]])
    usual = {key: round(rng.uniform(20, 160)) for key in m.products * m.stores}
    m.demand = pyo.Param(m.products, m.stores, mutable=True, initialize=usual, doc="Demand")
    total = sum(usual.values())

    m.supply = pyo.Var(
        m.products, m.factories, m.warehouses, within=pyo.NonNegativeReals, doc="Cases sent ahead"
    )
    m.deliver = pyo.Var(m.products, m.lanes, within=pyo.NonNegativeReals, doc="Cases delivered")
    m.lost = pyo.Var(m.products, m.stores, within=pyo.NonNegativeReals, doc="Lost sales")

    def in_stock(m: Any, p: str, w: str) -> Any:
        sent = sum(m.deliver[p, w, s] for s in m.stores if w in nearest[s])
        return sent <= sum(m.supply[p, f, w] for f in m.factories)

    def served(m: Any, p: str, s: str) -> Any:
        return sum(m.deliver[p, w, s] for w in nearest[s]) + m.lost[p, s] == m.demand[p, s]

    m.output = pyo.Constraint(
        m.factories, rule=lambda m, f: sum(m.supply[:, f, :]) <= 0.6 * total, doc="Factory output"
    )
    m.space = pyo.Constraint(
        m.warehouses,
        rule=lambda m, w: sum(m.supply[:, :, w]) <= 2 * total / warehouses,
        doc="Warehouse space",
    )
    m.in_stock = pyo.Constraint(m.products, m.warehouses, rule=in_stock)
    m.served = pyo.Constraint(m.products, m.stores, rule=served)

    m.production = pyo.Expression(
        expr=sum((MAKING + HAULING * km(f, w)) * cases for (_, f, w), cases in m.supply.items()),
        doc="Making and hauling",
    )
    m.delivery = pyo.Expression(
        expr=sum(DELIVERING * km(w, s) * cases for (_, w, s), cases in m.deliver.items()),
        doc="Delivery to stores",
    )
    m.lost_sales = pyo.Expression(expr=LOST_SALE * sum(m.lost.values()), doc="Sales that are lost")
    m.fill_rate = pyo.Expression(
        expr=1 - sum(m.lost.values()) / sum(m.demand.values()), doc="Share of demand that is served"
    )
    m.cost = pyo.Objective(expr=m.production + m.delivery + m.lost_sales)
    return m


def build(
    products: int = 10, warehouses: int = 8, stores: int = 20, seed: int = 0
) -> pyscpb.TwoStageProgram:
    m = model(products, warehouses, stores, seed)
    program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.supply])
    medians = np.array([pyo.value(demand) for demand in m.demand.values()])
    program.random(m.demand, scipy.stats.lognorm(s=VOLATILITY, scale=medians))
    return program

"""Products that share a filling line and a warehouse, month by month. The figures are made up.

Each month's batches are made before its demand is known, and what is not served is lost. Every
product has a state of its own, and two rows tie them together, so the model is solved by units.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

LINE_ROOM, WAREHOUSE_ROOM = 1.12, 0.9  # over what a mean month's demand takes of each
SEASON = 0.2  # by which demand swings about its mean


def build(products: int = 20, months: int = 12, market: float = 0.0) -> pyscpb.MultistageProgram:
    """`market` is the spread of a monthly factor that moves the demand for all products alike."""
    rng = np.random.default_rng(7)
    usual, minutes = rng.uniform(200, 900, products), rng.uniform(0.5, 2, products)
    holding, margin = rng.uniform(0.2, 0.6, products), rng.uniform(3, 9, products)

    m = pyo.ConcreteModel()
    m.products, m.months = pyo.RangeSet(0, products - 1), pyo.RangeSet(months)
    m.luck = pyo.Param(m.products, m.months, mutable=True, initialize=1)
    m.market = pyo.Param(m.months, mutable=True, initialize=1)
    m.batch = pyo.Var(m.products, m.months, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.products, m.months, within=pyo.NonNegativeReals)
    m.lost = pyo.Var(m.products, m.months, within=pyo.NonNegativeReals)
    m.rented = pyo.Var(m.months, within=pyo.NonNegativeReals)

    @m.Constraint(m.products, m.months)
    def balance(m: Any, p: int, t: int) -> Any:
        season = 1 + SEASON * np.sin(2 * np.pi * (t - 4) / 12)
        sold = usual[p] * season * m.market[t] * m.luck[p, t] - m.lost[p, t]
        opening = m.stock[p, t - 1] if t > 1 else usual[p] / 2
        return m.stock[p, t] == opening + m.batch[p, t] - sold

    @m.Constraint(m.months)
    def line(m: Any, t: int) -> Any:
        return sum(minutes[p] * m.batch[p, t] for p in m.products) <= LINE_ROOM * minutes @ usual

    @m.Constraint(m.months)
    def warehouse(m: Any, t: int) -> Any:
        return sum(m.stock[:, t]) <= WAREHOUSE_ROOM * usual.sum() + m.rented[t]

    kept_and_lost = sum(holding[p] * m.stock[p, t] + margin[p] * m.lost[p, t] for p, t in m.stock)
    m.cost = pyo.Objective(expr=kept_and_lost + 0.5 * sum(m.rented[:]))

    program = pyscpb.MultistageProgram.from_model(m, time=m.months, before=[m.batch])
    program.random(m.luck, scipy.stats.gamma(16, scale=1 / 16))
    if market:
        program.random(m.market, scipy.stats.gamma(market**-2, scale=market**2))
    return program

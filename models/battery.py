"""Trade a battery's energy hour by hour, on a price that depends on the hour before.

The price has a daily shape and an autoregressive deviation from it. The data are made up.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

POWER, CAPACITY = 5, 20  # MW and MWh
KEPT, WEAR = 0.88, 4  # the share of stored energy that reaches the market; the cost of a MWh sold
END_PRICE = 60  # of a MWh that is left at the end
PERSISTENCE, SPREAD = 0.8, 12  # of the price's deviation, and of its hourly change


def forecast(hours: int = 24) -> np.ndarray:
    """Return the mean price of each hour, which peaks in the morning and in the evening."""
    angle = 2 * np.pi * np.arange(hours) / 24
    return 70 - 12 * np.cos(angle - 0.6) - 18 * np.cos(2 * angle - 0.9)


def model(hours: int = 24) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(hours)
    m.price = pyo.Param(m.hours, mutable=True, initialize=70)
    m.start = pyo.Param(mutable=True, initialize=10)
    m.bought = pyo.Var(m.hours, bounds=(0, POWER))
    m.drawn = pyo.Var(m.hours, bounds=(0, POWER))
    m.charge = pyo.Var(m.hours, bounds=(0, CAPACITY), doc="Energy stored")

    @m.Constraint(m.hours)
    def balance(m: Any, t: int) -> Any:
        return m.charge[t] == (m.charge[t - 1] if t > 1 else m.start) + m.bought[t] - m.drawn[t]

    trade = sum((KEPT * m.price[t] - WEAR) * m.drawn[t] - m.price[t] * m.bought[t] for t in m.hours)
    m.profit = pyo.Objective(expr=trade + END_PRICE * (m.charge[hours] - 10), sense=pyo.maximize)
    return m


def build(hours: int = 24) -> pyscpb.MultistageProgram:
    m = model(hours)
    program = pyscpb.MultistageProgram.from_model(m, time=m.hours)
    noise = scipy.stats.norm(0, SPREAD)
    program.random(m.price, pyscpb.Autoregressive(forecast(hours), PERSISTENCE, noise))
    program.initial_state(m.start, m.charge)
    return program

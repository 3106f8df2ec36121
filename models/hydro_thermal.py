"""Run a cascade of reservoirs beside thermal plants, month by month, as the inflows become known.

Wet months tend to follow wet months, at all dams together. The data are made up.
"""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
import scipy.stats

import pyscpb

# Capacity in GWh a month, and cost in thousands for each GWh.
PLANTS = {"coal": (300, 35), "gas": (250, 70), "diesel": (150, 180), "unserved": (None, 1000)}
PERSISTENCE, SPREAD, CORRELATION = 0.6, 0.3, 0.7  # of the wetness's logarithm


def model(months: int = 12, reservoirs: int = 3) -> pyo.ConcreteModel:
    """Water is counted in the GWh that it gives at one dam. It then flows on to the next."""
    m = pyo.ConcreteModel()
    m.months, m.dams = pyo.RangeSet(months), pyo.RangeSet(reservoirs)
    m.plants = pyo.Set(initialize=list(PLANTS))
    usual = 1200 / (reservoirs * (reservoirs + 1))  # a month's inflow to each reservoir
    size = {d: 6 * usual if d == 1 else 2 * usual for d in m.dams}

    m.wetness = pyo.Param(m.dams, m.months, mutable=True, initialize=1, doc="Inflow over the usual")
    m.stored = pyo.Var(m.dams, m.months, bounds=lambda m, d, t: (0, size[d]), doc="Water stored")
    m.turbined = pyo.Var(m.dams, m.months, bounds=lambda m, d, t: (0, 1.4 * d * usual))
    m.spilled = pyo.Var(m.dams, m.months, within=pyo.NonNegativeReals)
    m.burnt = pyo.Var(m.plants, m.months, bounds=lambda m, p, t: (0, PLANTS[p][0]))

    @m.Constraint(m.dams, m.months, doc="Water balance")
    def water(m: Any, d: int, t: int) -> Any:
        season = 1 + 0.7 * math.sin(2 * math.pi * (t - 2) / 12)
        arriving = season * usual * m.wetness[d, t]
        if d > 1:
            arriving += m.turbined[d - 1, t] + m.spilled[d - 1, t]
        last = m.stored[d, t - 1] if t > 1 else size[d] / 2
        return m.stored[d, t] == last + arriving - m.turbined[d, t] - m.spilled[d, t]

    @m.Constraint(m.months)
    def power(m: Any, t: int) -> Any:
        demand = 1000 + 120 * math.cos(2 * math.pi * (t - 1) / 12)
        return sum(m.turbined[:, t]) + sum(m.burnt[:, t]) == demand

    @m.Expression(m.months, doc="Cost of fuel and of unserved demand")
    def fuel(m: Any, t: int) -> Any:
        return sum(PLANTS[p][1] * m.burnt[p, t] for p in m.plants)

    m.cost = pyo.Objective(expr=sum(m.fuel.values()))
    return m


def build(months: int = 12, reservoirs: int = 3) -> pyscpb.MultistageProgram:
    m = model(months, reservoirs)
    program = pyscpb.MultistageProgram.from_model(m, time=m.months)
    noise = pyscpb.GaussianCopula([scipy.stats.norm(0, SPREAD)] * reservoirs, CORRELATION)
    program.random(m.wetness, pyscpb.Autoregressive(0.9, PERSISTENCE, noise, log=True))
    return program

"""Commit thermal units for the next day, before its load and its wind are known.

A unit that is on produces between its minimum and its capacity. It stays on or off for some hours
after a switch, and its output changes only so fast. Load that cannot be served is shed at a high
price. Power is in MW and money in dollars. The figures are made up.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb


class Kind(NamedTuple):
    capacity: float
    minimum: float
    ramp: float  # an hour
    stay: int  # hours, after a switch
    fuel: float  # a MWh
    running: float  # an hour
    starting: float


FLEET = {  # one of each kind in turn, until there are enough
    "coal": Kind(400, 140, 150, 8, 21, 1100, 6000),
    "combined cycle": Kind(250, 80, 160, 4, 31, 650, 1800),
    "steam": Kind(140, 35, 90, 3, 39, 420, 700),
    "turbine": Kind(90, 20, 90, 1, 54, 310, 150),
    "engine": Kind(45, 5, 45, 1, 66, 140, 40),
}
LOST_LOAD, DUMPED = 2500, 150  # a MWh
PEAK, WIND = 0.85, 0.3  # the peak load and the wind farms' size, as shares of the fleet's capacity


def model(units: int = 10, hours: int = 24) -> Any:
    kinds, fleet = list(FLEET), {}
    for number in range(units):
        age, place = divmod(number, len(kinds))
        kind = FLEET[kinds[place]]
        fleet[f"{kinds[place]} {age + 1}"] = kind._replace(fuel=kind.fuel * (1 + 0.04 * age))
    capacity = sum(unit.capacity for unit in fleet.values())

    def usual_load(m: Any, hour: int) -> float:
        return float(PEAK * capacity * (0.8 - 0.2 * np.cos(2 * np.pi * (hour - 4) / 24)))

    m = pyo.ConcreteModel()
    m.units, m.hours = pyo.Set(initialize=list(fleet)), pyo.RangeSet(hours)
    m.demand = pyo.Param(m.hours, mutable=True, initialize=usual_load, doc="Load")
    m.wind_share = pyo.Param(m.hours, mutable=True, initialize=0.4, doc="Share of wind capacity")

    m.on = pyo.Var(m.units, m.hours, within=pyo.Binary, doc="Unit is running")
    m.start = pyo.Var(m.units, m.hours, within=pyo.Binary, doc="Unit starts")
    m.stop = pyo.Var(m.units, m.hours, within=pyo.Binary, doc="Unit stops")
    m.output = pyo.Var(m.units, m.hours, within=pyo.NonNegativeReals, doc="Output")
    m.wind = pyo.Var(m.hours, bounds=lambda m, t: (0, WIND * capacity * m.wind_share[t]))
    m.shed = pyo.Var(m.hours, within=pyo.NonNegativeReals, doc="Load that is not served")
    m.dumped = pyo.Var(m.hours, within=pyo.NonNegativeReals, doc="Output that nobody takes")

    def switches(m: Any, u: str, t: int) -> Any:
        before = m.on[u, t - 1] if t > 1 else int(u.startswith("coal"))
        return m.on[u, t] - before == m.start[u, t] - m.stop[u, t]

    def lately(events: Any, u: str, t: int) -> Any:
        return sum(events[u, s] for s in m.hours if t - fleet[u].stay < s <= t)

    def ramps(m: Any, u: str, t: int) -> Any:
        if t == 1:
            return pyo.Constraint.Skip
        return -fleet[u].ramp, m.output[u, t] - m.output[u, t - 1], fleet[u].ramp

    def balances(m: Any, t: int) -> Any:
        return sum(m.output[:, t]) + m.wind[t] + m.shed[t] - m.dumped[t] == m.demand[t]

    slots = m.units * m.hours
    m.switches = pyo.Constraint(slots, rule=switches)
    m.stays_on = pyo.Constraint(slots, rule=lambda m, u, t: lately(m.start, u, t) <= m.on[u, t])
    m.stays_off = pyo.Constraint(slots, rule=lambda m, u, t: lately(m.stop, u, t) <= 1 - m.on[u, t])
    m.at_least = pyo.Constraint(
        slots, rule=lambda m, u, t: m.output[u, t] >= fleet[u].minimum * m.on[u, t]
    )
    m.at_most = pyo.Constraint(
        slots, rule=lambda m, u, t: m.output[u, t] <= fleet[u].capacity * m.on[u, t]
    )
    m.ramps = pyo.Constraint(slots, rule=ramps)
    m.balances = pyo.Constraint(m.hours, rule=balances)

    m.commitment = pyo.Expression(
        expr=sum(
            fleet[u].running * m.on[u, t] + fleet[u].starting * m.start[u, t] for u, t in slots
        ),
        doc="Starting units and keeping them running",
    )
    m.fuel = pyo.Expression(
        expr=sum(fleet[u].fuel * m.output[u, t] for u, t in slots), doc="Fuel burnt"
    )
    m.imbalance = pyo.Expression(
        expr=sum(LOST_LOAD * m.shed[t] + DUMPED * m.dumped[t] for t in m.hours),
        doc="Shed load and dumped output",
    )
    m.cost = pyo.Objective(expr=m.commitment + m.fuel + m.imbalance)
    return m


def build(units: int = 10, hours: int = 24) -> pyscpb.TwoStageProgram:
    m = model(units, hours)
    program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.on, m.start, m.stop])

    # A forecast's error fades from hour to hour.
    apart = np.abs(np.subtract.outer(range(hours), range(hours)))
    load = np.array([pyo.value(m.demand[t]) for t in m.hours])
    covariance = np.outer(0.025 * load, 0.025 * load) * 0.9**apart
    program.random(m.demand, scipy.stats.multivariate_normal(load, covariance))
    shares = dict.fromkeys(m.hours, scipy.stats.beta(4, 6))
    program.random(m.wind_share, pyscpb.GaussianCopula(shares, 0.8**apart))
    return program

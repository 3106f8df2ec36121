"""Reserve generating capacity a day ahead, then dispatch it against random demand and wind.

A unit's wear grows exponentially with its load, so the second stage is smooth and convex but not
quadratic, and needs Ipopt. Power is in MW over three one-hour periods, and costs are in dollars.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
import scipy.stats

import pyscpb

SIZE = {"coal": 400, "combined_cycle": 350, "turbine": 250, "engine": 150}
RESERVATION = {"coal": 45, "combined_cycle": 30, "turbine": 14, "engine": 8}  # $/MW
FUEL = {"coal": 22, "combined_cycle": 34, "turbine": 58, "engine": 85}  # $/MWh
WEAR = {"coal": 300, "combined_cycle": 220, "turbine": 150, "engine": 100}  # $/h when idle
RAMP = {"coal": 60, "combined_cycle": 120, "turbine": 250, "engine": 150}  # MW/h
UNITS = list(SIZE)
SHAPE = {1: 0.75, 2: 1.0, 3: 0.85}  # demand as a share of the peak
HOURS = list(SHAPE)
WIND_FARM = 250
LOST_LOAD = 600  # $/MWh


def build(peak: float = 850) -> pyscpb.TwoStageProgram:
    first = pyo.ConcreteModel()
    # The floor keeps an interior in the second stage, which Ipopt's duals need.
    first.reserved = pyo.Var(UNITS, bounds=lambda _, unit: (0.1 * SIZE[unit], SIZE[unit]))
    first.cost = pyo.Objective(expr=sum(RESERVATION[u] * first.reserved[u] for u in UNITS))

    second = pyo.ConcreteModel()
    second.peak = pyo.Param(mutable=True, initialize=peak)
    second.wind = pyo.Param(HOURS, mutable=True, initialize=0.4)
    second.output = pyo.Var(UNITS, HOURS, within=pyo.NonNegativeReals)
    second.unserved = pyo.Var(HOURS, within=pyo.NonNegativeReals)

    def balance(m: Any, hour: int) -> Any:
        supply = sum(m.output[unit, hour] for unit in UNITS) + WIND_FARM * m.wind[hour]
        return supply + m.unserved[hour] >= SHAPE[hour] * m.peak

    def ramp(m: Any, unit: str, hour: int) -> Any:
        return -RAMP[unit], m.output[unit, hour] - m.output[unit, hour - 1], RAMP[unit]

    second.balance = pyo.Constraint(HOURS, rule=balance)
    second.ramp = pyo.Constraint(UNITS, HOURS[1:], rule=ramp)
    second.within_reserve = pyo.Constraint(
        UNITS, HOURS, rule=lambda m, unit, hour: m.output[unit, hour] <= first.reserved[unit]
    )
    second.cost = pyo.Objective(
        expr=sum(
            FUEL[unit] * output + WEAR[unit] * pyo.exp(2.5 * output / SIZE[unit])
            for (unit, _), output in second.output.items()
        )
        + LOST_LOAD * sum(second.unserved.values())
    )

    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.peak, scipy.stats.lognorm(s=0.1, scale=peak))
    program.random(second.wind, scipy.stats.beta(2, 3))
    return program

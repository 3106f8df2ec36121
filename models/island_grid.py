"""Plan an island's power plants and storage against a history of weather years.

The second stage is the dispatch of every hour in turn, tied together by two stores. Gas has an
uncertain price, and competes with biomass. Power is in MW, energy in MWh, and costs in dollars a
year. The figures are made up. A shorter span of `hours` stands for a whole year.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.signal
import scipy.stats

import pyscpb

PLANTS = {"wind": 125e3, "solar": 55e3, "gas": 70e3, "biomass": 150e3}  # $/MW a year
STORES = ["battery", "reservoir"]
STORE_POWER = {"battery": 25e3, "reservoir": 60e3}  # $/MW a year
STORE_ENERGY = {"battery": 16e3, "reservoir": 1.5e3}  # $/MWh a year
ROUND_TRIP = {"battery": 0.9, "reservoir": 0.75}
GAS_PRICE = scipy.stats.lognorm(s=0.35, scale=95)  # $/MWh of power
BIOMASS_PRICE, LOST_LOAD = 85, 5000  # $/MWh
GAS_EMISSIONS = 0.4  # t/MWh
TURBINE = 25  # MW


def weather(hours: int, years: int, seed: int = 0) -> np.ndarray:
    """Return a row for each year: the hourly output of a MW of wind, of solar, and the load."""
    rng, hour = np.random.default_rng(seed), np.arange(hours)
    winter, noon = np.cos(2 * np.pi * hour / hours), np.cos(2 * np.pi * (hour - 12) / 24)

    def lingering(memory: float) -> np.ndarray:
        noise = rng.normal(size=(years, 200 + hours))
        return scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 200:]

    wind = (0.36 + 0.1 * winter + 0.3 * lingering(0.96)).clip(0, 1)
    solar = noon.clip(min=0) * (0.6 - 0.2 * winter + 0.15 * lingering(0.9)).clip(0, 1)
    load = 400 + 40 * winter + 60 * noon + 20 * lingering(0.98)
    return np.hstack([wind, solar, load])


def deterministic(hours: int = 168, whole_turbines: bool = False) -> Any:
    """Return the model of one year."""
    m, to_a_year = pyo.ConcreteModel(), 8760 / hours
    m.hours = pyo.RangeSet(0, hours - 1)
    m.wind = pyo.Param(m.hours, mutable=True, initialize=0.36)
    m.sun = pyo.Param(m.hours, mutable=True, initialize=0.2)
    m.demand = pyo.Param(m.hours, mutable=True, initialize=400)
    m.gas_price = pyo.Param(mutable=True, initialize=GAS_PRICE.mean())

    m.plant = pyo.Var(PLANTS, within=pyo.NonNegativeReals)
    m.power = pyo.Var(STORES, within=pyo.NonNegativeReals)
    m.energy = pyo.Var(STORES, within=pyo.NonNegativeReals)
    m.turbines = pyo.Var(within=pyo.NonNegativeIntegers if whole_turbines else pyo.NonNegativeReals)
    m.gas_fleet = pyo.Constraint(expr=m.plant["gas"] == TURBINE * m.turbines)

    m.output = pyo.Var(PLANTS, m.hours, within=pyo.NonNegativeReals)
    m.charge = pyo.Var(STORES, m.hours, within=pyo.NonNegativeReals)
    m.discharge = pyo.Var(STORES, m.hours, within=pyo.NonNegativeReals)
    m.level = pyo.Var(STORES, m.hours, within=pyo.NonNegativeReals)
    m.unserved = pyo.Var(m.hours, within=pyo.NonNegativeReals)

    @m.Constraint(PLANTS, m.hours)
    def available(m: Any, plant: str, t: int) -> Any:
        share = {"wind": m.wind[t], "solar": m.sun[t]}.get(plant, 1)
        return m.output[plant, t] <= share * m.plant[plant]

    @m.Constraint(STORES, m.hours)
    def within_power(m: Any, store: str, t: int) -> Any:
        return m.charge[store, t] + m.discharge[store, t] <= m.power[store]

    @m.Constraint(STORES, m.hours)
    def within_energy(m: Any, store: str, t: int) -> Any:
        return m.level[store, t] <= m.energy[store]

    @m.Constraint(STORES, m.hours)
    def storage(m: Any, store: str, t: int) -> Any:
        """The year ends at the level with which it began."""
        change = ROUND_TRIP[store] * m.charge[store, t] - m.discharge[store, t]
        return m.level[store, t] == m.level[store, m.hours.prevw(t)] + change

    @m.Constraint(m.hours)
    def balance(m: Any, t: int) -> Any:
        released = sum(m.discharge[:, t]) - sum(m.charge[:, t])
        return sum(m.output[:, t]) + released + m.unserved[t] == m.demand[t]

    gas, biomass = (to_a_year * sum(m.output[fuel, :]) for fuel in ("gas", "biomass"))
    m.emissions = pyo.Expression(expr=GAS_EMISSIONS * gas)
    m.investment = pyo.Expression(
        expr=sum(cost * m.plant[plant] for plant, cost in PLANTS.items())
        + sum(STORE_POWER[s] * m.power[s] + STORE_ENERGY[s] * m.energy[s] for s in STORES)
    )
    m.fuel = pyo.Expression(expr=m.gas_price * gas + BIOMASS_PRICE * biomass)
    m.blackouts = pyo.Expression(expr=LOST_LOAD * to_a_year * sum(m.unserved[:]))
    m.cost = pyo.Objective(expr=m.investment + m.fuel + m.blackouts)
    return m


def build(
    hours: int = 168,
    years: int = 10,
    co2_cap: float | None = 150e3,
    random_gas: bool = True,
    whole_turbines: bool = False,
) -> pyscpb.TwoStageProgram:
    """`co2_cap` limits the mean emissions, in tonnes a year."""
    m = deterministic(hours, whole_turbines)
    program = pyscpb.TwoStageProgram.from_model(m, [m.plant, m.power, m.energy, m.turbines])
    program.random([m.wind, m.sun, m.demand], pyscpb.Empirical(weather(hours, years)))
    if random_gas:
        program.random(m.gas_price, GAS_PRICE)
    if co2_cap is not None:
        m.co2 = pyo.Constraint(expr=m.emissions <= co2_cap)
        program.expectation_constraint(m.co2)
    return program

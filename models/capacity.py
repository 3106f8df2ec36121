"""Power capacity expansion in three regions, under random demand, gas price and wind.

Plants and lines are built first. Then a year is dispatched in six load blocks, and demand that is
not met is paid for, so every plan has a feasible second stage. Power is in MW, and the objective
in millions of dollars a year. The figures are made up, at realistic sizes.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
import scipy.stats

import pyscpb

MILLION = 1e6
PEAK = {"north": 3000, "centre": 6500, "south": 4500}  # median, MW
MEAN_WIND = {"north": 0.45, "centre": 0.28, "south": 0.35}  # share of the installed power
REGIONS = list(PEAK)
LINES = [("north", "centre"), ("centre", "south"), ("north", "south")]

HOURS = {"peak": 60, "high": 500, "evening": 1400, "day": 2600, "morning": 2200, "night": 2000}
LOAD = {"peak": 1.0, "high": 0.9, "evening": 0.78, "day": 0.66, "morning": 0.55, "night": 0.42}
BLOCKS = list(HOURS)

FIXED_COST = {"nuclear": 400_000, "combined_cycle": 105_000, "peaker": 60_000, "wind": 125_000}
RUNNING_COST = {"nuclear": 10, "combined_cycle": 16, "peaker": 25, "wind": 1}  # $/MWh, without gas
HEAT_RATE = {"nuclear": 0, "combined_cycle": 6.5, "peaker": 10.5, "wind": 0}  # MMBtu of gas a MWh
LARGEST = {"nuclear": 2000, "combined_cycle": 6000, "peaker": 6000, "wind": 5000}  # MW a region
PLANTS = list(FIXED_COST)
LINE_COST = 18_000  # dollars a MW and year, like FIXED_COST
BUDGET = 2400  # millions a year
LOST_LOAD = 5000  # $/MWh
GAS_PRICE = 6.0  # median, $/MMBtu


def first_stage() -> pyo.ConcreteModel:
    first = pyo.ConcreteModel()
    first.region = pyo.Set(initialize=REGIONS, doc="Regions")
    first.plant = pyo.Set(initialize=PLANTS, doc="Kinds of power plant")
    first.corridor = pyo.Set(initialize=LINES, doc="Pairs of regions that a line can join")
    first.build = pyo.Var(
        first.region,
        first.plant,
        bounds=lambda _, region, plant: (0, LARGEST[plant]),
        doc="Power plants to build, in MW",
    )
    first.line = pyo.Var(first.corridor, bounds=(0, 3000), doc="Transmission to build, in MW")
    plants = sum(FIXED_COST[p] * first.build[r, p] for r in REGIONS for p in PLANTS)
    spent = (plants + LINE_COST * sum(first.line[line] for line in LINES)) / MILLION
    first.budget = pyo.Constraint(expr=spent <= BUDGET, doc="Budget, in million dollars a year")
    first.cost = pyo.Objective(expr=spent, doc="Investment, in million dollars a year")
    return first


def second_stage(first: pyo.ConcreteModel) -> pyo.ConcreteModel:
    second = pyo.ConcreteModel()
    second.load_block = pyo.Set(initialize=BLOCKS, doc="Parts of the year, by their load")
    regions, plants, lines, blocks = first.region, first.plant, first.corridor, second.load_block
    second.peak = pyo.Param(regions, mutable=True, initialize=PEAK, doc="Peak demand, in MW")
    second.gas_price = pyo.Param(mutable=True, initialize=GAS_PRICE, doc="Gas price, in $/MMBtu")
    second.wind = pyo.Param(
        regions,
        blocks,
        mutable=True,
        initialize=lambda _, region, block: MEAN_WIND[region],
        doc="Share of the wind power that is available",
    )
    second.output = pyo.Var(
        regions, plants, blocks, within=pyo.NonNegativeReals, doc="Generation, in MW"
    )
    second.flow = pyo.Var(lines, blocks, doc="Power sent along a line, in MW")
    second.unserved = pyo.Var(
        regions, blocks, within=pyo.NonNegativeReals, doc="Demand that is not met, in MW"
    )

    def available(m: Any, region: str, plant: str, block: str) -> Any:
        share = m.wind[region, block] if plant == "wind" else 0.92
        return m.output[region, plant, block] <= share * first.build[region, plant]

    def balance(m: Any, region: str, block: str) -> Any:
        made = sum(m.output[region, plant, block] for plant in PLANTS)
        imported = sum(m.flow[a, b, block] for a, b in LINES if b == region)
        exported = sum(m.flow[a, b, block] for a, b in LINES if a == region)
        demand = LOAD[block] * m.peak[region]
        return made + imported - exported + m.unserved[region, block] == demand

    def forward(m: Any, a: str, b: str, block: str) -> Any:
        return m.flow[a, b, block] <= first.line[a, b]

    def backward(m: Any, a: str, b: str, block: str) -> Any:
        return -m.flow[a, b, block] <= first.line[a, b]

    second.available = pyo.Constraint(regions, plants, blocks, rule=available, doc="Plant limit")
    second.balance = pyo.Constraint(regions, blocks, rule=balance, doc="Supply meets demand")
    second.forward = pyo.Constraint(lines, blocks, rule=forward, doc="Line limit, forwards")
    second.backward = pyo.Constraint(lines, blocks, rule=backward, doc="Line limit, backwards")
    running = sum(
        HOURS[b] * (RUNNING_COST[p] + HEAT_RATE[p] * second.gas_price) * second.output[r, p, b]
        for r, p, b in second.output
    )
    lost = sum(HOURS[b] * LOST_LOAD * second.unserved[r, b] for r, b in second.unserved)
    second.cost = pyo.Objective(
        expr=(running + lost) / MILLION, doc="Operation and lost load, in million dollars a year"
    )
    return second


def parts() -> tuple[pyo.ConcreteModel, pyo.ConcreteModel, list[tuple[Any, Any]]]:
    """Both stages, and each random element with its own independent SciPy distribution."""
    first = first_stage()
    second = second_stage(first)
    distributions = [(second.gas_price, scipy.stats.lognorm(s=0.35, scale=GAS_PRICE))]
    distributions += [(second.peak[r], scipy.stats.lognorm(s=0.08, scale=PEAK[r])) for r in REGIONS]
    distributions += [
        (second.wind[r, b], scipy.stats.beta(6 * MEAN_WIND[r], 6 * (1 - MEAN_WIND[r])))
        for r, b in second.wind
    ]
    return first, second, distributions


def build() -> pyscpb.TwoStageProgram:
    first, second, distributions = parts()
    program = pyscpb.TwoStageProgram(first, second)
    for parameter, distribution in distributions:
        program.random(parameter, distribution)
    return program

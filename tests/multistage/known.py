"""Multistage models with known optima: those of SDDP.jl's examples, and an inventory's formula."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

DEMAND = scipy.stats.gamma(4, scale=25)


def by_sddp(program):
    program._tuning = dataclasses.replace(program._tuning, whole_tree=0, largest_tree=0)
    return program


def reservoir(periods=3):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.inflow = pyo.Param(m.T, mutable=True, initialize=50)
    m.factor = pyo.Param(m.T, mutable=True, initialize=1)
    m.volume = pyo.Var(m.T, bounds=(0, 200))
    m.hydro, m.spill, m.thermal = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(3))
    m.water = pyo.Constraint(
        m.T,
        rule=lambda m, t: (
            m.volume[t]
            == (m.volume[t - 1] if t > 1 else 200) + m.inflow[t] - m.hydro[t] - m.spill[t]
        ),
    )
    m.power = pyo.Constraint(m.T, rule=lambda m, t: m.hydro[t] + m.thermal[t] == 150)
    m.cost = pyo.Objective(expr=sum(50 * t * m.factor[t] * m.thermal[t] for t in m.T))
    return m, pyscpb.MultistageProgram.from_model(m, time=m.T)


def hydro_thermal():
    m, program = reservoir()
    program.random(m.inflow, pyscpb.Empirical([0, 50, 100]))
    return program


def with_a_climate():
    m, program = reservoir()
    wet, dry = np.array([1, 2, 3]) / 6, np.array([3, 2, 1]) / 6
    transition = [[*(p * wet), *((1 - p) * dry)] for p in [0.75] * 3 + [0.25] * 3]
    values = [(0, 1.5), (50, 1), (100, 0.75)] * 2
    program.random([m.inflow, m.factor], pyscpb.MarkovChain(values, transition, [*wet, 0, 0, 0]))
    return program


def air_conditioners():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.demand = pyo.Param(m.T, mutable=True, initialize=100)
    m.made = pyo.Var(m.T, within=pyo.NonNegativeIntegers, bounds=(0, 200))
    m.overtime = pyo.Var(m.T, within=pyo.NonNegativeIntegers)
    m.kept = pyo.Var(m.T, within=pyo.NonNegativeIntegers, bounds=(0, 100))
    m.flow = pyo.Constraint(
        m.T,
        rule=lambda m, t: (
            (m.kept[t - 1] if t > 1 else 0) + m.made[t] + m.overtime[t] == m.demand[t] + m.kept[t]
        ),
    )
    m.cost = pyo.Objective(
        expr=sum(100 * m.made[t] + 300 * m.overtime[t] + 50 * m.kept[t] for t in m.T)
    )
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    either = pyscpb.Empirical([100, 300])
    program.random(m.demand, {1: 100, 2: either, 3: either})
    return program


def financial_planning():
    """It is written as one model for each stage."""
    models, assets = [pyo.ConcreteModel() for _ in range(4)], ["stocks", "bonds"]
    for stage, m in enumerate(models):
        wealth = 55
        if stage:
            m.gain = pyo.Param(assets, mutable=True, initialize=1)
            wealth = sum(m.gain[a] * models[stage - 1].held[a] for a in assets)
        if stage < 3:
            m.held = pyo.Var(assets, within=pyo.NonNegativeReals)
            m.reinvested = pyo.Constraint(expr=sum(m.held.values()) == wealth)
        else:
            m.short, m.spare = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
            m.goal = pyo.Constraint(expr=wealth + m.short - m.spare == 80)
            m.cost = pyo.Objective(expr=4 * m.short - m.spare)
    program = pyscpb.MultistageProgram(models)
    for m in models[1:]:
        program.random(m.gain, pyscpb.Empirical([[1.25, 1.14], [1.06, 1.12]]))
    return program


SMALL = {
    hydro_thermal: 25_000 / 3,
    with_a_climate: 8072.9167,
    air_conditioners: 62_500,
    financial_planning: 1.514085,
}


def period_cost(level, price=2, held=1, owed=9):
    """Return the inventory's mean cost in a period whose order fills the stock to this."""
    short = 100 * scipy.stats.gamma(5, scale=25).sf(level) - level * DEMAND.sf(level)
    return price * 100 + held * (level - 100 + short) + owed * short


def inventory_optimum(periods):
    return periods * float(period_cost(DEMAND.ppf(0.9)))


def newsvendors(count=6, room=1e4):
    """Each orders before its demand, and can always order up to its critical fractile."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.demand = pyo.Param(range(count), m.T, mutable=True, initialize=100)
    m.order, m.held, m.lost = (
        pyo.Var(range(count), m.T, within=pyo.NonNegativeReals) for _ in range(3)
    )
    m.balance = pyo.Constraint(
        range(count),
        m.T,
        rule=lambda m, i, t: (
            m.held[i, t]
            == (m.held[i, t - 1] if t > 1 else 0) + m.order[i, t] + m.lost[i, t] - m.demand[i, t]
        ),
    )
    m.line = pyo.Constraint(m.T, rule=lambda m, t: sum(m.order[:, t]) <= room)
    m.cost = pyo.Objective(expr=sum(m.held[:, :]) + 4 * sum(m.lost[:, :]))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T, before=[m.order])
    program.random(m.demand, scipy.stats.norm(100, 15))
    return program


NEWSVENDORS_OPTIMUM = 6 * 3 * 5 * 15 * scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.8))

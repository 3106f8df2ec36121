"""The four-region hydro-thermal system of Shapiro, Tekaya, da Costa and Soares (2013).

Its data are those of msppy (Ding, Ahmed and Shapiro), in the folder `brazil` beside the SMPS
instances.
"""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import scipy.stats

import pyscpb
from tests.support import smps_folder

DISCOUNT, SPILL_COST, REGIONS = 0.9906, 0.001, range(4)
PUBLISHED_JANUARY, PUBLISHED_OPTIMUM = (39717.564, 6632.5141, 15897.183, 2525.2938), 782_309.19


@cache
def data():
    def table(name, **keywords):
        return pd.read_csv(
            smps_folder().parent / "brazil" / f"{name}.csv", index_col=0, **keywords
        ).to_numpy()

    hydro = table("hydro")
    history = np.stack([table(f"hist_{r}", sep=";") for r in REGIONS], axis=2)
    return SimpleNamespace(
        capacity=hydro[:4, 0],
        stored=hydro[:4, 1],
        january=hydro[4:8, 1],
        turbines=hydro[8:, 0],
        history=history[~np.isnan(history).any(axis=(1, 2))],
        plants=[(r, *row) for r in REGIONS for row in table(f"thermal_{r}")],
        sigma=[table(f"sigma_{month}") for month in range(12)],
        **{
            name: table(name)
            for name in ("demand", "deficit", "exchange", "exchange_cost", "gamma", "exp_mu")
        },
    )


def model(stages):
    """`inflow` is left for the caller to add, with the rows that `balance` then writes."""
    d, m = data(), pyo.ConcreteModel()
    m.T, m.R = pyo.RangeSet(0, stages - 1), pyo.Set(initialize=REGIONS)
    m.plants, m.tiers = (pyo.Set(initialize=range(len(each))) for each in (d.plants, d.deficit))
    m.lines = pyo.Set(initialize=[tuple(line) for line in np.argwhere(d.exchange).tolist()])
    m.stored = pyo.Var(m.R, m.T, bounds=lambda m, r, t: (0, d.capacity[r]))
    m.hydro = pyo.Var(m.R, m.T, bounds=lambda m, r, t: (0, d.turbines[r]))
    m.spill = pyo.Var(m.R, m.T, within=pyo.NonNegativeReals)
    m.thermal = pyo.Var(m.plants, m.T, bounds=lambda m, p, t: d.plants[p][1:3])
    m.deficit = pyo.Var(
        m.R, m.tiers, m.T, bounds=lambda m, r, k, t: (0, d.deficit[k, 1] * d.demand[t % 12, r])
    )
    m.sent = pyo.Var(m.lines, m.T, bounds=lambda m, a, b, t: (0, d.exchange[a, b]))

    @m.Constraint(range(5), m.T)
    def power(m, r, t):
        net = sum(m.sent[a, b, t] * ((b == r) - (a == r)) for a, b in m.lines if r in (a, b))
        if r not in REGIONS:
            return net == 0
        thermal = sum(m.thermal[p, t] for p in m.plants if d.plants[p][0] == r)
        return (
            m.hydro[r, t] + thermal + sum(m.deficit[r, k, t] for k in m.tiers) + net
            == d.demand[t % 12, r]
        )

    def month(t):
        return (
            sum(d.plants[p][3] * m.thermal[p, t] for p in m.plants)
            + sum(d.deficit[k, 0] * m.deficit[r, k, t] for r in m.R for k in m.tiers)
            + sum(d.exchange_cost[a, b] * m.sent[a, b, t] for a, b in m.lines)
            + SPILL_COST * sum(m.spill[r, t] for r in m.R)
        )

    m.cost = pyo.Objective(expr=sum(DISCOUNT**t * month(t) for t in m.T))
    return m


def _program(m, opening=None):
    @m.Constraint(m.R, m.T)
    def water(m, r, t):
        last = m.stored[r, t - 1] if t else (data().stored if opening is None else opening)[r]
        return m.stored[r, t] + m.spill[r, t] + m.hydro[r, t] == last + m.inflow[r, t]

    return pyscpb.MultistageProgram.from_model(m, time=m.T)


def historical(stages=3):
    m = model(stages)
    m.inflow = pyo.Param(m.R, m.T, mutable=True, initialize=lambda m, r, t: PUBLISHED_JANUARY[r])
    program = _program(m)
    for t in range(1, stages):
        program.random(m.inflow[:, t], pyscpb.Empirical(data().history[:, t % 12]))
    return program


def for_ever():
    """The twelve months repeat at their own discount, and January's inflow is random too."""
    m = model(12)
    m.inflow = pyo.Param(m.R, m.T, mutable=True, initialize=0)
    m.start = pyo.Param(m.R, mutable=True, initialize=dict(enumerate(data().stored)))
    program = _program(m, m.start)
    for t in m.T:
        program.random(m.inflow[:, t], pyscpb.Empirical(data().history[:, t]))
    program.initial_state(m.start, m.stored)
    program.repeat(DISCOUNT**12)
    return program


def continuous(stages=12, noise=None):
    """`noise` may list for each stage the draws that stand in for its normal distribution."""
    d, m = data(), model(stages)
    m.noise = pyo.Param(m.R, m.T, mutable=True, initialize=0)
    m.inflow = pyo.Var(m.R, m.T)

    @m.Constraint(m.R, m.T)
    def weather(m, r, t):
        if not t:
            return m.inflow[r, t] == d.january[r]
        gamma, usual = d.gamma[t % 12, r], d.exp_mu[t % 12, r]
        carried = gamma * usual / d.exp_mu[(t - 1) % 12, r] * m.inflow[r, t - 1]
        return m.inflow[r, t] == pyo.exp(m.noise[r, t]) * ((1 - gamma) * usual + carried)

    program = _program(m)
    for t in range(1, stages):
        distribution = scipy.stats.multivariate_normal(np.zeros(4), d.sigma[t % 12])
        program.random(m.noise[:, t], distribution if noise is None else pyscpb.Empirical(noise[t]))
    return program

"""Lagrangian cuts on lot sizing, against a dynamic program over whole stocks."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyscpb
from tests.multistage.known import by_sddp
from tests.programs import tuned

PERIODS, MOST, SETUP, HELD, LOST = 5, 30, 25, 1, 9


def lot_sizing(demands):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(PERIODS)
    m.demand = pyo.Param(m.T, mutable=True, initialize=1)
    m.runs = pyo.Var(m.T, within=pyo.Binary)
    m.made, m.lost = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.held = pyo.Var(m.T, bounds=(0, MOST))
    m.setup = pyo.Constraint(m.T, rule=lambda m, t: m.made[t] <= 3 * MOST * m.runs[t])
    m.balance = pyo.Constraint(
        m.T,
        rule=lambda m, t: (
            m.held[t] == (m.held[t - 1] if t > 1 else 0) + m.made[t] + m.lost[t] - m.demand[t]
        ),
    )
    m.cost = pyo.Objective(
        expr=sum(SETUP * m.runs[t] + HELD * m.held[t] + LOST * m.lost[t] for t in m.T)
    )
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, pyscpb.Empirical(demands))
    return by_sddp(program)


def optimum(demands):
    """With whole demands, some optimal policy keeps whole stocks."""
    stocks, later = np.arange(MOST + 1), np.zeros(MOST + 1)
    for _ in range(PERIODS):
        needed = stocks - stocks[:, None] + demands[:, None, None]
        costs = np.where(needed < 0, np.inf, np.minimum(SETUP, LOST * needed))
        later = (costs + HELD * stocks + later).min(axis=2).mean(axis=0)
    return later[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_cuts_close_most_of_what_the_relaxation_leaves(seed):
    demands = np.random.default_rng(seed).choice(np.arange(2, 13), 4, replace=False)
    best, settings = optimum(demands), {"gap": 0.01, "max_samples": 60_000}
    relaxed = tuned(lot_sizing(demands), lagrangian_integers=0).solve(**settings)
    result = lot_sizing(demands).solve(**settings)
    assert result.details["bound"] <= best * (1 + 1e-7) <= result.objective.mean * (1 + 2e-7)
    assert best - result.details["bound"] < (best - relaxed.details["bound"]) / 2

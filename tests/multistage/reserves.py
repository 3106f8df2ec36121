"""Multistage programs in which a rare event decides the optimum, with closed forms for the costs.

A reserve is bought once at 1. Each period buys an ordinary demand of 50 on average, and pays a
penalty for any loss beyond the reserve. The reserve alone thus gives a policy's true cost.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb
from tests.statistics.known import normal_excess

PERIODS, ORDINARY = 3, 150.0


@dataclass(frozen=True)
class Reserve:
    model: pyo.ConcreteModel
    program: pyscpb.MultistageProgram
    penalties: Callable  # their mean over all periods, as a function of the reserve

    def cost(self, reserve):
        return ORDINARY + reserve + self.penalties(reserve)

    @property
    def optimum(self):
        return min(self.cost(reserve) for reserve in np.arange(0, 400, 0.05))


def reserve_against(shock, penalty, loss=lambda m, t: m.shock[t, 0], units=1):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(PERIODS)
    m.units = pyo.Set(initialize=range(units))
    m.shock = pyo.Param(m.T, m.units, mutable=True, initialize=0)
    m.demand = pyo.Param(m.T, mutable=True, initialize=50)
    m.reserve = pyo.Var(within=pyo.NonNegativeReals)
    m.bought, m.lost = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.met = pyo.Constraint(m.T, rule=lambda m, t: m.bought[t] >= m.demand[t])
    m.held = pyo.Constraint(m.T, rule=lambda m, t: m.reserve + m.lost[t] >= loss(m, t))
    m.cost = pyo.Objective(expr=m.reserve + sum(m.bought[t] + penalty * m.lost[t] for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, scipy.stats.uniform(30, 40))
    program.random(m.shock, shock)
    return m, program


def poisson_count():
    """Each failure loses 80, and a period has 1e-5 of them on average."""
    failures, counts = scipy.stats.poisson(1e-5), np.arange(6)
    built = reserve_against(failures, 2e5, lambda m, t: 80 * m.shock[t, 0])
    chances = failures.pmf(counts)
    return Reserve(*built, lambda x: PERIODS * 2e5 * chances @ (80 * counts - x).clip(min=0))


def mixture():
    """One period in 10,000 loses ten times the usual. The best reserve covers most of that."""
    parts = [scipy.stats.Normal(mu=20, sigma=3), scipy.stats.Normal(mu=200, sigma=20)]
    built = reserve_against(scipy.stats.Mixture(parts, weights=[0.9999, 0.0001]), 1e4)

    def lost(x):
        return 0.9999 * normal_excess(x, 20, 3) + 0.0001 * normal_excess(x, 200, 20)

    return Reserve(*built, lambda x: PERIODS * 1e4 * lost(x))


def two_outages(units=5, chance=1e-3, penalty=2e4):
    """A spare covers one outage among five units, and each further one loses 100.

    Two come together once in 100,000 periods. At this penalty no reserve pays.
    """
    built = reserve_against(
        scipy.stats.bernoulli(chance), penalty, lambda m, t: 100 * (sum(m.shock[t, :]) - 1), units
    )
    counts = np.arange(units + 1)
    chances = scipy.stats.binom(units, chance).pmf(counts)
    return Reserve(
        *built, lambda x: PERIODS * penalty * chances @ (100 * (counts - 1) - x).clip(min=0)
    )


def last_of_many_outages():
    """Only the sixth unit's outage matters, and it is not the rarest."""
    chances = np.tile([1e-7] * 5 + [1e-5], PERIODS)
    built = reserve_against(
        scipy.stats.bernoulli(chances),
        1e5,
        lambda m, t: 100 * m.shock[t, 5] + sum(m.shock[t, k] for k in range(5)) - 5,
        units=6,
    )
    return Reserve(*built, lambda x: PERIODS * max(95 - x, 0))


def outages_in_a_row():
    """Only an outage that follows another is a loss."""
    built = reserve_against(
        scipy.stats.bernoulli(0.002),
        5e4,
        lambda m, t: 100 * (m.shock[t, 0] + (m.shock[t - 1, 0] if t > 1 else 0) - 1),
    )
    return Reserve(*built, lambda x: (PERIODS - 1) * 5e4 * 0.002**2 * max(100 - x, 0))


def sampled_outage():
    """A function draws a loss of 100 once in 100,000 periods."""
    built = reserve_against(lambda rng, size: 100.0 * (rng.random(size) < 1e-5), 2e5)
    return Reserve(*built, lambda x: PERIODS * 2 * max(100 - x, 0))


PROBLEMS = {
    each.__name__: each
    for each in (
        poisson_count,
        mixture,
        two_outages,
        last_of_many_outages,
        outages_in_a_row,
        sampled_outage,
    )
}

"""A battery and a reservoir under autoregressions, and their dynamic programs in NumPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy import stats

import pyscpb
from models import battery
from models.battery import CAPACITY, END_PRICE, KEPT, PERSISTENCE, POWER, WEAR

LEVELS = np.arange(0, CAPACITY + 1, POWER)  # the value is linear between these charges


def neighbours(grid, values):
    """Return the grid point below each value, and the weight of the one above."""
    below = (grid.searchsorted(values) - 1).clip(0, len(grid) - 2)
    return below, ((values - grid[below]) / (grid[1] - grid[0])).clip(0, 1)


@dataclass(frozen=True)
class Battery:
    hours: int = 24
    log: bool = False

    @property
    def spread(self):
        return 0.2 if self.log else battery.SPREAD

    def process(self):
        noise = stats.norm(0, self.spread)
        return pyscpb.Autoregressive(battery.forecast(self.hours), PERSISTENCE, noise, log=self.log)

    def program(self, distribution=None):
        m = battery.model(self.hours)
        program = pyscpb.MultistageProgram.from_model(m, time=m.hours)
        program.random(m.price, distribution or self.process())
        return program

    def prices(self, z, hours=slice(None)):
        mean = battery.forecast(self.hours)[hours]
        return mean * np.exp(z) if self.log else mean + z

    def deviations(self, count, seed):
        steps = stats.qmc.MultivariateNormalQMC(np.zeros(self.hours), seed=seed).random(count)
        weights = np.tril(PERSISTENCE ** np.subtract.outer(*[np.arange(self.hours)] * 2).clip(0))
        return self.spread * steps @ weights.T

    @cached_property
    def grid(self):
        return np.linspace(-12, 12, 1201) * self.spread

    @cached_property
    def later(self):
        """The mean profit after each hour, and before the first, by z and by level of charge."""
        chances = stats.norm.pdf(self.grid, PERSISTENCE * self.grid[:, None], self.spread)
        chances /= chances.sum(axis=1, keepdims=True)
        found = [np.tile(END_PRICE * (LEVELS - 10.0), (len(self.grid), 1))]
        for hour in reversed(range(self.hours)):
            found.append(chances @ self.best(self.prices(self.grid, hour), found[-1]))
        return found[::-1]

    @staticmethod
    def best(prices, later):
        """Return the profit from an hour on, for each price and level before it."""
        buying, selling = -POWER * prices[:, None], POWER * (KEPT * prices[:, None] - WEAR)
        padded = np.pad(later, ((0, 0), (1, 1)), constant_values=-np.inf)
        options = [
            later,
            later + buying + selling,
            padded[:, 2:] + buying,
            padded[:, :-2] + selling,
        ]
        return np.max(options, axis=0)

    def value(self, hour, z, charge):
        """Return the mean profit after so many hours."""
        row = [np.interp(z, self.grid, own) for own in self.later[hour].T]
        return float(np.interp(charge, LEVELS, row))

    @property
    def optimum(self):
        return self.value(0, 0.0, 10)

    def true_profit(self, program, result, paths=1024):
        """Return a policy's mean profit: the optimum, less what each decision gives away."""
        z, lost = self.deviations(paths, 0), 0.0
        prices = self.prices(z)
        table = program.simulate(result, scenarios=prices)
        charge, bought, drawn = (
            table[name].to_numpy().reshape(z.shape) for name in ("charge", "bought", "drawn")
        )
        earned = (KEPT * prices - WEAR) * drawn - prices * bought

        def at(values, charges):
            below, up = neighbours(LEVELS, charges)
            rows = np.arange(paths)
            return (1 - up) * values[rows, below] + up * values[rows, below + 1]

        for hour, before in enumerate(np.column_stack([np.full(paths, 10.0), charge]).T[:-1]):
            later = np.column_stack(
                [np.interp(z[:, hour], self.grid, own) for own in self.later[hour + 1].T]
            )
            best = at(self.best(prices[:, hour], later), before)
            lost += (best - earned[:, hour] - at(later, charge[:, hour])).mean()
        return self.optimum - lost


@dataclass(frozen=True)
class Reservoir:
    """It sells its water at a price that is low when the inflow is high. Both are lognormal."""

    months: int = 12
    size, turbine, start, end_price = 200, 45, 100, 45
    coefficients, spreads, correlation = np.array([0.7, 0.8]), np.array([0.3, 0.15]), -0.5

    @property
    def means(self):
        angle = 2 * np.pi * np.arange(self.months) / 12
        return np.column_stack([25 + 15 * np.sin(angle), 50 + 10 * np.cos(angle)])

    @property
    def covariance(self):
        return np.outer(self.spreads, self.spreads) * np.where(np.eye(2), 1, self.correlation)

    def program(self):
        m = pyo.ConcreteModel()
        m.T = pyo.RangeSet(self.months)
        m.inflow, m.price = (pyo.Param(m.T, mutable=True, initialize=1) for _ in range(2))
        m.volume, m.sold = (
            pyo.Var(m.T, bounds=(0, self.size)),
            pyo.Var(m.T, bounds=(0, self.turbine)),
        )
        m.water = pyo.Constraint(
            m.T,
            rule=lambda m, t: (
                m.volume[t] + m.sold[t] <= (m.volume[t - 1] if t > 1 else self.start) + m.inflow[t]
            ),
        )
        left = self.end_price * (m.volume[self.months] - self.start)
        m.profit = pyo.Objective(expr=sum(m.price[t] * m.sold[t] for t in m.T) + left, sense=-1)
        program = pyscpb.MultistageProgram.from_model(m, time=m.T)
        noise = stats.multivariate_normal(cov=self.covariance)
        process = pyscpb.Autoregressive(self.means, self.coefficients, noise, log=True)
        program.random([m.inflow, m.price], process)
        return program

    @cached_property
    def optimum(self):
        """By a grid of 41 deviations of each series and 101 volumes, to about 0.1%."""
        line, volumes = np.linspace(-7, 7, 41), np.linspace(0, self.size, 101)
        z = np.stack(np.meshgrid(*np.outer(self.spreads, line), indexing="ij"), -1).reshape(-1, 2)
        step = stats.multivariate_normal(cov=self.covariance)
        chances = step.pdf(z - (self.coefficients * z)[:, None])
        chances = sp.csr_array(chances * (chances > 1e-9))
        chances = chances / chances.sum(axis=1)[:, None]
        later = np.tile(self.end_price * (volumes - self.start), (len(z), 1))
        for mean in self.means[::-1]:
            inflow, price = (mean * np.exp(z)).T[..., None]
            water, target = (
                volumes + inflow,
                volumes[(later - price * volumes).argmax(axis=1), None],
            )
            kept = np.clip(target, water - self.turbine, water).clip(0, self.size)
            below, up = neighbours(volumes, kept)
            ends = [np.take_along_axis(later, below + k, axis=1) for k in (0, 1)]
            sold = np.minimum(water - kept, self.turbine)
            later = chances @ (price * sold + (1 - up) * ends[0] + up * ends[1])
        return float(np.interp(self.start, volumes, later[len(z) // 2]))

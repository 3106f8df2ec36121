"""The stochastic utility problem: min E[φ(Σ (i/n + ξ_i) x_i)] over the unit simplex.

ξ is standard normal, and φ is convex and piecewise linear with ten breakpoints in [0, 1]. Liang,
Guigues and Monteiro do not give their φ. This one joins points of 10 + 18 t², which gives values
of the size of theirs. At any n:

    problem = Utility(100_000)
    pyscpb.minimize(problem.oracle, problem.sample, pyscpb.Simplex(), problem.start)

`build` writes the same problem in Pyomo.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

KNOTS = np.linspace(0, 1, 12)
HEIGHTS = 10 + 18 * KNOTS**2
SLOPES = np.diff(HEIGHTS) / np.diff(KNOTS)
INTERCEPTS = HEIGHTS[:-1] - SLOPES * KNOTS[:-1]


class Utility:
    def __init__(self, n: int = 2000) -> None:
        self.means = np.arange(1, n + 1) / n
        self.start = np.full(n, 1 / n)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(len(self.means))

    def oracle(self, x: np.ndarray, xi: np.ndarray) -> tuple[float, np.ndarray]:
        weights = self.means + xi
        pieces = INTERCEPTS + SLOPES * (weights @ x)
        highest = pieces.argmax()
        return float(pieces[highest]), SLOPES[highest] * weights

    def expected_cost(self, x: np.ndarray) -> float:
        """The exact objective: φ is a line plus hinges, and its argument is normal."""
        mean, deviation = self.means @ x, np.linalg.norm(x)
        z = (mean - KNOTS[1:-1]) / deviation
        hinges = deviation * (z * scipy.stats.norm.cdf(z) + scipy.stats.norm.pdf(z))
        return float(INTERCEPTS[0] + SLOPES[0] * mean + np.diff(SLOPES) @ hinges)


def build(n: int = 20) -> pyscpb.TwoStageProgram:
    first = pyo.ConcreteModel()
    first.x = pyo.Var(range(1, n + 1), within=pyo.NonNegativeReals)
    first.simplex = pyo.Constraint(expr=sum(first.x.values()) == 1)

    second = pyo.ConcreteModel()
    second.xi = pyo.Param(range(1, n + 1), mutable=True, initialize=0)
    second.t = pyo.Var()
    second.phi = pyo.Var()
    second.weighted_sum = pyo.Constraint(
        expr=second.t == sum((i / n + second.xi[i]) * first.x[i] for i in first.x)
    )
    second.pieces = pyo.Constraint(
        range(len(SLOPES)), rule=lambda m, k: m.phi >= INTERCEPTS[k] + SLOPES[k] * m.t
    )
    second.cost = pyo.Objective(expr=second.phi)

    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.xi, scipy.stats.norm())
    return program

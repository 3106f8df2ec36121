"""The first two-stage problem of Liang, Guigues and Monteiro: a quadratic second stage.

    min cᵀx + E[ min ½ (ξᵀz)² + ‖z‖² + ξᵀz ],  z = (x, y),

with x and y each in a simplex and ξ normal. The paper's instances are random and unpublished;
`seed` draws one by the same recipe. It uses n = 50 and 100, and `total=100` in one experiment.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb


def parts(
    n: int = 50, seed: int = 0, total: float = 1.0
) -> tuple[pyo.ConcreteModel, pyo.ConcreteModel, list[tuple[Any, Any]]]:
    """Both stages, and each random element with its own independent SciPy distribution."""
    rng = np.random.default_rng(seed)
    means, deviations = rng.uniform(5, 25, 2 * n), rng.uniform(5, 15, 2 * n)
    c = rng.uniform(1, 3, n)

    first = pyo.ConcreteModel()
    first.x = pyo.Var(range(n), within=pyo.NonNegativeReals)
    first.simplex = pyo.Constraint(expr=sum(first.x.values()) == total)
    first.cost = pyo.Objective(expr=sum(c[i] * first.x[i] for i in range(n)))

    second = pyo.ConcreteModel()
    second.xi = pyo.Param(range(2 * n), mutable=True, initialize=dict(enumerate(means)))
    second.y = pyo.Var(range(n), within=pyo.NonNegativeReals)
    second.simplex = pyo.Constraint(expr=sum(second.y.values()) == 1)
    z = [*first.x.values(), *second.y.values()]
    product = sum(second.xi[i] * z[i] for i in range(2 * n))
    second.cost = pyo.Objective(expr=0.5 * product**2 + sum(v**2 for v in z) + product)

    distributions = [
        (second.xi[i], scipy.stats.norm(means[i], deviations[i])) for i in range(2 * n)
    ]
    return first, second, distributions


def build(n: int = 50, seed: int = 0, total: float = 1.0) -> pyscpb.TwoStageProgram:
    first, second, distributions = parts(n, seed, total)
    program = pyscpb.TwoStageProgram(first, second)
    program.random(
        second.xi, {element.index(): distribution for element, distribution in distributions}
    )
    return program

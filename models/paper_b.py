"""The second two-stage problem of Liang, Guigues and Monteiro: a quadratic row joins the stages.

    min cᵀx + E[ min ½ (ξᵀz)² + ‖z‖² + ξᵀz ],  z = (x, y),

with ‖x − 10‖ ≤ radius, ‖y − 1‖² + ‖x − 10‖² ≤ coupling_radius², and ξ normal. The paper's
instances are random and unpublished; `seed` draws one by the same recipe. It uses n = 50 and 100.

With the paper's radii the joining row never binds. With `radius=20, coupling_radius=20.5` it
does, and every decision still has a feasible second stage.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

CENTRE = 10.0


def build(
    n: int = 50, seed: int = 0, radius: float = 100.0, coupling_radius: float = 200.0
) -> pyscpb.TwoStageProgram:
    rng = np.random.default_rng(seed)
    means, deviations = rng.uniform(-5, 5, 2 * n), rng.uniform(0, 10, 2 * n)
    c = rng.uniform(-1, 1, n)

    first = pyo.ConcreteModel()
    first.x = pyo.Var(range(n))
    squared_distance = sum((x - CENTRE) ** 2 for x in first.x.values())
    first.ball = pyo.Constraint(expr=squared_distance <= radius**2)
    first.cost = pyo.Objective(expr=sum(c[i] * first.x[i] for i in range(n)))

    second = pyo.ConcreteModel()
    second.xi = pyo.Param(range(2 * n), mutable=True, initialize=dict(enumerate(means)))
    second.y = pyo.Var(range(n))
    second.coupling = pyo.Constraint(
        expr=sum((y - 1) ** 2 for y in second.y.values()) + squared_distance <= coupling_radius**2
    )
    z = [*first.x.values(), *second.y.values()]
    product = sum(second.xi[i] * z[i] for i in range(2 * n))
    second.cost = pyo.Objective(expr=0.5 * product**2 + sum(v**2 for v in z) + product)

    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.xi, {i: scipy.stats.norm(means[i], deviations[i]) for i in range(2 * n)})
    return program

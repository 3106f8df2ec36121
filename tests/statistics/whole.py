"""Problems with integer recourse and continuous demand, whose costs have closed forms."""

import numpy as np
import pyomo.environ as pyo
import scipy.optimize
import scipy.stats

import pyscpb
from tests.statistics.known import Known

LOAD, OWNED, HIRED = 20.0, 60.0, 150.0  # what a truck carries, and costs


def fleet(distributions, domain=pyo.NonNegativeIntegers):
    """Each depot owns some trucks, and hires whole ones for the rest of its demand."""
    m, depots = pyo.ConcreteModel(), range(len(distributions))
    m.demand = pyo.Param(depots, mutable=True, initialize=100)
    m.owned = pyo.Var(depots, within=domain, bounds=(0, 20))
    m.hired = pyo.Var(depots, within=pyo.NonNegativeIntegers)
    m.carried = pyo.Constraint(
        depots, rule=lambda m, d: LOAD * (m.owned[d] + m.hired[d]) >= m.demand[d]
    )
    m.cost = pyo.Objective(expr=sum(OWNED * m.owned[d] + HIRED * m.hired[d] for d in depots))
    program = pyscpb.TwoStageProgram.from_model(m, [m.owned])
    program.random(m.demand, dict(enumerate(distributions)))
    return m, program


def depot_cost(owned, distribution):
    """The k-th truck is hired whenever the demand passes what the others carry."""
    return OWNED * owned + HIRED * distribution.sf(LOAD * (owned + np.arange(200))).sum()


def trucks():
    distributions = [scipy.stats.gamma(6, scale=mean / 6) for mean in (70, 100, 135)]
    optimum = sum(
        min(depot_cost(owned, distribution) for owned in range(21))
        for distribution in distributions
    )
    return Known(
        fleet(distributions)[1], lambda owned: sum(map(depot_cost, owned, distributions)), optimum
    )


def shared_trucks():
    """A share of a truck can be owned, so the first stage is continuous."""
    distribution = scipy.stats.gamma(6, scale=100 / 6)
    best = scipy.optimize.minimize_scalar(depot_cost, bounds=(0, 20), args=(distribution,))
    program = fleet([distribution], pyo.NonNegativeReals)[1]
    return Known(program, lambda owned: depot_cost(owned[0], distribution), best.fun)


PROBLEMS = {f.__name__: f for f in (trucks, shared_trucks)}

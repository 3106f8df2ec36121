"""Every route, when it is forced, reaches the optimum that enumeration gives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from pyscpb.twostage.saa.routes import ROUTES, route_for
from tests.programs import tuned

DEMANDS = np.random.default_rng(0).integers(1, 30, (25, 2))
PRICES, PACK, PACK_PRICE = np.array([1.0, 1.7]), 4, 11.0
KINDS = [(False, False), (True, False), (True, True)]  # whole stocks, and whole rush packs


def stocking(whole_stock, whole_packs):
    """What the stock lacks is rushed in packs."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(2), mutable=True, initialize=1)
    m.stock = pyo.Var(range(2), bounds=(0, 30), within=pyo.Integers if whole_stock else pyo.Reals)
    m.packs = pyo.Var(range(2), bounds=(0, 8), within=pyo.Integers if whole_packs else pyo.Reals)
    m.met = pyo.Constraint(
        range(2), rule=lambda m, i: m.stock[i] + PACK * m.packs[i] >= m.demand[i]
    )
    m.cost = pyo.Objective(
        expr=sum(PRICES[i] * m.stock[i] + PACK_PRICE * m.packs[i] for i in m.stock)
    )
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, pyscpb.Empirical(DEMANDS))
    return program


def optimum(whole_packs):
    """The demands are whole, so a whole stock is optimal in any case."""
    stocks = np.arange(31)[:, None]
    packs = (DEMANDS[:, None] - stocks).clip(min=0) / PACK
    rushed = PACK_PRICE * (np.ceil(packs) if whole_packs else packs).mean(axis=0)
    return (PRICES * stocks + rushed).min(axis=0).sum()


# The route for other risk measures than CVaR is tested with them, in tests/docs.
FOR_THE_MEAN = [route for route in ROUTES if route.name != "risk-adjusted"]


@pytest.mark.parametrize("route", FOR_THE_MEAN, ids=lambda route: route.name)
def test_a_forced_route_reaches_the_optimum(route, monkeypatch):
    kinds = [kind for kind in KINDS if route.applies(stocking(*kind)._compile(), len(DEMANDS))]
    assert kinds
    taken, solve = [], type(route).solve_exactly
    monkeypatch.setattr(
        type(route), "solve_exactly", lambda *given: taken.append(1) or solve(*given)
    )
    for kind in kinds:
        taken.clear()
        result = tuned(stocking(*kind), route=route.name).solve(gap=0, workers=1)
        assert taken
        assert (result.status, result.objective.mean) == ("optimal", approx(optimum(kind[1])))


def test_a_forced_route_that_does_not_apply_gives_way():
    problem = tuned(stocking(False, False)._compile(), route="integer L-shaped")
    assert route_for(problem, 25).name == "L-shaped"


def test_each_route_has_a_name_of_its_own():
    assert len({route.name for route in ROUTES}) == len(ROUTES)

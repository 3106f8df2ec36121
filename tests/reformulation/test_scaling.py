"""Other units, stand-ins for infinity and large penalties change no answer."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from tests.differential.programs import BY_CUTS, no_extensive_form
from tests.programs import tuned

DEMANDS = np.array([[40.0, 9], [60, 3], [80, 7], [100, 1], [120, 5]])


def stocking(cost=1.0, x=1.0, y=1.0, row=1.0, most=500.0, penalty=3.0, big=None, kind="linear"):
    """Two products at 1 each. A shortage costs 3 of the first and `penalty` of the second."""
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x = pyo.Var(range(2), bounds=lambda _, i: (0, most / (x, 1)[i]))
    stock = [x * first.x[0], first.x[1]]
    first.cost = pyo.Objective(expr=cost * sum(stock))
    if big:
        first.room = pyo.Constraint(expr=sum(stock) <= big)
    second.demand = pyo.Param(range(2), mutable=True, initialize=1)
    second.y = pyo.Var(range(2), bounds=lambda _, i: (0, most / (y, 1)[i]))
    short = [y * second.y[0], second.y[1]]
    second.met = pyo.Constraint(range(2))
    for i, unit in enumerate((row, 1)):
        second.met[i] = unit * (stock[i] + short[i]) >= unit * second.demand[i]
    if big:
        second.room = pyo.Constraint(range(6), rule=lambda _, k: short[0] + k * short[1] <= big)
    total = 3 * short[0] + penalty * short[1]
    if kind != "linear":  # a term that is 0 at its best
        second.z = pyo.Var()
        total += {"quadratic": second.z**2, "conic": second.z + 2}.get(kind, pyo.cosh(second.z) - 1)
    if kind == "conic":
        second.disc = pyo.Constraint(expr=second.z**2 <= 4)
    second.cost = pyo.Objective(expr=cost * total)
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.demand, pyscpb.Empirical(DEMANDS))
    return program


CHANGES = [
    *({name: factor} for name in ("cost", "x", "y", "row") for factor in (1e-6, 1e6)),
    *({name: size} for name in ("most", "big") for size in (1e9, 1e15, 1e30)),
    *({"penalty": penalty} for penalty in (1e6, 1e9)),
    {"cost": 1e-6, "x": 1e6, "y": 1e-6, "row": 1e6},
    {"penalty": 1e9, "most": 1e9, "big": 1e9},
]


@pytest.mark.parametrize("cuts", [False, True])
@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_the_optimum_is_the_same(change, cuts):
    program = stocking(**change)
    if cuts:
        with no_extensive_form():
            result = tuned(program, **BY_CUTS).solve(workers=1)
    else:
        result = program.solve(workers=1)
    # The first stock is the 2/3 quantile, and so is the second unless its penalty is huge.
    second, short = (9, 0) if "penalty" in change else (7, 3 * 2 / 5)
    assert result.status == "optimal"
    assert result.decision == approx({"x[0]": 100 / change.get("x", 1), "x[1]": second}, rel=1e-7)
    total = 100 + 3 * 20 / 5 + second + short
    assert result.objective.mean / change.get("cost", 1) == approx(total, rel=1e-7)


@pytest.mark.parametrize("kind", ["quadratic", "conic", "nonlinear"])
@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_curved_stages_too(change, kind, request):
    if kind == "nonlinear":
        request.getfixturevalue("ipopt")
    result = stocking(**change, kind=kind).solve(workers=1)
    total = 112 + (9 if "penalty" in change else 8.2)
    assert result.decision["x[0]"] * change.get("x", 1) == approx(100, rel=1e-5)
    assert result.objective.mean / change.get("cost", 1) == approx(total, rel=1e-5)


@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_a_second_stage_is_reported_in_the_users_units(change):
    cost, x, y, row = (change.get(name, 1) for name in ("cost", "x", "y", "row"))
    found = stocking(**change).recourse(
        {"x[0]": 50 / x, "x[1]": 9}, {"demand[0]": 70, "demand[1]": 4}
    )
    assert found.value / cost == approx(60)
    assert found.solution["y[0]"] * y == approx(20)
    assert found.subgradient["x[0]"] / cost / x == approx(-3)
    assert found.duals["met[0]"] / cost * row == approx(3)

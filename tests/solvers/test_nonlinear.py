"""Smooth models, through the public interface."""

import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from models import paper_a, paper_b
from pyscpb.core.errors import InfeasibleError, UnboundedError
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("ipopt")


def harvest(gain, scale=1.0, equality=False, bounds=(0, None), most=10, price=1.0):
    """Buy x at `price`, and then gain ξ × gain(y) from y ≤ x. The mean of ξ is 2."""
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x = pyo.Var(bounds=(0, most))
    first.cost = pyo.Objective(expr=scale * price * first.x)
    second.xi = pyo.Param(mutable=True, initialize=2, within=pyo.PositiveReals)
    second.y, second.rest = pyo.Var(bounds=bounds), pyo.Var(bounds=(0, None))
    used = second.y + second.rest == first.x if equality else second.y <= first.x
    second.used = pyo.Constraint(expr=used)
    second.cost = pyo.Objective(expr=-scale * second.xi * gain(second.y) + 0 * second.rest)
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.xi, scipy.stats.uniform(1, 2))
    return program


# The gain, and the x at which 2 gain'(x) = 1.
GAINS = {
    "log": (pyo.log, 2.0),
    "sqrt": (pyo.sqrt, 1.0),
    "log1p": (lambda y: pyo.log(1 + y), 1.0),
    "exp": (lambda y: -pyo.exp(-y), math.log(2)),
    "power": (lambda y: y**0.25, 0.5 ** (4 / 3)),
    "quotient": (lambda y: -1 / y, math.sqrt(2)),
    "entropy": (lambda y: -y * pyo.log(y), math.exp(-1.5)),
}


def excess(name, x):
    gain, best = GAINS[name]
    return x - 2 * gain(x) - (best - 2 * gain(best))


@pytest.mark.parametrize("name", GAINS)
def test_auto_reaches_the_closed_form_from_zero(name):
    result = harvest(GAINS[name][0]).solve(gap=0.01, start={"x": 0}, workers=1)
    assert excess(name, result.decision["x"]) < 5e-3


@pytest.mark.parametrize("name", ["log", "sqrt", "exp"])
def test_scpb1_reaches_the_closed_form(name):
    program = harvest(GAINS[name][0], most=4)
    result = program.solve("scpb1", gap=None, max_samples=2000, start={"x": 0}, workers=1)
    assert excess(name, result.decision["x"]) < 0.02


@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize("name", ["sqrt", "log1p", "exp", "entropy"])
def test_a_decision_of_zero_gives_its_value_and_a_valid_cut(name, equality):
    gain = GAINS[name][0]
    found = harvest(gain, equality=equality).recourse({"x": 0}, {"xi": 2})
    assert found.value == approx(-2 * gain(1e-300), abs=1e-3)
    for x in np.geomspace(1e-9, 0.3, 12):
        assert -2 * gain(x) >= found.value + found.subgradient["x"] * x - 1e-7


@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize("name", ["log", "quotient"])
def test_a_pole_is_not_given_a_finite_value(name, equality):
    with pytest.raises(InfeasibleError, match="undefined"):
        harvest(GAINS[name][0], equality=equality).recourse({"x": 0}, {"xi": 2})


@pytest.mark.parametrize("x", [1e-4, 1e-2, 9.0])
def test_a_logarithm_near_its_pole(x):
    found = harvest(pyo.log).recourse({"x": x}, {"xi": 2})
    assert found.value == approx(-2 * math.log(x), abs=1e-5)
    assert found.subgradient["x"] == approx(-2 / x, rel=1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("shift", [0.0, 5.0, 300.0])
def test_any_size_of_cost_and_a_domain_that_no_bound_shows(scale, shift):
    program = harvest(lambda y: pyo.log(y - shift), scale, bounds=(None, None), most=1000)
    found = program.recourse({"x": shift + 4}, {"xi": 2})
    assert (found.value / scale, found.subgradient["x"] / scale) == approx(
        (-2 * math.log(4), -0.5), rel=1e-5
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_start_outside_the_domain_is_cut_off(scale):
    program = harvest(lambda y: pyo.log(y - 5), scale, bounds=(None, None))
    result = program.solve(gap=0.01, start={"x": 1}, workers=1)
    assert result.decision["x"] == approx(7, abs=0.1)


@pytest.mark.parametrize("gain", [pyo.log, pyo.sqrt])
def test_a_gain_without_end_is_unbounded(gain):
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x, second.y = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, None))
    second.xi = pyo.Param(mutable=True, initialize=1)
    second.least = pyo.Constraint(expr=second.y >= first.x + second.xi)
    second.cost = pyo.Objective(expr=-gain(second.y))
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.xi, scipy.stats.uniform())
    with pytest.raises(UnboundedError, match="along y"):
        program.recourse({"x": 1}, {"xi": 0.5})


@pytest.mark.parametrize("name", ["A", "B", "binding B"])
def test_the_fast_solver_ipopt_and_finite_differences_agree(name):
    n, rng = 10, np.random.default_rng(1)
    direction = rng.normal(size=n)
    if name == "A":
        program, x, xi = paper_a.build(n), rng.dirichlet(np.ones(n)), rng.normal(15, 10, 2 * n)
    else:
        program = paper_b.build(n, 0, *((20, 20.5) if name == "binding B" else (100, 200)))
        x, xi = 10 + 19.9 * direction / np.linalg.norm(direction), rng.normal(0, 5, 2 * n)

    def at(point):
        scenario = {f"xi[{i}]": value for i, value in enumerate(xi)}
        return program.recourse({f"x[{i}]": value for i, value in enumerate(point)}, scenario)

    fast = at(x)
    slope = np.array(list(fast.subgradient.values()))
    if name != "A":
        used = sum((y - 1) ** 2 for y in fast.solution.values()) + 19.9**2
        binds = used == approx(20.5**2) and fast.duals["coupling"] < -0.1
        assert binds == (name == "binding B")
    changes = [at(x + step).value - at(x - step).value for step in 1e-4 * np.eye(n)]
    assert slope == approx(np.array(changes) / 2e-4, abs=1e-5 * abs(slope).max())
    program.solver = "ipopt"
    slow = at(x)
    assert slow.value == approx(fast.value, rel=1e-5)
    assert slow.subgradient == approx(fast.subgradient, abs=1e-5 * abs(slope).max())


# What the first stage adds to E‖x − ξ‖² with E ξ = (3, 3), and each entry of the optimum.
FIRST_STAGES = {
    "ball": (lambda a, b: (a**2 + b**2 <= 2, 0), 1.0),
    "quadratic row": (lambda a, b: (a**2 + a * b + b**2 <= 12, 0), 2.0),
    "smooth row": (lambda a, b: (pyo.exp(a) + pyo.exp(b) <= 2 * math.e, 0), 1.0),
    "quadratic cost": (lambda a, b: (a + b <= 9, (a + b) ** 2 / 2), 1.5),
    "smooth cost": (lambda a, b: (a + b <= 9, -8 * pyo.log(a) - 8 * pyo.log(b)), 4.0),
}


@pytest.mark.parametrize("method", ["auto", "scpb1"])
@pytest.mark.parametrize("name", FIRST_STAGES)
def test_curved_first_stages(name, method):
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x = pyo.Var(range(2), bounds=(None, None) if name == "ball" else (0.5, 6))
    row, cost = FIRST_STAGES[name][0](*first.x.values())
    first.row, first.cost = pyo.Constraint(expr=row), pyo.Objective(expr=cost)
    second.xi, second.y = pyo.Param(range(2), mutable=True, initialize=3), pyo.Var(range(2))
    second.miss = pyo.Constraint(range(2), rule=lambda m, i: m.y[i] == first.x[i] - m.xi[i])
    second.cost = pyo.Objective(expr=sum(y**2 for y in second.y.values()))
    program = pyscpb.TwoStageProgram(first, second)
    program.random(second.xi, scipy.stats.uniform(2.5, 1))
    result = program.solve(method, gap=None, max_samples=128, workers=1)
    assert list(result.decision.values()) == approx([FIRST_STAGES[name][1]] * 2, abs=0.1)


WITHOUT = """
import sys
sys.modules[sys.argv[1]] = None
import pyscpb
from models import dispatch, paper_a, paper_b
for model in (paper_a, paper_b):
    print(model.build(2).evaluate({"x[0]": 0.5, "x[1]": 0.5}, samples=32, workers=1).mean)
try:
    dispatch.build().solve()
except pyscpb.Error as error:
    print(error)
"""


@pytest.mark.parametrize("package", ["cyipopt", "casadi"])
def test_without_ipopt_squares_still_work_and_the_rest_says_what_to_install(package):
    command = [sys.executable, "-c", WITHOUT, package]
    lines = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    assert len(lines) == 3
    assert f"needs the package {package}" in lines[2]
    assert "conda install -c conda-forge cyipopt" in lines[2]

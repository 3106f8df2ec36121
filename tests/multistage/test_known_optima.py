"""Published optima and closed forms, by the whole tree and by SDDP."""

import inspect

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from models import farmer, inventory
from tests.differential import trees
from tests.multistage import brazil
from tests.multistage.known import SMALL, air_conditioners, by_sddp, inventory_optimum

# The optima of POSTS, of Netlib, and of Consigli and Dempster.
INSTANCES = [
    ("pltexpa-3.cor", "pltexpa-3.tim", "pltexpa-3-6.sto", -13.9693676),
    ("pltexpa-5.cor", "pltexpa-5.tim", "pltexpa-5-6.sto", -23.214073),
    ("fxm.cor", "fxm-3.tim", "fxm-3-6.sto", 18_616.036),
    ("stocfor3.cor", "stocfor3.tim", "stocfor3.sto", -39_976.78394),
    ("lands.cor", "lands.tim", "lands-indep.sto", 719.206667),
    ("lands.cor", "lands.tim", "lands-dep.sto", 722.583667),
    ("sgpf5y-3.cor", "sgpf5y-3.tim", "sgpf5y-3.sto", -3027.603503),
    ("wati-10.cor", "wati-10.tim", "wati-10-16.sto", -2158.751932),
    ("KandW3R.cor", "KandW3R.time", "KandW3R.stoch", 2613),
]


def check(program, optimum):
    result = program.solve(gap=1e-4)
    assert result.status in ("optimal", "gap_reached") and result.gap <= 1e-4
    assert result.objective.mean == pytest.approx(optimum, rel=1e-4)
    assert result.details["bound"] == pytest.approx(optimum, rel=1e-4)
    return result


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
@pytest.mark.parametrize("build", SMALL)
def test_small_models(build, route):
    check(route(build()), SMALL[build])


def test_a_certain_value_is_known_from_the_start():
    assert air_conditioners().solve().decision == {"made[1]": 200, "overtime[1]": 0, "kept[1]": 100}


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
@pytest.mark.parametrize(("core", "time", "stoch", "optimum"), INSTANCES)
def test_instances(smps, core, time, stoch, optimum, route):
    program = pyscpb.read_smps(*(smps / "multistage" / name for name in (core, time, stoch)))
    assert isinstance(program, pyscpb.MultistageProgram)
    check(route(program), optimum)


def test_an_instance_with_millions_of_paths(smps):
    program = pyscpb.read_smps(smps / "multistage" / "pltexpa-7-16.sto")
    result = program.solve(gap=1e-3)
    plain = program.evaluate(result, 2000, confidence=0.999)
    assert result.status == "gap_reached" and plain.low <= result.objective.mean <= plain.high


def test_brazil(smps):
    check(brazil.historical(), brazil.PUBLISHED_OPTIMUM)


def test_an_inventory_with_continuous_demand():
    result, optimum = inventory.build(12).solve(), inventory_optimum(12)
    assert result.status == "gap_reached" and result.gap <= 0.01
    assert result.details["bound"] <= optimum <= result.objective.high <= 1.01 * optimum
    assert result["order[1]"] == pytest.approx(scipy.stats.gamma(4, scale=25).ppf(0.9), rel=0.05)
    lines = inspect.getsource(inventory.build).splitlines()
    assert len([line for line in lines if line.strip()]) + 4 <= 25  # with its imports and a solve


@pytest.mark.filterwarnings("ignore:Some elements of the random parameter")
@pytest.mark.parametrize("seed", [*range(40), 221, 270, 314])  # the last hinge on a rare branch
def test_random_trees(seed):
    assert trees.check(seed)


def test_two_stages_through_both_classes():
    found = []
    for many in (False, True):
        m = farmer.deterministic()
        (harvest,) = m.component_objects(pyo.Param)
        later = [each for each in m.component_objects(pyo.Var) if each is not m.acres]
        program = (
            pyscpb.MultistageProgram.from_model(m, stages=[m.acres, later])
            if many
            else pyscpb.TwoStageProgram.from_model(m, [m.acres])
        )
        usual = np.array([each.value for each in harvest.values()])
        program.random(harvest, pyscpb.Empirical(np.outer([0.8, 1, 1.2], usual)))
        found.append(program.solve())
    assert [each.objective.mean for each in found] == pytest.approx([-108_390] * 2)
    assert found[1].decision == pytest.approx(found[0].decision)


def regulator(periods, distribution):
    """Steer x to 0 at the cost x² + u², where x[t] = x[t - 1] + u[t] + noise[t]."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.noise = pyo.Param(m.T, mutable=True, initialize=0)
    m.x, m.u = pyo.Var(m.T), pyo.Var(m.T)
    m.moved = pyo.Constraint(
        m.T, rule=lambda m, t: m.x[t] == (m.x[t - 1] if t > 1 else 3) + m.u[t] + m.noise[t]
    )
    m.cost = pyo.Objective(expr=sum(m.x[t] ** 2 + m.u[t] ** 2 for t in m.T))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T, before=[m.u])
    program.random(m.noise, distribution)
    curvature = constant = 0.0
    for _ in range(periods):  # Riccati's recursion, for noise of variance 1
        constant += 1 + curvature
        curvature = (1 + curvature) / (2 + curvature)
    return program, 9 * curvature + constant


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
def test_quadratic_stages(route):
    program, optimum = regulator(4, pyscpb.Empirical([-1, 1]))
    check(route(program), optimum)


def test_quadratic_stages_with_normal_noise():
    program, optimum = regulator(3, scipy.stats.norm())
    result = program.solve(gap=0.05)
    assert result.status == "gap_reached"
    assert result.details["bound"] <= optimum <= result.objective.high


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
@pytest.mark.parametrize("least", [0, 0.01])
def test_smooth_stages(ipopt, route, least):
    """With logarithmic utility, each period left consumes an equal share of the wealth."""
    m, gains = pyo.ConcreteModel(), np.array([0.8, 1.5])
    m.T = pyo.RangeSet(3)
    m.gain = pyo.Param(m.T - {1}, mutable=True, initialize=1)
    m.eaten, m.kept = pyo.Var(m.T, bounds=(least, None)), pyo.Var(m.T, bounds=(0, None))
    m.budget = pyo.Constraint(
        m.T,
        rule=lambda m, t: m.eaten[t] + m.kept[t] == (m.gain[t] * m.kept[t - 1] if t > 1 else 30),
    )
    m.utility = pyo.Objective(expr=sum(pyo.log(m.eaten[t]) for t in m.T), sense=pyo.maximize)
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.gain, pyscpb.Empirical(gains))
    result = check(route(program), 3 * np.log(10) + 3 * np.log(gains).mean())
    assert result["eaten[1]"] == pytest.approx(10, rel=0.05)

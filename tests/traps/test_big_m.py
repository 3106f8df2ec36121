"""A big-M switches a quantity off, however large it is."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from tests.differential.programs import BY_CUTS, no_extensive_form
from tests.programs import tuned

RENT, FREIGHT, LOST = (70, 45, 260), (3.0, 4.5, 1.0), 25
LOADS = pyscpb.Empirical([12, 20, 40])  # with the mean 24
BEST = RENT[0] + FREIGHT[0] * 24  # the other depots cost 153 and 284, and none at all 600
CLOSED = {"open": [0, 0, 0]}


def depots(big, load=LOADS, form="direct", scale=1.0, sense=1):
    """Depots that must be rented before they deliver. A load of 1 is `scale` in the model."""
    m, each = pyo.ConcreteModel(), range(3)
    m.cargo = pyo.Param(mutable=True, initialize=24, within=pyo.Reals)
    m.open = pyo.Var(each, within=pyo.Binary)
    m.sent = pyo.Var(each, within=pyo.NonNegativeReals)
    m.lost = pyo.Var(within=pyo.NonNegativeReals)
    m.met = pyo.Constraint(expr=sum(m.sent.values()) + m.lost >= scale * m.cargo)
    first_stage, limited = [m.open], m.sent
    if form in ("sized", "made"):
        m.size = limited = pyo.Var(each, within=pyo.NonNegativeReals)
    if form == "sized":  # the M is in the first stage
        m.within = pyo.Constraint(each, rule=lambda m, i: m.sent[i] <= m.size[i])
        first_stage.append(m.size)
    elif form == "made":  # no row bounds what is made, only its cost does
        m.balance = pyo.Constraint(each, rule=lambda m, i: m.sent[i] == m.size[i])
    if form == "shut":
        m.shut = pyo.Var(each, within=pyo.Binary)
        m.either = pyo.Constraint(each, rule=lambda m, i: m.open[i] + m.shut[i] == 1)
        m.switch = pyo.Constraint(each, rule=lambda m, i: m.sent[i] <= big * (1 - m.shut[i]))
        first_stage.append(m.shut)
    else:
        m.switch = pyo.Constraint(each, rule=lambda m, i: limited[i] <= big * m.open[i])
    running = (sum(FREIGHT[i] * m.sent[i] for i in each) + LOST * m.lost) / scale
    m.cost = pyo.Objective(
        expr=sense * (sum(RENT[i] * m.open[i] for i in each) + running), sense=sense
    )
    program = pyscpb.TwoStageProgram.from_model(m, first_stage)
    program.random(m.cargo, load)
    return program


def opened(result):
    return [result.decision[f"open[{i}]"] for i in range(3)]


@pytest.mark.parametrize("form", ["direct", "sized", "made", "shut"])
@pytest.mark.parametrize(("big", "scale"), [(1e6, 0.002), (2e8, 1), (1e12, 1), (1e19, 1)])
def test_the_optimum_pays_for_its_depot(form, big, scale):
    result = depots(big, form=form, scale=scale).solve(workers=1)
    assert (result.status, opened(result)) == ("optimal", [1, 0, 0])
    assert result.objective.mean == approx(BEST, rel=1e-9)
    assert result.absolute_gap == approx(0, abs=1e-6)
    if form == "sized":
        assert (result.decision["size[1]"], result.decision["size[2]"]) == (0, 0)


@pytest.mark.parametrize("form", ["direct", "sized", "shut"])
def test_a_shrunk_m_lets_the_cuts_find_it(form):
    with no_extensive_form():
        result = tuned(depots(1e10, form=form, sense=-1), **BY_CUTS).solve(workers=1)
    assert (opened(result), result.objective.mean) == ([1, 0, 0], approx(-BEST))


@pytest.mark.parametrize(
    ("form", "load"),
    [
        ("direct", scipy.stats.gamma(16, scale=1.5)),
        ("sized", scipy.stats.uniform(12, 24)),
        ("direct", lambda rng, size: rng.gamma(16, 1.5, size)),  # with no known range
    ],
)
def test_a_sampled_solve_pays_for_it_too(form, load):
    result = depots(1e9, load, form).solve(gap=0.02, confidence=0.999, workers=1)
    assert (result.status, opened(result)) == ("gap_reached", [1, 0, 0])
    assert result.objective.low <= BEST <= result.objective.high + 1e-3


def test_an_m_that_binds_is_kept():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(mutable=True, initialize=1)
    m.licence, m.sold = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.NonNegativeReals)
    m.allowed = pyo.Constraint(expr=m.sold <= 1e9 * m.licence)
    m.profit = pyo.Objective(expr=m.price * m.sold - 5e8 * m.licence, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.licence])
    program.random(m.price, pyscpb.Empirical([-1, 1, 2]))
    result = program.solve(workers=1)
    assert (result.decision, result.objective.mean) == ({"licence": 1}, approx(5e8))


def test_closed_depots_deliver_nothing():
    program = depots(1e10)
    assert program.evaluate(CLOSED).mean == approx(LOST * 24)
    assert program.certify(CLOSED).absolute_gap == approx(LOST * 24 - BEST)
    found = program.recourse(CLOSED, {"cargo": 7})
    assert (found.value, found.solution["lost"]) == approx((LOST * 7, 7))
    table = program.simulate(CLOSED, samples=20)
    assert np.allclose(table["objective"], LOST * table["cargo"])


def test_a_binary_that_is_nearly_0_is_0():
    nearly = {"open": [6e-8, 0, 0]}
    assert depots(1e10).evaluate(nearly).mean == approx(LOST * 24)
    for ask in ("evaluate", "certify", "simulate"):
        with pytest.raises(pyscpb.InfeasibleError, match=r"breaks switch\[0\]"):
            getattr(depots(1e10, form="sized"), ask)({**nearly, "size": [40, 0, 0]})


def test_describe_points_at_the_rows():
    text = depots(1e10).describe()
    assert "second stage: coefficients 1 to 1e+10; costs 1 to 25; sides 12 to 40" in text
    assert "Badly scaled rows, with their coefficients: switch[0] (1 to 1e+10), switch[1]" in text
    assert "met" not in text.split("Badly")[1].splitlines()[0]
    assert "Badly" not in depots(100).describe()


def switched_limit(limit, big, side=lambda limit, big, on: limit + big * (1 - on)):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.on, m.made, m.short = pyo.Var(within=pyo.Binary), pyo.Var(), pyo.Var(bounds=(0, None))
    m.capped = pyo.Constraint(expr=m.made <= side(limit, big, m.on))
    m.met = pyo.Constraint(expr=m.made + m.short >= m.demand)
    m.cost = pyo.Objective(expr=m.short - 100 * m.on)
    program = pyscpb.TwoStageProgram.from_model(m, [m.on])
    program.random(m.demand, pyscpb.Empirical([40.0, 60.0]))
    return program


SIDES = {
    "added": lambda limit, big, on: limit + big * (1 - on),
    "in the coefficient": lambda limit, big, on: limit * on + big * (1 - on),
    "scaled": lambda limit, big, on: (2 * limit - 2 * big * (on - 1)) / 2,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("big", [1e9, 1e12, 1e15, 1e19])
@pytest.mark.parametrize("side", SIDES)
def test_an_m_that_rounds_off_the_side_is_refused_with_a_cure(side, big):
    with pytest.raises(pyscpb.ModelError, match=r"capped has a big-M .* from 0.001 to") as refusal:
        switched_limit(0.001, big, SIDES[side]).solve()
    advised = float(str(refusal.value).split()[-1].rstrip("."))
    cost = switched_limit(0.001, advised, SIDES[side]).solve().objective.mean
    assert cost == approx(50 - 0.001 - 100, abs=1e-7)


def test_a_side_that_python_has_rounded_is_refused():
    with pytest.raises(pyscpb.ModelError, match="capped has a big-M"):
        switched_limit(0.001, 1e9, lambda limit, big, on: limit + big - big * on).solve()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1, 1e9])
def test_the_residue_of_arithmetic_on_an_m_is_no_loss(scale):
    program = switched_limit(0, 0, lambda _, __, on: 0.8 * scale - (0.1 + 0.7) * scale * on)
    assert program.solve().objective.mean == approx(50 - 100)


def test_a_random_limit_keeps_its_digits_beside_an_m():
    program = switched_limit(0, 0, lambda _, __, on: 1e-5 * on.model().demand + 1e15 * (1 - on))
    assert program.solve().objective.mean == approx(50 - 50e-5 - 100, abs=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("limit", "big"), [(30, 1e12), (0.5, 1e12), (30.1, 1e9), (0, 1e12)])
def test_an_m_that_leaves_the_side_its_digits_is_not(limit, big):
    assert switched_limit(limit, big).solve().objective.mean == pytest.approx(50 - limit - 100)


@pytest.mark.parametrize(("opened", "cost"), [(0, 9 * 50), (1, 60 + (40**2 + 60**2) / 200)])
def test_a_quadratic_second_stage_behind_a_big_m(opened, cost):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.on = pyo.Var(within=pyo.Binary)
    m.made, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.switched = pyo.Constraint(expr=m.made <= 1e9 * m.on)
    m.met = pyo.Constraint(expr=m.made + m.short >= m.demand)
    m.cost = pyo.Objective(expr=60 * m.on + m.made**2 / 100 + 9 * m.short)
    program = pyscpb.TwoStageProgram.from_model(m, [m.on])
    program.random(m.demand, pyscpb.Empirical([40.0, 60.0]))
    assert program.evaluate({"on": opened}).mean == pytest.approx(cost)


@pytest.mark.parametrize("whole_loads", [False, True])
@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_switch_of_the_second_stage_that_is_idle_in_some_scenarios(big, whole_loads):
    """A fleet of 3 leaves 0, 1 or 6 loads. Each costs 4, or 1 after a fee of 5."""
    m = pyo.ConcreteModel()
    domain = pyo.NonNegativeIntegers if whole_loads else pyo.NonNegativeReals
    m.loads = pyo.Param(mutable=True, initialize=4)
    m.fleet = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.hired, m.railed, m.by_rail = (
        pyo.Var(within=domain),
        pyo.Var(within=domain),
        pyo.Var(within=pyo.Binary),
    )
    m.met = pyo.Constraint(expr=m.fleet + m.hired + m.railed >= m.loads)
    m.switch = pyo.Constraint(expr=m.railed <= big * m.by_rail)
    m.cost = pyo.Objective(expr=0.1 * m.fleet + 4 * m.hired + m.railed + 5 * m.by_rail)
    program = pyscpb.TwoStageProgram.from_model(m, [m.fleet])
    program.random(m.loads, pyscpb.Empirical([1, 4, 9]))
    assert program.evaluate({"fleet": 3}).mean == approx(0.3 + (0 + 4 + 11) / 3)
    assert program.solve().objective.mean == approx(0.3 + (0 + 4 + 11) / 3)

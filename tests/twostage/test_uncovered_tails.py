"""A hard row against a distribution without bounds."""

import numpy as np
import openpyxl
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from pyscpb.recourse.feasibility import uncovered_tail
from tests.programs import must_serve, newsvendor

NORMAL, LOGNORMAL = stats.norm(100, 20), stats.lognorm(0.3, scale=100)
FIRST_WORDS = "No decision covers every scenario: "


def plant(row, distribution=NORMAL, most=None, domain=pyo.NonNegativeReals, price=1, bend=0):
    """Capacity is built first. What it makes must then satisfy `row`, whatever the need is."""
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=100)
    m.built = pyo.Var(within=domain, bounds=(0, most))
    m.made = pyo.Var(within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(expr=m.made <= m.built)
    m.served = pyo.Constraint(rule=row)
    m.cost = pyo.Objective(expr=price * m.built + 0.1 * m.made + (bend and bend * m.made**2))
    program = pyscpb.TwoStageProgram.from_model(m, [m.built])
    program.random(m.need, distribution)
    return program


def in_full(m):
    return m.made >= m.need


def capped(limit):
    return lambda m: m.made >= pyo.Expr_if(m.need <= limit, m.need, limit)


def usage(distribution=LOGNORMAL):
    """Each of the 10 units that must be made takes a random amount of the capacity."""
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=100)
    m.built = pyo.Var(within=pyo.NonNegativeReals)
    m.made = pyo.Var(bounds=(10, None))
    m.served = pyo.Constraint(expr=m.need * m.made <= m.built)
    m.cost = pyo.Objective(expr=m.built + m.made)
    program = pyscpb.TwoStageProgram.from_model(m, [m.built])
    program.random(m.need, distribution)
    return program


def regions(distribution, row):
    m = pyo.ConcreteModel()
    m.need = pyo.Param(range(2), mutable=True, initialize=100)
    m.built = pyo.Var(within=pyo.NonNegativeReals)
    m.served = pyo.Constraint(rule=row)
    m.cost = pyo.Objective(expr=m.built)
    program = pyscpb.TwoStageProgram.from_model(m, [m.built])
    program.random(m.need, distribution)
    return program


def assert_uncovered(result, side="upper", value="need"):
    first_line = str(result).splitlines()[0]
    assert first_line.startswith(FIRST_WORDS) and first_line in result.notes
    assert "served" in first_line and f"{side} tail of {value}" in first_line
    assert "shortage variable with a penalty" in first_line and "truncate" in first_line
    assert (result.status, result.gap, result.absolute_gap) == ("finished", None, None)


UNCOVERED = {
    "normal": lambda: plant(in_full),
    "far limit on the decision": lambda: plant(in_full, most=5000),
    "count": lambda: plant(in_full, stats.poisson(30)),
    "integer decision": lambda: plant(
        lambda m: 25 * m.made >= m.need, domain=pyo.NonNegativeIntegers
    ),
    "function of the value": lambda: plant(lambda m: m.made >= pyo.sqrt(m.need), LOGNORMAL),
    "function that overflows": lambda: plant(lambda m: m.made >= pyo.exp(m.need / 50)),
    "quadratic row": lambda: plant(lambda m: (m.need - m.made) ** 2 <= 100, LOGNORMAL),
    "extensive form": lambda: plant(in_full, bend=0.001),
    "coefficient of a variable": usage,
    "coefficient": lambda: plant(lambda m: m.built >= m.need * (2 - m.made / 1e3), LOGNORMAL, 900),
    "cap beyond the decision's limit": lambda: plant(capped(400), most=300),
}


@pytest.mark.parametrize("name", UNCOVERED)
def test_the_result_says_first_that_no_decision_covers_every_scenario(name):
    assert_uncovered(UNCOVERED[name]().solve())


@pytest.mark.parametrize("bend", [0, 0.01])
def test_a_network_in_which_every_shop_must_be_served(bend):
    rng, plants, shops = np.random.default_rng(0), range(5), range(20)
    rate, mean = rng.uniform(1, 9, (5, 20)), rng.uniform(10, 60, 20)
    m = pyo.ConcreteModel()
    m.need = pyo.Param(shops, mutable=True, initialize=1)
    m.built = pyo.Var(plants, within=pyo.NonNegativeReals)
    m.ship = pyo.Var(plants, shops, within=pyo.NonNegativeReals)
    m.made = pyo.Constraint(plants, rule=lambda m, i: sum(m.ship[i, :]) <= m.built[i])
    m.served = pyo.Constraint(shops, rule=lambda m, j: sum(m.ship[:, j]) == m.need[j])
    moving = sum(rate[key] * y + (bend and bend * y**2) for key, y in m.ship.items())
    m.cost = pyo.Objective(expr=10 * sum(m.built.values()) + moving)
    program = pyscpb.TwoStageProgram.from_model(m, [m.built])
    program.random(m.need, stats.lognorm(0.3, scale=mean))
    assert_uncovered(program.solve(), value="need[")


def test_a_yield_that_comes_as_near_to_zero_as_one_likes():
    result = plant(lambda m: m.need * m.made >= 5000, LOGNORMAL).solve()
    assert_uncovered(result, "lower")


@pytest.mark.parametrize(
    "distribution",
    [
        stats.multivariate_normal([100, 50], [[400, 100], [100, 100]]),
        stats.multivariate_normal([100, 50], [[400, 200], [200, 100]], allow_singular=True),
        stats.multivariate_t([100, 50], [[400, 100], [100, 100]], df=9),
        pyscpb.GaussianCopula([LOGNORMAL, stats.uniform(0, 50)], 0.5),
    ],
)
def test_joint_distributions(distribution):
    result = regions(distribution, lambda m: m.built >= m.need[0] + m.need[1]).solve()
    assert_uncovered(result, value="need[0]")


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "saa"},
        {"method": "scpb1", "max_samples": 500},
        {"risk": pyscpb.CVaR(0.9)},
        {"gap": None},
    ],
)
def test_other_methods_and_settings(settings):
    assert_uncovered(plant(in_full, most=1000).solve(**settings))


def test_certify_gives_no_gap_either():
    assert_uncovered(plant(in_full).certify({"built": NORMAL.isf(0.004)}))


def test_the_search_ends_after_its_first_sample():
    result = plant(in_full).solve(gap=1e-6)
    assert result.samples < 20_000
    assert NORMAL.sf(result.decision["built"]) <= result.infeasibility < 0.01


def test_every_report_begins_with_it(tmp_path):
    result = plant(in_full).solve()
    for name in ("a.html", "a.xlsx", "a.json"):
        result.save(tmp_path / name)
    assert f"<h1>{FIRST_WORDS}" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["A1"].value.startswith(FIRST_WORDS)
    assert f"<strong>{FIRST_WORDS}" in result._repr_html_() and FIRST_WORDS in repr(result)
    assert str(pyscpb.load_result(tmp_path / "a.json")) == str(result)
    assert str(result).count(FIRST_WORDS) == 1


COVERED = {
    "cap": lambda: plant(capped(130)),
    "cap that no draw reaches": lambda: plant(capped(1e7)),
    "cap written as a difference": lambda: plant(
        lambda m: m.made >= m.need - pyo.Expr_if(m.need >= 130, m.need - 130, 0)
    ),
    "cap in an extensive form": lambda: plant(capped(130), bend=0.001),
    "bounded, in an extensive form": lambda: plant(in_full, stats.uniform(50, 100), bend=0.001),
    "truncated": lambda: plant(in_full, stats.truncnorm(-3, 3, 100, 20)),
    "supply that is never negative": lambda: plant(lambda m: m.made + m.need >= 150, LOGNORMAL),
    "building nothing covers it": lambda: plant(
        lambda m: m.need * m.built <= 5000, LOGNORMAL, price=-1
    ),
    "values that cancel": lambda: regions(
        stats.multivariate_normal([100, 50], [[400, 400], [400, 400]], allow_singular=True),
        lambda m: m.built >= m.need[0] - m.need[1],
    ),
}


@pytest.mark.parametrize("name", COVERED)
def test_nothing_is_said_where_a_decision_does_cover_every_scenario(name):
    result = COVERED[name]().solve(gap=0.05, max_samples=20_000)
    assert "tail" not in str(result) and "uncovered" not in result.details


def test_a_sampler_has_no_known_support_so_it_gets_a_note():
    result = plant(in_full, lambda rng, size: rng.normal(100, 20, size)).solve(gap=0.05)
    assert str(result).startswith("Expected cost")
    assert any(note.startswith("If need has no upper limit") for note in result.notes)


def test_a_thin_tail_is_a_note_that_takes_no_solve(monkeypatch):
    monkeypatch.setattr(uncovered_tail, "Separator", lambda problem, deadline: None)
    distribution = stats.norm(100, 12.5)
    result = newsvendor(distribution).program.solve()
    assert (result.status, result.decision["order"]) == (
        "gap_reached",
        approx(distribution.ppf(0.6), abs=2),
    )
    assert str(result).startswith("Expected profit") and result.infeasibility is None
    [note] = result.notes
    assert "wanted cannot hold far in the lower tail of demand" in note


def test_a_shortage_variable_takes_neither_a_note_nor_a_solve(monkeypatch):
    monkeypatch.setattr(uncovered_tail, "Separator", lambda problem, deadline: None)
    shop = newsvendor(LOGNORMAL)
    shop.second.short = pyo.Var(within=pyo.NonNegativeReals)
    shop.second.wanted.set_value(shop.second.sold + shop.second.short == shop.second.demand)
    assert shop.program.solve().notes == ()


def test_a_thin_tail_that_only_two_rows_together_show():
    shop = newsvendor(stats.lognorm(0.1, scale=100))
    shop.second.contract = pyo.Constraint(expr=shop.second.sold >= 0.2 * shop.second.demand)
    result = shop.program.solve()
    assert result.status == "gap_reached"
    assert "contract cannot hold far in the upper tail of demand" in result.notes[0]


def test_a_thin_tail_stays_a_note_beside_a_cut_from_a_bounded_value():
    shop = must_serve(stats.uniform(50, 100))
    shop.second.room = pyo.Param(mutable=True, initialize=1000)
    shop.second.fits = pyo.Constraint(expr=shop.second.sold <= shop.second.room)
    shop.program.random(shop.second.room, stats.norm(1000, 50))
    result = shop.program.solve()
    assert (result.status, result.decision["order"]) == ("gap_reached", approx(150))
    assert "lower tail of room" in result.notes[0]

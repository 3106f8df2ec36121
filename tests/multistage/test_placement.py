"""A variable is decided in the period that its author meant, or the error asks which that is."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyscpb
from pyscpb import MultistageProgram

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POSITIVE = {"bounds": (0, None)}


def optimum(m, time=None, **keywords):
    """Each period's demand is 20 or 100."""
    program = MultistageProgram.from_model(m, time=m.T if time is None else time, **keywords)
    program.random(m.d, pyscpb.Empirical([20, 100]))
    return program.solve(gap=1e-7, workers=1).objective.mean


def horizon(periods=4):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.d = pyo.Param(m.T, mutable=True, initialize=60)
    m.dear = pyo.Var(m.T, **POSITIVE)
    return m


def served_by(m, cheap):
    """The demand is met at 1 by what `cheap(t)` lists, or at 3."""
    m.need = pyo.Constraint(m.T, rule=lambda m, t: m.dear[t] + sum(cheap(t)) >= m.d[t])
    m.cost = pyo.Objective(expr=sum(sum(cheap(t)) + 3 * m.dear[t] for t in m.T))
    return m


@pytest.mark.parametrize(
    "labels", [["init", "Jan", "Feb", "Mar"], [12, 1, 2, 3], [4, 3, 2, 1], ["z", "c", "b", "a"]]
)
def test_an_opening_stock_does_not_see_the_future(labels):
    m = pyo.ConcreteModel()
    m.S = pyo.Set(initialize=labels)
    m.T = pyo.Set(initialize=labels[1:], within=m.S)
    m.d = pyo.Param(m.T, mutable=True, initialize=60)
    m.stock, m.rush = pyo.Var(m.S, **POSITIVE), pyo.Var(m.T, **POSITIVE)
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == m.stock[m.S.prev(t)] + m.rush[t] - m.d[t]
    )
    m.cost = pyo.Objective(expr=m.stock[labels[0]] + 3 * sum(m.rush.values()))
    totals = np.array([sum(path) for path in itertools.product([20, 100], repeat=3)])
    assert optimum(m) == pytest.approx(min(x + 3 * (totals - x).clip(0).mean() for x in totals))


@pytest.mark.parametrize("closing", ["end", 0, 99])
def test_a_label_after_the_periods_belongs_to_the_last(closing):
    m = pyo.ConcreteModel()
    m.S = pyo.Set(initialize=[1, 2, closing])
    m.T = pyo.Set(initialize=[1, 2], within=m.S)
    m.d, m.owed = pyo.Param(m.T, mutable=True, initialize=60), pyo.Var(m.S)
    m.owed[1].fix(0)
    m.grows = pyo.Constraint(m.T, rule=lambda m, t: m.owed[m.S.next(t)] >= m.owed[t] + m.d[t])
    m.cost = pyo.Objective(expr=m.owed[closing])
    assert optimum(m) == pytest.approx(120)


@pytest.mark.parametrize(
    ("index", "by_period", "at_the_start"),
    [
        (lambda m: pyo.Set(dimen=2, initialize=[("coal", t) for t in m.T]), 240, 400),
        (lambda m: pyo.Set(dimen=2, initialize=[("coal", 2), ("coal", 4)]), 480, 560),
        (lambda m: pyo.RangeSet(3, 4), 480, 560),
        (lambda m: pyo.RangeSet(0, 4), 240, 400),
    ],
)
def test_time_in_an_unrelated_set_is_refused_and_both_keywords_work(index, by_period, at_the_start):
    m = horizon()
    m.I = index(m)
    m.gen = pyo.Var(m.I, **POSITIVE)
    served_by(m, lambda t: [m.gen[i] for i in m.I if i in (t, ("coal", t))])
    with pytest.raises(
        pyscpb.ModelError, match=r"by_period=\[model.gen\].*first_stage=\[model.gen\]"
    ):
        optimum(m)
    assert optimum(m, by_period=[m.gen]) == pytest.approx(by_period)
    assert optimum(m, first_stage=[m.gen]) == pytest.approx(at_the_start)


def test_a_list_of_variables_with_one_for_each_period():
    m = horizon()
    m.gen = pyo.VarList(bounds=(0, None), starting_index=100)
    own = {t: m.gen.add() for t in m.T}
    served_by(m, lambda t: [own[t]])
    with pytest.raises(pyscpb.ModelError, match=r"by_period=\[model.gen\]"):
        optimum(m)
    assert optimum(m, by_period=[m.gen]) == pytest.approx(240)


def test_first_stage_overrules_a_time_index():
    m = horizon()
    m.bid = pyo.Var(m.T, **POSITIVE)
    served_by(m, lambda t: [m.bid[t]])
    assert optimum(m) == pytest.approx(240)
    assert optimum(m, first_stage=[m.bid]) == pytest.approx(400)
    assert optimum(m, first_stage=[m.bid[4]]) == pytest.approx(280)


def test_a_total_is_refused_and_both_keywords_work():
    m = horizon(3)
    m.total = pyo.Var()
    m.need = pyo.Constraint(m.T, rule=lambda m, t: m.dear[t] >= m.d[t])
    m.define = pyo.Constraint(expr=m.total == sum(m.dear.values()))
    m.cost = pyo.Objective(expr=m.total)
    with pytest.raises(
        pyscpb.ModelError, match=r"equality define.*at_end=\[model.total\].*first_stage="
    ):
        optimum(m)
    assert optimum(m, at_end=[m.total]) == pytest.approx(180)
    assert optimum(m, first_stage=[m.total]) == pytest.approx(300)


def test_one_error_names_every_total_of_a_chain_of_them():
    m = horizon(3)
    m.fuel, m.total = pyo.Var(), pyo.Var()
    m.need = pyo.Constraint(m.T, rule=lambda m, t: m.dear[t] >= m.d[t])
    m.burnt = pyo.Constraint(expr=m.fuel == sum(m.dear.values()))
    m.define = pyo.Constraint(expr=m.total == 2 * m.fuel + 5)
    m.cost = pyo.Objective(expr=m.total)
    with pytest.raises(pyscpb.ModelError, match=r"(?s)at_end=\[model.fuel\].*at_end=\[model.total"):
        optimum(m)
    assert optimum(m, at_end=[m.fuel, m.total]) == pytest.approx(365)


def capacities(plants):
    m = pyo.ConcreteModel()
    m.d, m.short = pyo.Param(range(3), mutable=True, initialize=60), pyo.Var(range(3), **POSITIVE)
    m.cap = pyo.Var(plants(m), **POSITIVE)
    m.need = pyo.Constraint(range(3), rule=lambda m, t: sum(m.cap.values()) + m.short[t] >= m.d[t])
    m.cost = pyo.Objective(expr=4 * sum(m.cap.values()) + 3 * sum(m.short.values()))
    return m


def test_a_plain_range_for_time_captures_no_named_set():
    def plants(m):
        m.plants = pyo.Set(initialize=[0, 1, 2])
        return m.plants

    assert optimum(capacities(plants), range(3)) == pytest.approx(400)


def test_a_plain_range_of_plants_beside_one_of_periods_is_refused():
    m = capacities(lambda _: range(3))
    with pytest.raises(pyscpb.ModelError, match=r"first_stage=\[model.cap\]"):
        optimum(m, range(3))
    assert optimum(m, range(3), first_stage=[m.cap]) == pytest.approx(400)


def test_an_opening_stock_without_an_index_needs_no_keyword():
    m = horizon(1 + 1)
    m.opening, m.stock = pyo.Var(**POSITIVE), pyo.Var(m.T, **POSITIVE)
    m.balance = pyo.Constraint(
        m.T,
        rule=lambda m, t: m.stock[t] == (m.stock[1] if t > 1 else m.opening) + m.dear[t] - m.d[t],
    )
    m.cost = pyo.Objective(expr=m.opening + 3 * sum(m.dear.values()))
    assert optimum(m) == pytest.approx(120 + 3 * 80 / 4)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_is_decided_in_its_period(transformation):
    """A lot is 0 or at least 50, so a demand of 20 costs 50 and one of 100 costs 100."""
    m = horizon(2)
    m.gen = pyo.Var(m.T, bounds=(0, 200))
    m.lot = Disjunction(m.T, rule=lambda m, t: [[m.gen[t] == 0], [m.gen[t] >= 50]])
    served_by(m, lambda t: [m.gen[t]])
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == pytest.approx(150)


def test_with_stages_a_value_is_revealed_where_it_is_first_used():
    """The price of period 2 is in a cost of stage 1, so that stage knows it."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param([2], mutable=True, initialize=0)
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.tie = pyo.Constraint(expr=m.y <= m.x)
    m.cost = pyo.Objective(expr=m.price[2] * m.x + m.y)
    program = MultistageProgram.from_model(m, stages=[[m.x], [m.y]])
    program.random(m.price, pyscpb.Empirical([-1, 1]))
    assert "price: revealed in period 1, where first used" in program.describe()
    assert program.solve().objective.mean == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda m: {"at_end": [m.dear]}, r"at_end lists dear\[1\].*see the future"),
        (lambda m: {"first_stage": [m.cap], "at_end": [m.cap]}, "both list cap"),
        (lambda m: {"by_period": [m.cap]}, "no part of its index holds the periods"),
        (lambda m: {"first_stage": [horizon().dear]}, "another model"),
    ],
)
def test_a_faulty_keyword_is_named(keywords, message):
    m = horizon()
    m.cap = pyo.Var(["coal"], **POSITIVE)
    served_by(m, lambda _: [m.cap["coal"]])
    with pytest.raises(pyscpb.ModelError, match=message):
        optimum(m, **keywords(m))


def test_a_union_of_sets_makes_pyomo_log_nothing(caplog):
    m = horizon()
    m.gen = pyo.Var(m.T | {0}, **POSITIVE)
    m.both = pyo.Var(["a"], m.T | {0}, **POSITIVE)
    assert optimum(served_by(m, lambda t: [m.gen[t], m.both["a", t]])) == pytest.approx(240)
    assert not caplog.records


def test_a_value_after_the_horizon_gives_no_foresight():
    m = pyo.ConcreteModel()
    m.S = pyo.RangeSet(4)
    m.T = pyo.Set(within=m.S, initialize=[1, 2, 3])
    m.d, m.x = pyo.Param(m.S, mutable=True, initialize=60), pyo.Var(m.T, bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum((m.d[t + 1] - 60) * m.x[t] for t in m.T) + m.d[1] - 60)
    with pytest.raises(pyscpb.ModelError, match=r"after the last period.*at_end=\[model.d\[4\]\]"):
        optimum(m)
    assert optimum(m, m.S) == pytest.approx(0)
    assert optimum(m, at_end=[m.d[4]]) == pytest.approx(-20)


@pytest.mark.parametrize(("position", "right"), [(0, 260), (1, 180)])
def test_pairs_of_periods_are_refused_until_their_set_says_which_is_time(position, right):
    """An order in s for t costs 1 if s < t, and 2 if s = t. Seen from s, the demand is unknown."""
    pairs = [(s, t) for s in (1, 2, 3) for t in (1, 2, 3) if s <= t]

    def ordering(within):
        m = horizon(3)
        m.other = pyo.RangeSet(3)
        m.pairs = pyo.Set(initialize=pairs, within=within(m), dimen=2)
        m.order = pyo.Var(m.pairs, **POSITIVE)
        m.need = pyo.Constraint(m.T, rule=lambda m, t: sum(m.order[:, t]) >= m.d[t])
        m.cost = pyo.Objective(expr=sum((1 + (s == t > 1)) * m.order[s, t] for s, t in pairs))
        return m

    m = ordering(lambda _: pyo.Any)
    for keywords in ({}, {"by_period": [m.order]}):
        with pytest.raises(pyscpb.ModelError, match=r"Set\(within=model.\w+ \* model.T"):
            optimum(m, **keywords)
    m = ordering(lambda m: m.other * m.T if position else m.T * m.other)
    assert optimum(m) == pytest.approx(right)


def test_a_cyclic_store_on_an_unrelated_set_is_refused():
    m = horizon(3)
    m.level = pyo.Var([1, 2, 3], **POSITIVE)
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.level[t] == m.level[m.T.prevw(t)] + m.dear[t] - m.d[t]
    )
    m.cost = pyo.Objective(expr=sum(m.dear.values()))
    with pytest.raises(pyscpb.ModelError, match=r"by_period=\[model.level\]"):
        optimum(m)
    assert optimum(m, by_period=[m.level], first_stage=[m.level[3]]) == pytest.approx(180)


def test_segments_of_a_final_penalty_are_offered_the_end():
    m = horizon(3)
    m.part = pyo.Var([1, 2, 3], bounds=(0, 50))
    m.need = pyo.Constraint(expr=sum(m.part.values()) >= m.d[3] + m.dear[3])
    m.cost = pyo.Objective(expr=sum(k * m.part[k] for k in m.part) + m.d[1] + m.d[2] - 120)
    with pytest.raises(pyscpb.ModelError, match=r"at_end=\[model.part\]"):
        optimum(m)
    assert optimum(m, at_end=[m.part]) == pytest.approx((20 + 150) / 2)


def test_a_list_gives_the_order_of_an_alphabetical_set():
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=["Feb", "Jan"])
    m.d, m.x = pyo.Param(m.T, mutable=True, initialize=60), pyo.Var(m.T, **POSITIVE)
    m.need = pyo.Constraint(expr=m.x["Feb"] >= m.d["Jan"] + m.d["Feb"])
    m.cost = pyo.Objective(expr=m.x["Feb"])
    assert optimum(m, ["Jan", "Feb"]) == pytest.approx(120)


def test_a_random_value_by_plant_on_a_plain_range_is_refused():
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param(range(3), mutable=True, initialize=60), pyo.Var(range(3), **POSITIVE)
    m.need = pyo.Constraint(range(3), rule=lambda m, t: m.x[t] >= sum(m.d.values()))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    with pytest.raises(pyscpb.ModelError, match=r"model.d is indexed by a range like"):
        optimum(m, range(3))

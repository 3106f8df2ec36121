"""A Param that is initialised from a random one moves with it, or is refused with a cure."""

import functools
import random

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb

T, NONNEGATIVE = [1, 2], pyo.NonNegativeReals
# The demand is 50 or 150 and costs 1. Capacity costs 1, and falling short of the peak costs 3.
FOLLOWED, FROZEN = 100 + 1.2 * 150, 100 + 1.2 * 100


def demands():
    return pyscpb.Empirical([50, 150])


def start():
    m = pyo.ConcreteModel()
    m.d = pyo.Param(T, mutable=True, initialize=100)
    return m


def completed(m, peak=lambda m: m.peak[1]):
    m.x, m.energy, m.short = (pyo.Var(within=NONNEGATIVE) for _ in range(3))
    m.need = pyo.Constraint(rule=lambda m: m.energy >= m.d[1])
    m.cover = pyo.Constraint(rule=lambda m: m.x + m.short >= peak(m))
    m.cost = pyo.Objective(rule=lambda m: m.x + m.energy + 3 * m.short)
    return m


def program_of(m):
    program = pyscpb.TwoStageProgram.from_model(m, [m.x])
    program.random(m.d[1], demands())
    return program


def optimum(m):
    return program_of(m).solve(workers=1).objective.mean


def peak_of(model, t, factor=1.2):
    return factor * model.d[t]


class Planner:
    def __init__(self, m):
        self.load = m.d

    def peak(self, _, t):
        return self.scaled(t)

    def scaled(self, t):
        return 1.2 * self.load[t]

    __call__ = peak


def through(m, name, component):
    m.add_component(name, component)
    return component


def closed_over(load):
    return lambda _, t: 1.2 * load[t]


INITIALIZERS = {
    "expression": lambda m: 1.2 * m.d[1],
    "dict": lambda m: {t: 1.2 * m.d[t] for t in T},
    "series": lambda m: pd.Series({t: 1.2 * m.d[t] for t in T}),
    "rule": lambda m: lambda m, t: 1.2 * m.d[t],
    "rule for all": lambda m: lambda m: {t: 1.2 * m.d[t] for t in T},
    "helper": lambda m: lambda m, t: peak_of(m, t),
    "partial": lambda m: functools.partial(peak_of, factor=1.2),
    "closure": lambda m: closed_over(m.d),
    "table": lambda m: closed_over(dict(m.d.items())),
    "method": lambda m: Planner(m).peak,
    "callable": Planner,
    "by name": lambda m: lambda m, t: 1.2 * m.component("d")[t],
    "reference": lambda m: closed_over(pyo.Reference(m.d[:])),
    "named": lambda m: through(m, "e", pyo.Expression(T, rule=peak_of)),
    "chain": lambda m: closed_over(through(m, "c", pyo.Param(T, mutable=True, initialize=m.d))),
    "nonlinear": lambda m: lambda m, t: pyo.sqrt(1.44 * m.d[t] ** 2),
}


@pytest.mark.parametrize("name", INITIALIZERS)
def test_an_initialiser_is_followed(name):
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=INITIALIZERS[name](m))
    assert optimum(completed(m)) == approx(FOLLOWED)


@pytest.mark.parametrize("mutable", [True, False])
@pytest.mark.parametrize("name", ["expression", "rule"])
def test_a_default_is_followed(name, mutable):
    m = start()
    m.peak = pyo.Param(T, mutable=mutable, default=INITIALIZERS[name](m), within=pyo.Any)
    assert optimum(completed(m)) == approx(FOLLOWED)


@pytest.mark.parametrize("mutable", [True, False])
def test_a_value_stays_a_number(mutable):
    m = start()
    m.peak = pyo.Param(T, mutable=mutable, initialize=lambda m, t: 1.2 * pyo.value(m.d[t]))
    assert optimum(completed(m)) == approx(FROZEN)


def test_a_copy_of_an_element_that_is_not_random_stays_a_number():
    m = start()
    m.peak = pyo.Param(T, initialize=lambda m, t: 1.2 * m.d[2])
    assert optimum(completed(m)) == approx(FROZEN)


def test_a_copy_with_a_distribution_of_its_own():
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=peak_of)
    program = program_of(completed(m))
    program.random(m.peak[1], pyscpb.Empirical([10, 30]))
    assert program.solve(workers=1).objective.mean == approx(100 + 30)


@pytest.mark.parametrize(
    ("keyword", "given", "right"),
    [("initialize", {}, FOLLOWED), ("default", {2: 70}, FOLLOWED), ("default", {1: 70}, 170)],
)
def test_an_instance_of_an_abstract_model(keyword, given, right):
    m = pyo.AbstractModel()
    m.d = pyo.Param(T, mutable=True)
    m.peak = pyo.Param(T, mutable=True, **{keyword: peak_of})
    data = {None: {"d": dict.fromkeys(T, 100), "peak": given}}
    assert optimum(completed(m).create_instance(data)) == approx(right)


def test_a_long_chain_in_a_block():
    m, steps = start(), 3000
    m.site = pyo.Block()
    m.site.grown = pyo.Param(
        range(steps + 1),
        mutable=True,
        initialize=lambda b, k: b.grown[k - 1] * 1.2 ** (1 / steps) if k else m.d[1],
    )
    assert optimum(completed(m, lambda m: m.site.grown[steps])) == approx(FOLLOWED)


def test_a_bound_a_cost_and_a_question_follow_across_two_models():
    first, second = start(), pyo.ConcreteModel()
    first.x = pyo.Var(bounds=(0, 500))
    first.cost = pyo.Objective(expr=first.x)
    second.cap = pyo.Param(mutable=True, initialize=2 * first.d[1])
    second.price = pyo.Param(mutable=True, initialize=second.cap / 50)
    second.sold = pyo.Var(bounds=(0, second.cap))
    second.held = pyo.Constraint(expr=second.sold <= first.x)
    second.cost = pyo.Objective(expr=-second.price * second.sold)
    second.spread = pyo.Expression(expr=second.price**2)
    program = pyscpb.TwoStageProgram(first, second)
    program.random(first.d[1], demands())
    result = program.solve(workers=1)
    assert result.objective.mean == approx(300 - (2 * 100 + 6 * 300) / 2)
    assert program.evaluate(result, of=second.spread).mean == approx((2**2 + 6**2) / 2)
    assert program.evaluate(result, scenarios=[[100]]).mean == approx(300 - 4 * 200)


def test_many_stages():
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=lambda m, t: m.d[t] ** 2 / 100)
    m.buy = pyo.Var(m.d.index_set())
    m.need = pyo.Constraint(T, rule=lambda m, t: m.buy[t] >= m.peak[t])
    m.cost = pyo.Objective(expr=sum(m.buy.values()))
    program = pyscpb.MultistageProgram.from_model(m, time=m.d.index_set())
    program.random(m.d, demands())
    assert program.solve(workers=1).objective.mean == approx(2 * (25 + 225) / 2)


def test_a_copy_reveals_the_value_in_its_own_stage():
    data, models = start(), [pyo.ConcreteModel() for _ in range(3)]
    for m in models:
        m.buy = pyo.Var(within=NONNEGATIVE)
        m.cost = pyo.Objective(expr=m.buy)
    _, second, third = models
    second.peak = pyo.Param(mutable=True, initialize=1.2 * data.d[1])
    second.need = pyo.Constraint(expr=second.buy >= second.peak)
    third.need = pyo.Constraint(expr=third.buy + second.buy >= 2 * data.d[1])
    program = pyscpb.MultistageProgram(models)
    program.random(data.d[1], demands())
    assert program.solve(workers=1).objective.mean == approx(2 * 100)


def test_a_copy_in_the_first_stage_is_refused():
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=peak_of)
    completed(m).x.setub(m.peak[1])
    with pytest.raises(pyscpb.ModelError, match=r"random parameter d\[1\].*pyo.value"):
        optimum(m)


def test_a_number_that_was_put_in_its_place_stays():
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=1.2 * m.d[1])
    m.peak[1] = 70
    m.later = pyo.Param(initialize=m.peak[1])
    assert optimum(completed(m)) == approx(170)


def immutable(m, kind):
    m.peak = kind(peak_of, mutable=False)


def stale(m, kind):
    m.peak = kind(1.2 * m.d[1])
    m.d[1] = 80


def with_a_variable(m, kind):
    m.one = pyo.Var(initialize=1)
    m.one.fix()
    m.peak = kind(lambda m, t: 1.2 * m.d[t] * m.one)


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (immutable, "it is immutable"),
        (stale, "it holds 120 where its initialiser gives 96"),
        (with_a_variable, "the variable one"),
    ],
)
def test_a_tie_in_doubt_is_refused_and_an_expression_cures_it(declare, cause):
    m = start()
    declare(m, lambda rule, mutable=True: pyo.Param(T, initialize=rule, mutable=mutable))
    with pytest.raises(pyscpb.ModelError, match=rf"peak.* from d\[1\].*{cause}.*pyo.Expression"):
        optimum(completed(m))
    m = start()
    declare(m, lambda rule, mutable=True: pyo.Expression(T, rule=rule))
    assert optimum(completed(m)) == approx(FOLLOWED)


def test_a_rule_that_reads_a_loops_variable_is_refused():
    def solved(rule_of):
        m = start()
        for t, rule in rule_of(m):
            m.add_component(f"peak{t}", pyo.Param(mutable=True, initialize=rule))
        program = program_of(completed(m, lambda m: m.peak1))
        m.small = pyo.Constraint(expr=m.energy >= m.d[2])
        program.random(m.d[2], pyscpb.Empirical([0, 10]))
        return program.solve(workers=1).objective.mean

    with pytest.raises(pyscpb.ModelError, match="outer variable t"):
        solved(lambda m: ((t, lambda m: 1.2 * m.d[t]) for t in T))  # noqa: B023
    assert solved(
        lambda m: ((t, functools.partial(lambda t, m: peak_of(m, t), t)) for t in T)
    ) == approx(FOLLOWED)


def test_a_clone_follows_its_own_parameter():
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=1.2 * m.d[1])
    assert optimum(completed(m).clone()) == approx(FOLLOWED)
    m = start()
    m.peak = pyo.Param(T, mutable=True, initialize=closed_over(m.d))
    with pytest.raises(pyscpb.ModelError, match="from which this one was cloned"):
        optimum(completed(m).clone())


def test_a_rule_that_names_nothing_random_is_not_called_again():
    m, unread = start(), [120, 120]
    m.peak = pyo.Param(T, mutable=True, initialize=lambda m, t: unread.pop())
    assert optimum(completed(m)) == approx(FROZEN)


def test_a_rule_that_reads_a_file_is_not_called_again(tmp_path):
    m, path = start(), tmp_path / "peaks.xlsx"
    pd.DataFrame({"peak": [120, 120]}).to_excel(path)
    m.peak = pyo.Param(
        T, initialize=lambda m, t: openpyxl.load_workbook(path).active.cell(t + 1, 2).value
    )
    path.unlink()
    assert optimum(completed(m)) == approx(FROZEN)


def test_a_rule_that_cannot_be_called_again_is_refused():
    m, unread = start(), [1.2, 1.2]
    m.peak = pyo.Param(T, mutable=True, initialize=lambda m, t: unread.pop() * m.d[t])
    with pytest.raises(pyscpb.ModelError, match=r"peak may read a random.*IndexError"):
        optimum(completed(m))


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_rule_that_draws_leaves_its_generator_as_it_was(source):
    m, generator, twin = start(), source(1), source(1)
    m.peak = pyo.Param(T, initialize=lambda m, t: generator.uniform(1, 2) * pyo.value(m.d[t]))
    factors = [twin.uniform(1, 2) for _ in range(3)]
    assert optimum(completed(m)) == approx(100 + 100 * factors[0])
    assert generator.uniform(1, 2) == factors[2]


def test_a_tie_with_a_drawn_factor_is_refused():
    m, generator = start(), np.random.default_rng(1)
    m.peak = pyo.Param(T, mutable=True, default=lambda m, t: generator.uniform(1, 2) * m.d[t])
    with pytest.raises(pyscpb.ModelError, match="where its initialiser gives"):
        optimum(completed(m))

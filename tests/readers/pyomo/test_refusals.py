"""Each mistake gets an error that names its place."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pyomo import gdp
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.core.expr.numeric_expr import MaxExpression

from pyscpb.core.errors import InfeasibleError, ModelError
from pyscpb.readers.pyomo.definition import Definition
from tests.readers.pyomo.stages import newsvendor, small

UNIFORM = scipy.stats.uniform(1, 1)


def add(m, name, component):
    m.add_component(name, component)
    return component


def row(m, expression):
    add(m, "row", pyo.Constraint(expr=expression))


def param(m, **options):
    return add(m, "q", pyo.Param(mutable=True, **options))


ELSEWHERE = pyo.ConcreteModel()
ELSEWHERE.v = pyo.Var()

MISTAKES = {
    r"row has the term abs\(y\), which is not smooth": lambda m: row(m, abs(m.y) <= 1),
    r"max\(y, z\), which is not smooth": lambda m: row(m, MaxExpression((m.y, m.z)) <= 1),
    r"floor\(y\), which is not smooth": lambda m: row(m, pyo.floor(m.y) <= 1),
    "row has an Expr_if": lambda m: row(m, pyo.Expr_if(m.y >= 1, m.y, 0) <= 1),
    "row applies f to y": lambda m: row(m, add(m, "f", pyo.ExternalFunction(abs))(m.y) <= 1),
    "row is nonlinear and an equality": lambda m: row(m, m.y**2 == m.x),
    "an equality or a range": lambda m: row(m, pyo.inequality(1, pyo.exp(m.y), 2)),
    "row uses q, which has no value": lambda m: row(m, param(m) * m.y <= 1),
    "row uses q, whose value nan": lambda m: row(m, param(m, initialize=np.nan) * m.y <= 1),
    "whose value 'a'": lambda m: row(m, m.y <= param(m, initialize="a", within=pyo.Any)),
    "q, which holds an expression": lambda m: (
        param(m, within=pyo.Any).set_value(2 * m.p) or row(m, m.y <= m.q)
    ),
    "row has a coefficient that is NaN or infinite": lambda m: row(m, np.inf * m.y <= 1),
    "row has a coefficient that is NaN": lambda m: row(m, m.z + np.nan * m.y <= 1),
    "row has a side that is NaN": lambda m: row(m, m.y <= np.nan),
    "infinite so that it cannot hold": lambda m: row(m, m.y >= param(m, initialize=np.inf)),
    "row computes 1/0": lambda m: row(m, m.y / param(m, initialize=0) <= 1),
    r"row computes log\(-1\)": lambda m: row(m, m.y <= pyo.log(param(m, initialize=-1))),
    "cost has a constant that is NaN": lambda m: m.cost.set_value(m.y + np.nan),
    "row uses the Expression e": lambda m: row(m, add(m, "e", pyo.Expression()) + m.y <= 1),
    "variable v, which belongs to neither stage": lambda m: row(m, ELSEWHERE.v <= m.y),
    "y has a bound that is NaN": lambda m: m.y.setub(np.nan),
    "variable y uses q, which has no value": lambda m: m.y.setub(param(m)),
    "x is decided in the first stage.*parameter p": lambda m: m.x.setub(m.p),
    "uses y, which has no value": lambda m: m.y.fix(),
    "integer variables y and nonlinear terms, in the objective": lambda m: (
        setattr(m.y, "domain", pyo.Binary),
        m.cost.set_value(m.cost.expr + m.z**2 * m.cost.sense),
    ),
    "x has the domain sizes": lambda m: setattr(
        m.x, "domain", add(m, "sizes", pyo.Set(initialize=[0, 5, 10]))
    ),
    "either is of the kind Disjunct": lambda m: add(m, "either", gdp.Disjunct()),
    "logic is of the kind LogicalConstraint": lambda m: add(
        m, "logic", pyo.LogicalConstraint(expr=~add(m, "b", pyo.BooleanVar()))
    ),
    "rows is of the kind MatrixConstraint": lambda m: add(
        m, "rows", MatrixConstraint([1.0], [0], [0, 1], [None], [3.0], [m.y])
    ),
    "several active objectives: cost, other": lambda m: add(m, "other", pyo.Objective(expr=m.y)),
    "no active objective": lambda m: m.cost.deactivate(),
    "Nothing ties": lambda m: m.tie.set_value(m.y <= m.p),
    "p enters no active row.*pyo.value.*Expression": lambda m: m.tie.set_value(
        m.y <= m.x + pyo.value(m.p)
    ),
    "p enters no active row": lambda m: m.tie.set_value(m.y <= m.x + m.p - m.p),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_a_model(message):
    definition, m = small()
    MISTAKES[message](m)
    with pytest.raises(ModelError, match=message):
        definition.compile()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: row(m, param(m, initialize=2) <= 1), "row has no free variable"),
        (lambda m: add(m, "row", pyo.Constraint(rule=lambda _: m.z.fix(2) or m.z <= 1)), "2 <= 1"),
        (lambda m: m.x.setlb(11), "bounds 11 and 10 of x"),
    ],
)
def test_what_can_never_hold(mistake, message):
    definition, m = small()
    mistake(m)
    with pytest.raises(InfeasibleError, match=message):
        definition.compile()


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda m: add(m, "q", pyo.Param(initialize=1)), "q is immutable.*mutable=True"),
        (lambda m: add(m, "q", pyo.Param([1], initialize=1))[1], "the number 1.*mutable=True"),
        (lambda m: m.y, "not the Var y"),
        (lambda m: "p", "not 'p'"),
        (lambda m: m.p, "p is made random twice"),
        (lambda m: [param(m), m.q], "q is made random twice"),
        (lambda m: [], "empty list"),
        (lambda m: pyo.Param(mutable=True), "no concrete model"),
        (lambda m: add(m, "q", pyo.Param([], mutable=True)), "q has no elements"),
    ],
)
def test_a_bad_target_is_refused_at_once(target, message):
    definition, m = small()
    with pytest.raises(ModelError, match=message):
        definition.add_random(target(m), UNIFORM)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda f, s: row(f, f.order <= s.demand), "row is in the first stage.*parameter demand"),
        (lambda f, s: row(f, pyo.exp(s.demand * f.order) <= 9), "row.*parameter demand"),
        (lambda f, s: f.profit.set_value(f.order + s.demand), "profit is in the first stage"),
        (lambda f, s: row(f, f.order >= s.sold), "row.*the second-stage variable sold"),
    ],
)
def test_the_first_stage_cannot_look_ahead(mistake, message):
    first, second = newsvendor()
    mistake(first, second)
    definition = Definition(first, second)
    definition.add_random(second.demand, UNIFORM)
    with pytest.raises(ModelError, match=message):
        definition.compile()


def indexed_link(f, s):
    return Definition(f, s, [(add(f, "u", pyo.Var([1, 2])), add(s, "v", pyo.Var([2, 3])))])


def mixed_senses(f, s):
    f.profit.sense = pyo.minimize
    return Definition(f, s, [(f.order, s.order)])


def untied(f, s):
    s.in_stock.deactivate()
    return Definition(f, s, [(f.order, s.order)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Definition, r"called order.*link=\[\(first.order, second.order\)\]"),
        (untied, "Nothing ties.*link="),
        (mixed_senses, "same sense: negate"),
        (indexed_link, "only one of them has the indices 1, 3"),
        (lambda f, s: Definition(f, s, [(s.order, f.order)]), "first model, then its copy"),
        (lambda f, s: Definition(f, s, [(f.order, s.demand)]), "Param demand.*not a pair"),
        (lambda f, s: Definition(f, s, f.order), "not a pair"),
        (
            lambda f, s: Definition(f, s, [(f.order, s.order), (add(f, "u", pyo.Var()), s.order)]),
            "with both order and u",
        ),
        (lambda f, s: Definition(f, f), "from_model"),
        (lambda f, s: Definition(f, pyo.AbstractModel()), "second stage is abstract"),
        (lambda f, s: Definition(None, s), "must be a Pyomo ConcreteModel"),
        (lambda f, s: Definition(pyo.ConcreteModel(), s), "no variables"),
        (lambda f, s: Definition.split(s, [f.order]), "another model"),
        (lambda f, s: Definition.split(s, ["order"]), "first_stage lists 'order'"),
        (lambda f, s: Definition.split(s, []), "lists no variable"),
    ],
)
def test_a_bad_structure_is_refused_at_once(build, message):
    with pytest.raises(ModelError, match=message):
        build(*newsvendor(copy=True))

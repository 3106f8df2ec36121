"""Compiled stages against Pyomo's own evaluation."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyscpb.readers.pyomo.definition import Definition
from tests.readers.pyomo.stages import assert_agrees, evaluate, features_of, newsvendor, small

UNIFORM = scipy.stats.uniform(1, 1)


def test_the_newsvendor_compiles_to_its_arrays():
    first, second = newsvendor()
    definition = Definition(first, second)
    definition.add_random(second.demand, UNIFORM)
    problem = pickle.loads(pickle.dumps(definition.compile()))
    demand = np.array([7.0])
    assert (problem.sign, problem.first.inputs, problem.second.inputs) == (-1, 0, 1)
    assert problem.first.cost.base.tolist() == [10]
    assert problem.second.cost.base.tolist() == [0, -25]
    assert problem.second.matrix.at(demand, (2, 2)).toarray().tolist() == [[-1, 1], [0, 1]]
    assert problem.second.row_upper.at(demand).tolist() == [0, 7]
    assert problem.second_labels.rows == ("in_stock", "wanted")
    assert (problem.sampler.names, problem.features.extra) == (("demand",), 0)


def random_model(rng, curved):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.1, 5))
    m.p = pyo.Param(range(3), mutable=True, initialize=1.0)
    m.q = pyo.Param(mutable=True, initialize=0.7)
    m.y = pyo.Var(range(4), bounds=lambda m, i: (0.1, 3 + m.p[i % 3]))
    m.y[3].fix(1.25)
    variables = [*m.x.values(), *m.y.values()]

    def pick(options):
        return options[rng.integers(len(options))]

    def positive():
        a, b, c = m.p[rng.integers(3)], m.p[rng.integers(3)], rng.uniform(0.5, 2)
        return pick([c, c, m.q, a, c * a + b, a * (3 - b), c / a, pyo.exp(a), abs(a - 3), a**b])

    def linear():
        terms = [pick([1, -1]) * positive() * pick(variables) for _ in range(rng.integers(1, 4))]
        return pick([1, positive()]) * (sum(terms) + positive()) / pick([1, positive()])

    def convex():
        u, v, form = pick(variables), pick(variables), linear()
        terms = [form**2, form * form, u**2, u * u + u * v + v * v, pyo.exp(u - v), -pyo.log(u + v)]
        terms += [u**1.5, 1 / u, u * pyo.log(u), u**2 / v, pyo.sqrt(u**2 + form**2 + 1)]
        return linear() + (positive() * pick(terms) + pick(terms) if curved else 0)

    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.y.values()) >= sum(m.p.values()) - m.x[0])
    m.rows.add(m.x[0] + 2 * m.x[1] <= 4)
    for _ in range(2):
        m.rows.add(convex() <= positive())
        m.rows.add(-convex() >= positive())
        m.rows.add(linear() >= convex())
        m.rows.add(linear() == linear())
        m.rows.add(pyo.inequality(-positive(), linear(), positive()))
    sign = pick([1, -1])
    sense = pyo.minimize if sign > 0 else pyo.maximize
    m.cost = pyo.Objective(expr=sign * (convex() + convex() + convex()), sense=sense)
    return m


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_random_models_evaluate_as_in_pyomo(seed, curved):
    m = random_model(np.random.default_rng(seed), curved)
    definition = Definition.split(m, m.x)
    definition.add_random(m.p, UNIFORM)
    problem = assert_agrees(definition, m, seed=seed)
    assert "rows[2]" in problem.first_labels.rows
    assert not problem.first.cost.random.any() and not problem.first.matrix.value.random.any()
    assert np.isneginf(problem.second.row_lower.base[problem.second.nonlinear_rows]).all()


@pytest.mark.parametrize(
    "cost",
    [
        lambda m: MaxExpression((m.p, 1.5)) * m.y + MinExpression((m.p, 1.4, 2 * m.p)) * m.z,
        lambda m: pyo.floor(3 * m.p) * m.y + pyo.ceil(m.p) + pyo.sin(m.p) * m.x,
        lambda m: pyo.Expr_if(m.p >= 1.5, 2, m.p) * m.y,
        lambda m: pyo.Expr_if(m.p < 1.5, m.y + 1, m.z**2),
        lambda m: pyo.Expr_if(pyo.inequality(1.3, m.p, 1.7), 1, 2) * m.y,
        lambda m: m.y**1 + m.z**0 - (-m.w) / 4,
    ],
)
def test_any_function_of_a_random_parameter_is_a_coefficient(cost):
    assert_agrees(*small(cost))


def test_the_branch_not_taken_may_be_undefined():
    problem = small(lambda m: pyo.Expr_if(m.p > 1.5, pyo.log(m.p - 1.5), 4) * m.y)[0].compile()
    assert problem.second.cost.at(features_of(problem, [1]))[1] == 4


def test_random_bounds_meet_the_domain():
    definition, m = small(distribution=scipy.stats.norm())
    m.y.bounds = (m.p, 2 * m.p + 9)
    problem = definition.compile()
    for p, lower in ((-1, 0), (2, 2)):
        features = features_of(problem, [p])
        assert problem.second.lower.at(features)[0] == lower
        assert problem.second.upper.at(features)[0] == 2 * p + 9


def test_a_bound_that_the_domain_never_cuts_stays_affine():
    definition, m = small()
    m.y.setlb(m.p)
    assert definition.compile().features.extra == 0


def test_a_range_with_a_variable_side_is_two_rows():
    problem = small(row=lambda m: pyo.inequality(m.p, m.y, m.x))[0].compile()
    features = features_of(problem, [1.5])
    assert problem.second_labels.rows[1:] == ("row (lower)", "row (upper)")
    assert evaluate(problem.second, np.array([5.0, 2, 0, 0]), features)[1][1:].tolist() == [2, -3]
    assert problem.second.row_lower.at(features)[1:].tolist() == [1.5, -np.inf]
    assert problem.second.row_upper.at(features)[1:].tolist() == [np.inf, 0]


def test_rows_without_variables_or_sides():
    definition, m = small()
    m.limit = pyo.Param(mutable=True, initialize=np.inf)
    m.holds = pyo.Constraint(expr=m.limit >= 3)
    m.free = pyo.Constraint(expr=m.y**2 <= m.limit)
    m.also_free = pyo.Constraint(expr=m.y <= m.x + m.limit)
    m.drawn = pyo.Constraint(expr=m.p <= 3)
    assert assert_agrees(definition, m).second_labels.rows == ("tie", "drawn")


def test_units_named_expressions_blocks_and_deactivated_parts():
    units, m = pyo.units, pyo.ConcreteModel()
    m.x = pyo.Var(units=units.kg, bounds=(0, 2 * units.tonne))
    m.p = pyo.Param(initialize=1, units=units.tonne)

    @m.Block(["a", "b"])
    def plant(b, _):
        b.output = pyo.Var([1, 2], units=units.kg)
        b.total = pyo.Expression(expr=b.output[1] + b.output[2] + 3 * units.kg)
        b.enough = pyo.Constraint(expr=b.total + m.x >= units.convert(m.p, units.kg))
        b.off = pyo.Constraint(expr=b.total**2 == 1)
        b.off.deactivate()

    m.plant["b"].deactivate()
    m.cost = pyo.Objective(
        expr=m.plant["a"].total + 2 * m.plant["a"].total + m.plant["b"].output[1]
    )
    definition = Definition.split(m, [m.x])
    definition.add_random(m.p, UNIFORM)
    problem = assert_agrees(definition, m)
    assert problem.first.upper.base == pytest.approx([2000])
    assert problem.second_labels.rows == ("plant[a].enough",)
    assert [(v.name, v.component, v.index) for v in problem.second_labels.variables] == [
        ("plant[a].output[1]", "plant.output", ("a", 1)),
        ("plant[a].output[2]", "plant.output", ("a", 2)),
        ("plant[b].output[1]", "plant.output", ("b", 1)),
    ]


def test_an_instance_from_a_dat_file(tmp_path):
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.need = pyo.Param(m.I, mutable=True)
    m.price = pyo.Param(m.I, default=4)
    m.x, m.y = pyo.Var(m.I), pyo.Var(m.I)
    m.meet = pyo.Constraint(m.I, rule=lambda m, i: m.x[i] + m.y[i] >= m.need[i])
    m.cost = pyo.Objective(rule=lambda m: pyo.summation(m.x) + pyo.summation(m.price, m.y))
    (tmp_path / "a.dat").write_text("set I := a b; param need := a 1 b 2; param price := a 3;")
    instance = m.create_instance(str(tmp_path / "a.dat"))
    definition = Definition.split(instance, [instance.x])
    definition.add_random(instance.need, UNIFORM)
    assert assert_agrees(definition, instance).second.cost.base.tolist() == [0, 0, 3, 4]


def test_deep_expressions_do_not_overflow():
    def cost(m):
        linear, nested = m.y, m.z
        for _ in range(5000):
            linear = (linear + m.x) * 0.5
            nested = pyo.sqrt(nested + 2)
        return linear - nested

    problem = small(cost)[0].compile()
    objective, _ = evaluate(problem.second, np.ones(4), features_of(problem, [1]))
    assert problem.first.cost.base == pytest.approx([1])
    assert objective == pytest.approx(-2)  # the fixed point of sqrt(t + 2)
    assert problem.unproved == ()


def test_expressions_that_reuse_each_other_are_read_once():
    def cost(m):
        m.e = pyo.Expression(range(80), rule=lambda m, t: m.e[t - 1] + m.e[t - 2] if t > 1 else m.y)
        return m.e[79]

    fibonacci_80 = 23416728348467685
    assert small(cost)[0].compile().second.cost.base[1] == pytest.approx(fibonacci_80)


def test_a_split_gives_each_term_to_the_earliest_stage():
    definition, m = small(
        lambda m: 7 + 2 * m.x + m.x**2 + pyo.exp(m.x) + m.p * pyo.exp(2 * m.x) + (m.x - m.y) ** 2,
        lambda m: m.x**2 <= 4,
    )
    problem = assert_agrees(definition, m)
    assert problem.first_labels.rows == ("row",)
    assert evaluate(problem.first, np.array([1.0]), np.zeros(0))[0] == pytest.approx(10 + np.e)


def test_a_split_keeps_together_what_is_convex_only_together():
    for cost in (lambda m: m.x**2 - 2 * m.x * m.y + m.y**2, lambda m: m.p * m.x**2 + pyo.cos(m.x)):
        assert assert_agrees(*small(cost)).first.kind == "linear"


@pytest.mark.parametrize("row", [lambda m: (None, m.y, m.x), lambda m: (m.x, m.y, None)])
def test_a_tuple_with_one_variable_side_is_one_row(row):
    problem = small(row=row)[0].compile()
    features = features_of(problem, [1.5])
    lower, upper = problem.second.row_lower.at(features), problem.second.row_upper.at(features)
    body = evaluate(problem.second, np.array([5.0, 2, 0, 0]), features)[1]
    slack = min(body[1] - lower[1], upper[1] - body[1])
    assert problem.second_labels.rows == ("tie", "row")
    assert slack == (3 if row(small()[1])[0] is None else -3)


def test_multiples_of_a_product_share_one_feature():
    problem = assert_agrees(*small(lambda m: m.y * m.p * (3 * (4 - m.p)) + m.z * m.p * (4 - m.p)))
    assert problem.features.extra == 1

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats
from pyomo.environ import cos, cosh, exp, log, sin, sqrt

from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.definition import Definition
from tests.readers.pyomo.stages import assert_agrees, evaluate, features_of, small

NORMAL = scipy.stats.norm(10, 1)
NAMES = {"cos": cos, "cosh": cosh, "exp": exp, "log": log, "sin": sin, "sqrt": sqrt}


def written(text):
    return lambda m: eval(text, {**NAMES, **{name: getattr(m, name) for name in "xyzwp"}})


@pytest.mark.parametrize(
    "cost",
    [
        "x*x - 2*x*y + y*y",
        "(y + 1)*(y + 2)",
        "(x + y + 1)*(2*x + 2*y - 3)",
        "(x + y)*(x + 2*y) + y**2",
        "2*(y - 1)**2 - y**2",
        "(x + y)**2 + (x - y)**2 - (x + 1)**2",
        "(x - y)**2 + (y - z)**2 + (z - w)**2 + w**2 - 0.01*x**2",
        "(y - p)**2 - 0.5*(y - p)**2",
        "1e-8*y**2 + y*z + 1e8*z**2",
        "p*y**2 + y*z + z**2",
        "p*(y**2 + y*z + z**2)",
        "p*(p*y + z - p)**2",
        "y**2 + p*y*z + 2*(z - 1)**2",
    ],
)
def test_convex_quadratics_become_squares(cost):
    problem = assert_agrees(*small(written(cost)))
    assert (problem.second.kind, problem.unproved) == ("quadratic", ())


@pytest.mark.parametrize(
    "cost",
    [
        *("exp(w - p*x)", "2**w", "p**w", "-log(1 + y)", "-sqrt(w)", "y**3", "w**4", "w**1.5"),
        *("1/y", "p/(y + 1)**2", "y**p", "-y**(p/3)", "cosh(w)", "exp(w**2 + y)", "(y**2 + 1)**2"),
        *("y*log(y)", "(y + 1)*(log(2*y + 2) - 1)", "log(exp(w) + 2*exp(x - y) + 1)", "y*y*y"),
        *("sqrt(w**2 + (x - y)**2)", "(w**2 + y**2 + 1)**0.75", "w**2/y", "(w - x)**2/sqrt(y)"),
        *("-sqrt(y*z)", "-y**0.1 * z**0.2 * x**0.7", "y**3/z**2", "1/(y*z)", "y*sqrt(y)"),
        *("-log(20 - w**2)", "1/sqrt(y + z)", "-(-y - 1)**3", "-1/(-y - 1)", "(-y - 1)**-2"),
    ],
)
def test_the_rules_prove_convex_terms(cost):
    problem = assert_agrees(*small(written(cost)))
    assert (problem.second.kind, problem.unproved) == ("nonlinear", ())
    assert problem.features.curvatures == ()


@pytest.mark.parametrize(
    "cost",
    [
        *("y*log(y/z)", "w**2 + cos(w)", "exp(y) - 0.4*y**2", "y*exp(y)", "-y/(1 + y)"),
        *("log(cosh(w))", "sqrt(1 + w**4)", "exp(2*y) - exp(y)", "-sqrt((y + 1)*(z + 1))"),
    ],
)
def test_convex_terms_beyond_the_rules_are_listed(cost):
    assert assert_agrees(*small(written(cost))).unproved == ("cost",)


@pytest.mark.parametrize(
    ("cost", "term"),
    [
        *[(t, t) for t in ("x*y", "sqrt(y)", "log(y)", "w**3", "y/z", "sin(w)", "y*log(z)")],
        ("-y**2", "-1*y**2"),
        ("p*x*y", "p*x*y"),
        ("-p*y**2", "y**2"),
        ("y**2 + 3*y*z + z**2", "3*y*z"),
        ("y**2 + 1e-9*y*z", "1e-09*y*z"),
        ("(x + y)**2 - (x - y)**2", "x*y"),
        ("1/w", "w**-1"),
        ("exp(-w**2)", "exp("),
        ("sqrt(y*z)", "sqrt(y*z)"),
        ("-y**0.6 * z**0.6", "z**0.6"),
        ("y**2/z**2", "y**2/z**2"),
        ("exp(y) - y**2", "y**2"),
        ("log(1 + w**2)", "log("),
        ("sqrt(y**2 - 1)", "sqrt("),
        ("-y*log(y)", "y*log(y)"),
        ("y**z", "y**z"),
        ("1e9*(z**2 + x**2) + sin(w)", "sin(w)"),
    ],
)
def test_non_convex_terms_are_named(cost, term):
    with pytest.raises(ModelError, match="The objective cost is not convex") as caught:
        small(written(cost))[0].compile()
    assert term in str(caught.value).split(" must be ")[0]


@pytest.mark.parametrize("row", ["y <= x**2", "y**2 >= 1", "x*y >= 1", "log(y) <= x"])
def test_convexity_is_joint_and_depends_on_the_side(row):
    with pytest.raises(ModelError, match="The constraint row is not convex"):
        small(row=written(row))[0].compile()


def test_a_maximised_objective_must_be_concave():
    assert_agrees(*small(written("log(y) - (x - z)**2"), sense=pyo.maximize))
    with pytest.raises(ModelError, match=r"y\*\*2 must be concave"):
        small(written("y**2"), sense=pyo.maximize)[0].compile()


def test_a_concave_row_is_stored_negated():
    problem = assert_agrees(*small(row=written("x - (y - 1)**2 + 3 >= p")))
    assert (problem.second.kind, problem.second_labels.negated) == ("conic", {1})


@pytest.mark.parametrize(
    ("cost", "good", "bad"),
    [
        ("p*y**2", 0, -1),
        ("p*(y - z)**2", 1, -1),
        ("p*y**2 + (y - 3)**2", -0.5, -2),
        ("p*y**2 + y*z + z**2", 0.25, 0.2),
        ("p*exp(y)", 1, -1),
        ("-p*log(y)", 1, -1),
        ("exp(p*y**2)", 1, -1),
        ("(20 - p)*y**2", 19, 21),
    ],
)
def test_curvature_that_rests_on_a_draw_is_checked_at_each(cost, good, bad):
    problem = assert_agrees(*small(written(cost), distribution=NORMAL))
    assert np.isfinite(features_of(problem, [good])).all()
    with pytest.raises(ModelError, match=f"in the objective cost is not convex when p = {bad}"):
        features_of(problem, [bad])


def test_a_sign_that_does_not_matter_is_not_checked():
    problem = small(written("exp(p*y - p) + (p*z)**2"), distribution=NORMAL)[0].compile()
    assert problem.features.curvatures == ()


def vector_model(size, cost):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(size)), pyo.Var()
    m.p = pyo.Param(range(size), mutable=True)
    m.tie = pyo.Constraint(expr=m.y >= sum(m.p[i] * m.x[i] for i in range(size)))
    m.cost = pyo.Objective(expr=cost(m))
    definition = Definition.split(m, [m.x])
    definition.add_random(m.p, NORMAL)
    return definition, m


@pytest.mark.parametrize(
    "square", [lambda t: 0.5 * t**2, lambda t: 0.5 * t * t, lambda t: t / 2 * t]
)
def test_a_square_of_a_sum_stays_lifted(square):
    problem = assert_agrees(*vector_model(100, lambda m: square(pyo.summation(m.p, m.x))))
    assert (len(problem.second.squares.forms), problem.features.extra) == (100, 0)


def chain(weight):
    def cost(m):
        x = list(m.x.values())
        return sum(a * a - weight * a * b + b * b for a, b in zip(x, x[1:] + x[:1], strict=True))

    return cost


@pytest.mark.parametrize("weight", [1, 2])
def test_a_large_sparse_quadratic_has_a_sparse_factor(weight):
    definition, m = vector_model(2000, chain(weight))
    stage = definition.compile().first
    point = np.random.default_rng(0).normal(size=2000)
    definition.load(point)
    assert len(stage.squares.forms) < 4 * 2000
    assert evaluate(stage, point, np.zeros(0))[0] == pytest.approx(pyo.value(m.cost), rel=1e-9)


def test_a_large_sparse_quadratic_may_be_refused():
    with pytest.raises(ModelError, match="not convex"):
        vector_model(500, chain(2.001))[0].compile()


def test_a_huge_product_of_sums_is_refused_at_once():
    with pytest.raises(ModelError, match="multiplies sums of 2,500 and 2,500 variables"):
        vector_model(2500, lambda m: -(pyo.summation(m.x) ** 2))[0].compile()


def test_the_residue_of_a_cancellation_is_no_curvature():
    assert small(written("0.3*y**2 - 0.1*y**2 - 0.2*y**2"))[0].compile().second.kind == "linear"


def test_a_term_need_only_be_convex_within_the_bounds_of_each_scenario():
    definition, m = small(written("1/(p - y)"))
    with pytest.raises(ModelError, match="not convex"):
        definition.compile()
    m.y.setub(0.99 * m.p)
    assert definition.compile().unproved == ("cost",)

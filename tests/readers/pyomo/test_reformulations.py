"""What `Piecewise` and the GDP transformations compute from a random value is never frozen."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.plugins.partition_disjuncts import compute_fbbt_bounds
from pytest import approx

import pyscpb

DEMANDS = np.array([10.0, 150.0, 200.0])


def transformed(m, *names, **options):
    for name in names:
        pyo.TransformationFactory(f"gdp.{name}").apply_to(m, **options)
    return m


def optimum(m):
    program = pyscpb.TwoStageProgram.from_model(m, [m.x])
    program.random(m.d, pyscpb.Empirical(DEMANDS))
    return program.solve(workers=1, gap=1e-6).objective.mean


def shop(form):
    """It sells nothing or at least 20, and at most the demand. Each form says so in its own way."""
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=100)
    m.copy = pyo.Param(mutable=True, initialize=m.d)
    most = {"bound": m.d, "copy": m.copy}.get(form, 500)
    m.x, m.sold = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=lambda m: (0, most))
    m.in_stock = pyo.Constraint(expr=m.sold <= m.x)
    m.profit = pyo.Objective(expr=25 * m.sold - 10 * m.x, sense=pyo.maximize)
    limits = {
        "side": m.sold <= m.d,
        "body": m.sold - m.d <= 0,
        "lower": m.d - m.sold >= 0,
        "coefficient": m.sold / m.d <= 1,
    }
    if form == "row":
        m.wanted = pyo.Constraint(expr=m.sold <= m.d)
    own = [limits[form]] if form in limits else []
    m.lot = Disjunction(expr=[[m.sold <= 0], [m.sold >= 20, *own]])
    return m


SHOP = 25 * (150 + 150) / 3 - 10 * 150  # the last 50 would sell a third of the time
FORMS = ["row", "side", "body", "lower", "coefficient", "bound", "copy"]


@pytest.mark.parametrize("form", FORMS)
def test_a_computed_big_m_follows(form):
    assert optimum(transformed(shop(form), "bigm")) == approx(SHOP)


@pytest.mark.parametrize("initial", [5, 100, 400])
@pytest.mark.parametrize("form", ["body", "lower", "coefficient"])
def test_a_row_that_is_switched_off_never_binds(form, initial):
    """All 500 can be had for a fee of 30, or else only as many as d. Each is worth 0.1."""
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=initial)
    m.x, m.y = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 500))
    m.held = pyo.Constraint(expr=m.y <= m.x)
    row = {"body": m.y - m.d <= 0, "lower": m.d - m.y >= 0, "coefficient": m.y / m.d <= 1}[form]
    m.pick = Disjunction(expr=[[row], []])
    fee = 30 * m.pick.disjuncts[1].binary_indicator_var
    m.gain = pyo.Objective(expr=0.1 * m.y - fee, sense=pyo.maximize)
    assert optimum(transformed(m, "bigm")) == approx(np.maximum(0.1 * DEMANDS, 20).mean())


def test_nested_disjunctions_in_a_clone():
    m = shop("bound")
    busy = m.lot.disjuncts[1]
    busy.size = Disjunction(expr=[[m.sold <= 60], [m.sold >= 160]])
    right = max(25 * (60 + 200) / 3 - 2000, 25 * (60 + 160) / 3 - 1600, 25 * 120 / 3 - 600)
    assert optimum(pyo.TransformationFactory("gdp.bigm").create_using(m)) == approx(right)


def test_a_nonlinear_row_needs_a_big_m_of_the_users():
    m = shop("bound")
    m.lot.disjuncts[0].curved = pyo.Constraint(expr=m.sold**2 <= 0)
    with pytest.raises(pyscpb.ModelError, match=r"d, in a bound of sold,.*curved.*Pass a bigM"):
        optimum(transformed(m, "bigm"))
    assert optimum(transformed(shop("bound"), "bigm", bigM=1000)) == approx(SHOP)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("names", "options", "unharmed"),
    [
        (["hull"], {}, ["row", "side"]),
        (["mbigm"], {"only_mbigm_bound_constraints": True}, ["row"]),
        (["bound_pretransformation", "bigm"], {}, []),
    ],
)
def test_other_transformations_are_refused_where_they_freeze(names, options, unharmed, form):
    m = transformed(shop(form), *names, **options)
    if form in unharmed:
        assert optimum(m) == approx(SHOP)
    else:
        with pytest.raises(pyscpb.ModelError, match=f"gdp.{names[0]} has copied.*gdp.bigm alone"):
            optimum(m)


def test_a_hull_takes_a_random_bound_that_is_written_as_a_row():
    m = shop("bound")
    m.sold.setub(500)
    m.wanted = pyo.Constraint(expr=m.sold <= m.d)
    assert optimum(transformed(m, "hull")) == approx(SHOP)


def test_a_partition_is_refused_where_it_freezes():
    def partitioned(form):
        options = {"num_partitions": 1, "compute_bounds_method": compute_fbbt_bounds}
        m = transformed(shop(form), "partition_disjuncts", **options)
        return transformed(m, "hull")

    assert optimum(partitioned("row")) == approx(SHOP)
    with pytest.raises(pyscpb.ModelError, match="has copied the random parameter d"):
        optimum(partitioned("bound"))


def test_a_big_m_follows_in_many_stages():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.d = pyo.Param(m.T, mutable=True, initialize=100)
    m.sold = pyo.Var(m.T, bounds=lambda m, t: (0, m.d[t]))
    m.left = pyo.Var(m.T, bounds=(0, 1000))
    m.stock = pyo.Constraint(
        m.T, rule=lambda m, t: m.left[t] == (m.left[t - 1] if t > 1 else 1000) - m.sold[t]
    )
    m.closed, m.open = Disjunct(m.T), Disjunct(m.T)
    for t in m.T:
        m.closed[t].none = pyo.Constraint(expr=m.sold[t] <= 0)
        m.open[t].enough = pyo.Constraint(expr=m.sold[t] >= 20)
    m.lot = Disjunction(m.T, rule=lambda m, t: [m.closed[t], m.open[t]])
    m.gain = pyo.Objective(expr=sum(m.sold.values()), sense=pyo.maximize)
    program = pyscpb.MultistageProgram.from_model(transformed(m, "bigm"), time=m.T)
    program.random(m.d, pyscpb.Empirical(DEMANDS))
    assert program.solve(workers=1).objective.mean == approx(3 * (150 + 200) / 3)


COSTS = {0: 0, 50: 400, 100: 500, 200: 1300}


def rushing():
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=100)
    m.x, m.y, m.z = pyo.Var(bounds=(0, 400)), pyo.Var(bounds=(0, 200)), pyo.Var()
    m.served = pyo.Constraint(expr=m.x + m.y >= m.d)
    m.cost = pyo.Objective(expr=4 * m.x + m.z)
    return m


def rushing_optimum(factors):
    def cost(x):
        short = np.maximum(DEMANDS - x, 0)
        return 4 * x + (factors * np.interp(short, list(COSTS), list(COSTS.values()))).mean()

    return min(map(cost, range(201)))


def curve(m, rule, *index):
    options = {"pw_pts": list(COSTS), "pw_constr_type": "EQ", "pw_repn": "INC"}
    m.curve = pyo.Piecewise(*index, m.z, m.y, f_rule=rule, **options)
    return m


def test_a_random_curve_is_refused():
    rules = [
        lambda m: [lambda m, y: m.d / 100 * COSTS[y]],
        lambda m: [[m.d / 100 * cost for cost in COSTS.values()]],
        lambda m: [lambda m, i, j, y: m.rate * COSTS[y], [(1, "a")]],
        lambda m: [{"a": [m.rate * cost for cost in COSTS.values()]}, ["a"]],
    ]
    for rule, is_cloned in itertools.product(rules, [False, True]):
        m = rushing()
        m.rate = pyo.Param(mutable=True, initialize=m.d / 100)
        curve(m, *rule(m))
        with pytest.raises(pyscpb.ModelError, match=r"Piecewise curve.* values from (d|rate),"):
            optimum(m.clone() if is_cloned else m)


def test_each_cure_for_a_random_curve():
    m = curve(rushing(), lambda m, y: pyo.value(m.d) / 100 * COSTS[y])
    assert optimum(m) == approx(rushing_optimum(1))
    m.cost.set_value(4 * m.x + m.d / 100 * m.z)
    assert optimum(m) == approx(rushing_optimum(DEMANDS / 100))
    m = rushing()
    m.weight = pyo.Var(list(COSTS), bounds=(0, 1))
    m.neighbours = pyo.SOSConstraint(var=m.weight, sos=2)
    m.whole = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.amount = pyo.Constraint(expr=m.y == sum(y * m.weight[y] for y in COSTS))
    m.paid = pyo.Constraint(expr=m.z == sum(m.d / 100 * COSTS[y] * m.weight[y] for y in COSTS))
    assert optimum(m) == approx(rushing_optimum(DEMANDS / 100))


@pytest.mark.parametrize(("points", "kind"), [([0, 120], "EQ"), ([0, 60, 120], "UB")])
def test_a_curve_ends_at_its_last_point_whatever_the_bound(points, kind):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=100)
    m.x, m.y, m.z = pyo.Var(bounds=(0, 400)), pyo.Var(bounds=(0, m.d)), pyo.Var()
    m.held = pyo.Constraint(expr=m.y <= m.x)
    m.curve = pyo.Piecewise(
        m.z, m.y, pw_pts=points, f_rule=lambda m, y: y**0.5, pw_constr_type=kind
    )
    m.gain = pyo.Objective(expr=m.z, sense=pyo.maximize)
    assert optimum(m) == approx(np.interp(DEMANDS, points, np.sqrt(points)).mean())

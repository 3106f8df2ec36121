"""An Expr_if on a random value, and data that is written as a variable."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyscpb
from pyscpb.core.errors import ModelError
from tests.readers.pyomo.stages import evaluate, features_of, small

COUNT = pyscpb.Empirical([0, 2])


@pytest.mark.parametrize(
    "distribution", [COUNT, stats.poisson(1), lambda rng, size: rng.poisson(1, size)]
)
@pytest.mark.parametrize(
    ("branch", "at_two"),
    [
        (lambda m: 6 / m.p, 3),
        (lambda m: m.y / m.p, 1.5),
        (lambda m: (m.x + 5) / m.p + m.y * m.p**-2, 3.75),
        (lambda m: pyo.log(m.p) * m.y, 3 * np.log(2)),
        (lambda m: pyo.sqrt(m.p - 1) * m.y, 3),
        (lambda m: (m.y / m.p - 1) ** 2, 0.25),
        (lambda m: m.y**2 / m.p, 4.5),
        (lambda m: pyo.exp(m.y / m.p), np.exp(1.5)),
        (lambda m: pyo.Expr_if(m.p <= 5, m.y / m.p, m.y / (m.p - 2)), 1.5),
    ],
)
def test_the_branch_not_taken_may_be_undefined(distribution, branch, at_two):
    for cost in (
        lambda m: pyo.Expr_if(m.p >= 1, branch(m), 7 * m.z),
        lambda m: pyo.Expr_if(m.p == 0, 7 * m.z, branch(m)),
    ):
        problem = small(cost, distribution=distribution)[0].compile()
        point = np.array([1.0, 3, 2, 0])  # x, y, z, w
        found = [evaluate(problem.second, point, features_of(problem, [p]))[0] for p in (0, 2)]
        assert found == pytest.approx([14, at_two])


def test_a_divisor_that_is_never_zero_needs_no_second_condition():
    # The graph is part of a checkpoint's fingerprint, so it must not change without need.
    definition, _ = small(
        lambda m: pyo.Expr_if(m.p >= 1, m.y / m.p, 0), distribution=stats.uniform(0, 2)
    )
    kinds = [kind for kind, *_ in definition.compile().features.graph.nodes]
    assert kinds.count("if") == 1


def test_a_yield_of_zero_in_a_solve():
    m = pyo.ConcreteModel()
    m.share = pyo.Param(mutable=True, initialize=1)
    m.stock, m.made = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
    m.met = pyo.Constraint(expr=m.stock + m.made >= 10)
    m.cost = pyo.Objective(
        expr=5 * m.stock + pyo.Expr_if(m.share > 0, m.made / m.share, 6 * m.made)
    )
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.share, pyscpb.Empirical([0, 0.5]))
    assert program.solve().objective.mean == pytest.approx(10 * (6 + 2) / 2)


def test_the_branch_that_is_taken_must_be_defined():
    problem = small(lambda m: pyo.Expr_if(m.p <= 1, m.y / m.p, m.z), distribution=COUNT)[
        0
    ].compile()
    with pytest.raises(ModelError, match="when p = 0"):
        problem.all_scenarios()


@pytest.mark.parametrize(
    "misuse",
    [
        lambda m: m.cost.set_value(m.x + m.w * m.y),
        lambda m: m.tie.set_value(m.w * m.x <= m.y),
        lambda m: m.tie.set_value(m.w * m.x == m.y),
        lambda m: m.tie.set_value(m.y / m.w >= m.x),
    ],
)
@pytest.mark.parametrize("in_two_steps", [False, True])
def test_data_written_as_a_variable(misuse, in_two_steps):
    definition, m = small()
    misuse(m)
    with pytest.raises(ModelError, match="not convex") as caught:
        definition.compile()
    assert "Expression" not in str(caught.value)
    m.pin = pyo.Constraint(expr=m.w == 2 * (m.z if in_two_steps else m.p))
    m.other = pyo.Constraint(expr=m.p + 1 == m.z)
    with pytest.raises(
        ModelError, match=r"constraint pin fixes it to data. Make w a pyo.Expression"
    ):
        definition.compile()

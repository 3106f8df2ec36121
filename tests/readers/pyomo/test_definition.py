"""Links, splits, names and the loading of decisions."""

import datetime
import io

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats

from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.definition import Definition
from tests.readers.pyomo.stages import assert_agrees, newsvendor, small

UNIFORM = scipy.stats.uniform(1, 1)


def names(labels):
    return [element.name for element in labels.variables]


def test_a_linked_copy_is_its_first_stage_variable():
    first, second = newsvendor(copy=True)
    second.profit.expr += second.order
    second.order.bounds = (1.5, 900)
    second.order.domain = pyo.Integers
    definition = Definition(first, second, link=[(first.order, second.order)])
    definition.add_random(second.demand, UNIFORM)
    problem = assert_agrees(definition, first, second)
    assert (problem.first.lower.base[0], problem.first.upper.base[0]) == (2, 500)
    assert problem.first.integers.tolist() == [0]
    assert names(problem.second_labels) == ["sold"]
    assert definition.names_of(second.order) == ["order"]


def test_a_fixed_copy_is_linked_all_the_same_and_keeps_its_value():
    first, second = newsvendor(copy=True)
    second.order.fix(3)
    definition = Definition(first, second, link=(first.order, second.order))
    assert 0 in definition.compile().second.matrix.column
    definition.load(np.array([8.0]))
    assert (first.order.value, second.order.value) == (8, 3)


def test_indexed_links_pair_by_index_and_mix_with_elements():
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.x, first.u = pyo.Var(["a", "b"]), pyo.Var([1, 2])
    second.x, second.v = pyo.Var(["b", "a"]), pyo.Var()
    second.cost = pyo.Objective(expr=second.x["a"] + 2 * second.x["b"] + 3 * second.v)
    definition = Definition(first, second, [(first.x, second.x), (first.u[2], second.v)])
    problem = definition.compile()
    assert names(problem.first_labels) == ["x[a]", "x[b]", "u[1]", "u[2]"]
    assert problem.second.cost.base.tolist() == [1, 2, 0, 3]
    assert not problem.first.cost.base.any()


def test_the_stages_may_be_blocks_of_one_model():
    m = pyo.ConcreteModel()
    m.now, m.later = newsvendor()
    definition = Definition(m.now, m.later)
    definition.add_random(m.later.demand, UNIFORM)
    assert names(assert_agrees(definition, m).first_labels) == ["now.order"]
    first, first.later = newsvendor()
    assert names(Definition(first, first.later).compile().first_labels) == ["order"]


def test_a_split_takes_variables_elements_slices_and_blocks():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.Var(), pyo.Var([1, 2]), pyo.Var([1, 2], [3, 4])
    m.plan = pyo.Block([1], rule=lambda b, _: b.add_component("d", pyo.Var(within=pyo.Binary)))
    m.tie = pyo.Constraint(expr=m.a <= m.b[1])
    m.cost = pyo.Objective(expr=m.a)
    problem = Definition.split(m, [m.a, m.b[2], m.c[:, 4], m.plan]).compile()
    assert names(problem.first_labels) == ["a", "b[2]", "c[1,4]", "c[2,4]", "plan[1].d"]
    assert problem.first.integers.tolist() == [4]
    assert names(problem.second_labels) == ["b[1]"]


def test_fixed_variables_are_constants_and_are_exported():
    definition, m = small(lambda m: m.x * m.y + m.z * m.w)
    m.x.fix(4)
    m.z.domain = pyo.Binary
    m.z.fix(1)
    problem = assert_agrees(definition, m)
    assert (problem.first.lower.base[0], problem.first.upper.base[0]) == (4, 4)
    assert problem.second.cost.base.tolist() == [0, 4, 0, 1]
    assert (problem.second.lower.base[1], problem.second.upper.base[1]) == (1, 1)


def test_loading_clips_and_rounds_in_silence(caplog):
    first, second = newsvendor()
    first.count = pyo.Var(within=pyo.NonNegativeIntegers)
    definition = Definition(first, second)
    definition.load(np.array([-1e-9, 2.9999999]))
    assert (first.order.value, first.count.value, caplog.text) == (0, 3, "")


def test_compiling_changes_nothing_and_sees_changes():
    definition, m = small(lambda m: m.p * m.y**2)
    m.rate = pyo.Param(mutable=True, initialize=2)
    m.limit = pyo.Constraint(expr=m.rate * m.x <= 5)
    before, after = io.StringIO(), io.StringIO()
    m.pprint(before)
    assert definition.compile().first.matrix.value.base.tolist() == [2]
    m.pprint(after)
    assert before.getvalue() == after.getvalue()
    m.rate = 3
    assert definition.compile().first.matrix.value.base.tolist() == [3]


def test_indices_keep_their_types_and_names_stay_apart():
    day = datetime.date(2030, 1, 2)
    indices = [1, "1", "a, b", "é'", day, str(day)]
    first, second = newsvendor()
    first.x = pyo.Var(pyo.Set(initialize=indices))
    variables = Definition(first, second).compile().first_labels.variables[1:]
    assert [element.index for element in variables] == [(index,) for index in indices]
    assert len({element.name for element in variables}) == len(indices)
    assert [element.name for element in variables[:5]] == [first.x[i].name for i in indices[:5]]


def test_parameters_of_one_name_are_told_apart():
    first, second = newsvendor()
    first.demand = pyo.Param(mutable=True)
    second.extra = pyo.Constraint(expr=second.sold <= 2 * first.demand)
    definition = Definition(first, second)
    definition.add_random([second.demand, first.demand], UNIFORM)
    assert definition.compile().sampler.names == ("second.demand", "first.demand")
    assert definition.names_of(first.demand) == ["first.demand"]
    with pytest.raises(ModelError, match=r"random parameters .* not the Constraint extra"):
        definition.names_of(second.extra)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, "abc"), ({"default": 1}, "abc"), ({"initialize": {"c": 1, "a": 2}}, "ac")],
)
def test_the_elements_of_an_indexed_parameter_follow_its_set(options, expected):
    definition, m = small()
    m.d = pyo.Param(["a", "b", "c"], mutable=True, **options)
    m.row = pyo.Constraint(expr=m.y >= sum(m.d[i] for i in reversed(expected)))
    definition.add_random(m.d, UNIFORM)
    assert definition.names_of(m.d) == [f"d[{i}]" for i in expected]


def test_elements_that_enter_nowhere_get_a_warning():
    definition, m = small()
    m.d = pyo.Param([1, 2], mutable=True, initialize=1)
    m.row = pyo.Constraint(expr=m.y >= m.d[1] + pyo.value(m.d[2]))
    definition.add_random(m.d, UNIFORM)
    with pytest.warns(UserWarning, match=r"objective: d\[2\]\."):
        definition.compile()

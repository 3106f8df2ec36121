"""References, indices that are variables, and suffixes: as Pyomo's writers see them."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyscpb
from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.definition import Definition
from tests.readers.pyomo.stages import assert_agrees, newsvendor, small

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stage_names(definition):
    problem = definition.compile()
    labels = problem.first_labels, problem.second_labels
    return [[variable.name for variable in stage.variables] for stage in labels]


def test_a_first_stage_block_decides_what_it_refers_to():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=0)
    m.booked, m.spot = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.met = pyo.Constraint(expr=m.booked + m.spot >= m.need)
    m.cost = pyo.Objective(expr=m.booked + 3 * m.spot)
    m.today = pyo.Block()
    m.today.booked = pyo.Reference(m.booked)
    m.today.old = pyo.Block()
    m.today.old.spot = pyo.Reference(m.spot)
    m.today.old.deactivate()
    program = pyscpb.TwoStageProgram.from_model(m, [m.today])
    program.random(m.need, pyscpb.Empirical([2, 6]))
    result = program.solve()
    assert result.decision == pytest.approx({"booked": 6})
    assert result.objective.mean == pytest.approx(6)


def test_references_between_two_models():
    first, second = newsvendor()
    first.shelf = pyo.Block([1])
    first.shelf[1].space = pyo.Var()
    second.early = pyo.Var()
    outside = pyo.ConcreteModel()
    outside.lease, outside.waste, outside.idle = pyo.Var(), pyo.Var(), pyo.Var()
    first.view = pyo.Reference([second.early, outside.lease])
    second.view = pyo.Reference([first.order, outside.waste, outside.idle, outside.lease])
    second.shelves = pyo.Reference(first.shelf[:])
    second.row = pyo.Constraint(expr=outside.waste >= outside.lease + second.early)
    assert stage_names(Definition(first, second)) == [
        ["order", "shelf[1].space", "early", "lease"],
        ["sold", "waste"],
    ]


def test_a_view_of_the_second_stage_block_moves_nothing():
    first, second = newsvendor()
    first.later = second
    first.sales, first.rows = pyo.Reference(second.sold), pyo.Reference(second.wanted)
    definition = Definition(first, second)
    assert stage_names(definition) == [["order"], ["later.sold"]]
    assert definition.compile().first.rows == 0


@pytest.mark.parametrize("view_first", [True, False])
@pytest.mark.parametrize("kind", ["block", "row", "objective"])
def test_rows_and_objectives_are_those_that_pyomo_sees(view_first, kind):
    for view_on, owner_on, part_on in itertools.product([True, False], repeat=3):
        definition, m = small()
        for name in ("view", "owner") if view_first else ("owner", "view"):
            m.add_component(name, pyo.Block())
        m.owner.part = pyo.Block([1])
        part = m.owner.part[1]
        part.row, part.objective = pyo.Constraint(expr=m.y <= 4), pyo.Objective(expr=m.x + 5)
        m.view.seen = pyo.Reference(m.owner.part[:] if kind == "block" else part.component(kind))
        for block, on in ((m.view, view_on), (m.owner, owner_on), (part, part_on)):
            if not on:
                block.deactivate()
        if len(list(m.component_data_objects(pyo.Objective, active=True))) > 1:
            m.cost.deactivate()
        problem = assert_agrees(definition, m)
        rows = {row.name for row in m.component_data_objects(pyo.Constraint, active=True)}
        assert sorted(problem.second_labels.rows) == sorted(rows)


def test_an_unsupported_kind_seen_only_through_a_reference():
    definition, m = small()
    m.off = pyo.Block()
    m.off.v = pyo.BooleanVar([1, 2])
    m.off.choice = pyo.LogicalConstraint(expr=m.off.v[1] | m.off.v[2])
    m.off.deactivate()
    definition.compile()
    m.seen = pyo.Reference(m.off.choice)
    with pytest.raises(ModelError, match="LogicalConstraint"):
        definition.compile()


def test_sos_sets_declared_by_suffixes():
    definition, m = small()
    m.b = pyo.Block()
    m.b.sosno, m.b.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.b.sosno[m.y] = 0
    definition.compile()
    for position, variable in enumerate([m.y, m.z]):
        m.b.sosno[variable], m.b.ref[variable] = -1, position
    m.b.sosno[m.x], m.b.ref[m.x] = -1, 2
    assert len(definition.compile().second.integers) == 2
    del m.b.ref[m.x]
    with pytest.raises(ModelError, match=r"b\.sosno puts x in an SOS2 set, but no suffix"):
        definition.compile()
    m.b.deactivate()
    assert not len(definition.compile().second.integers)


def depots():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()

    def depot(b, _):
        b.d, b.y = pyo.Param([1, 2], mutable=True, initialize=0), pyo.Var()
        b.e = pyo.Param(mutable=True)
        b.row = pyo.Constraint(expr=m.x + b.y >= b.d[1] + b.e)

    m.b = pyo.Block(["west", "east"], rule=depot)
    m.cost = pyo.Objective(expr=m.x)
    return m, Definition.split(m, [m.x])


def test_a_reference_to_params_is_random_by_its_own_indices():
    m, definition = depots()
    m.all_e = pyo.Reference(m.b[:].e)
    definition.add_random(pyo.Reference(m.b[:].d[1]), {"east": 1, "west": 2})
    definition.add_random(m.all_e, stats.randint(pd.Series({"east": 3, "west": 4}), 5))
    sampler = definition.compile().sampler
    assert sampler.names == ("b[west].d[1]", "b[east].d[1]", "b[west].e", "b[east].e")
    assert sampler.enumerate()[0].tolist() == [[2, 1, 4, 3], [2, 1, 4, 4]]
    assert definition.names_of(m.all_e) == ["b[west].e", "b[east].e"]


def test_an_unnamed_reference_is_named_by_its_params():
    m, definition = depots()
    definition.add_random(pyo.Reference(m.b[:].e), stats.norm(0, 1))
    definition.add_random(pyo.Reference(m.b[:].d[2]), stats.norm(0, 1))
    with pytest.raises(ModelError, match=r"b\[west\].d\[2\], b\[east\].d\[2\] enters no"):
        definition.compile()


def indexed():
    definition, m = small()
    m.k = pyo.Var(within=pyo.Integers, initialize=2)
    m.v = pyo.Var([1, 2, 3], ["a"])
    m.c = pyo.Param([1, 2, 3], initialize={1: 10, 2: 20, 3: 30})
    m.u = pyo.Var([10, 20, 30])
    return definition, m


def test_a_fixed_variable_as_an_index():
    definition, m = indexed()
    m.row = pyo.Constraint(expr=m.c[m.k] * m.v[m.k + 1, "a"] + m.p * m.u[m.c[m.k]] >= 1)
    for k, v, u in ((2, "v[3,a]", "u[20]"), (1.0, "v[2,a]", "u[10]")):
        m.k.fix(k)
        problem = definition.compile()
        names = ["x", *(variable.name for variable in problem.second_labels.variables)]
        row = problem.second.matrix.at(np.array([1.5]), (2, len(names))).toarray()[1]
        assert {names[j]: row[j] for j in row.nonzero()[0]} == {v: 10 * k, u: 1.5}


def test_an_index_that_names_nothing():
    definition, m = indexed()
    m.k.fix(7)
    m.row = pyo.Constraint(expr=m.v[m.k, "a"] >= 1)
    with pytest.raises(ModelError, match=r"row uses v\[k,.*nothing at 7"):
        definition.compile()
    m.k.unfix()
    with pytest.raises(ModelError, match="row uses k as an index"):
        definition.compile()


def test_an_indexed_decision_alone_ties_the_stages():
    first, second = newsvendor()
    first.lots = pyo.Var([1, 2])
    second.k = pyo.Var(within=pyo.Reals, initialize=2)
    second.k.fix()
    second.in_stock.set_value(second.sold <= first.lots[second.k])
    assert Definition(first, second).compile().second.rows == 2

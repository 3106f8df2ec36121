"""A set is called by the user's name for it, or by none."""

import dataclasses

import openpyxl
import pyomo.environ as pyo
import pytest

import pyscpb
from models import capacity
from pyscpb.core.stage.labels import Caption
from tests.results.builders import result

# Each index, and the names that its parts should get.
INDICES = {
    "list": (lambda m: [1, 2], [None]),
    "keys": (lambda m: {1: "a"}.keys(), [None]),
    "pairs": (lambda m: [(1, 2)], [None, None]),
    "range": (lambda m: pyo.RangeSet(3), [None]),
    "sorted": (lambda m: pyo.Set(initialize=[1], ordered=pyo.Set.SortedOrder), [None]),
    "view": (lambda m: pyo.SetOf([1, 2]), [None]),
    "union": (lambda m: m.plant | {0}, [None]),
    "difference": (lambda m: m.plant - {1}, [None]),
    "product": (lambda m: m.plant * [1, 2], ["plant", None]),
    "sparse": (lambda m: m.route, ["route_1", "route_2"]),
    "named_union": (lambda m: m.site, ["site"]),
    "member": (lambda m: m.near[1], ["near[1]"]),
}


def test_only_the_users_sets_have_names(caplog):
    m = pyo.ConcreteModel()
    m.plant = pyo.Set(initialize=[1, 2])
    m.site = m.plant | {3}
    m.route = pyo.Set(within=m.plant * [1, 2], initialize=[(1, 2)])
    m.near = pyo.Set(m.plant, initialize=lambda m, plant: [plant])
    for name, (index, _) in INDICES.items():
        m.add_component(f"x_{name}", pyo.Var(index(m), bounds=(1, 2)))
    first = list(m.component_objects(pyo.Var))
    m.later = pyo.Var(bounds=(0, 1))
    m.row = pyo.Constraint(expr=m.later <= m.x_list[1])
    m.cost = pyo.Objective(expr=sum(sum(variable.values()) for variable in first))
    solved = pyscpb.TwoStageProgram.from_model(m, first).solve()
    for name, (_, expected) in INDICES.items():
        assert solved[f"x_{name}"].index.names == expected
        assert [each or None for each in solved.captions[f"x_{name}"].sets] == expected
    assert not caplog.records


@pytest.mark.parametrize(
    "stored",
    [
        *("OrderedScalarSet", "FiniteScalarSet", "SortedScalarSet", "OrderedScalarSet_2"),
        *("FiniteScalarRangeSet", "OrderedSetOf", "FiniteSetOf", "SetUnion_OrderedSet_1"),
        *("SetDifference_OrderedSet", "SetIntersection_FiniteSet"),
    ],
)
def test_a_stored_result_shows_no_name_of_pyomos(stored, tmp_path):
    saved = result(captions={"build": Caption(("PlantSet", stored))}, percentiles=(), history=())
    saved.save(tmp_path / "plan.json")
    loaded = pyscpb.load_result(tmp_path / "plan.json")
    assert loaded == saved and loaded["build"].index.names == ["PlantSet", None]
    assert list(loaded.to_frame())[3:] == ["index_1", "index_2", "PlantSet"]
    loaded.save(tmp_path / "plan.xlsx")
    assert next(openpyxl.load_workbook(tmp_path / "plan.xlsx")["build"].values)[4:] == ("PlantSet",)
    decision = {name.replace("solar,2030", "gas,2040"): 1.0 for name in loaded.decision}
    variables = list(loaded.variables)
    variables[2] = dataclasses.replace(variables[2], name="build[gas,2040]", index=("gas", 2040))
    table = dataclasses.replace(loaded, decision=decision, variables=tuple(variables))
    table.save(tmp_path / "plan.html")
    assert "<th>PlantSet</th>" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_the_demo_labels_its_report(tmp_path):
    capacity.build().solve(gap=0.05).save(tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    for label in ("region \\ plant", "Power plants to build, in MW", "Budget, in million"):
        assert label in page
    assert "ScalarSet" not in page

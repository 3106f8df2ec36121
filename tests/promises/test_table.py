"""The table has an entry for every route, and leaves out only cells that the product lacks."""

import inspect
import re
from functools import partial
from typing import get_args

import pytest

import pyscpb
from pyscpb.core.stage.requirements import Kind
from pyscpb.twostage.saa.routes import ROUTES
from tests.promises.table import ABSENT, CALLS, ENTRIES, HAZARDS, MANY_STAGES, case_of


def test_every_saa_route_has_an_entry():
    forced = {name for name, entry in ENTRIES.items() if entry.runs is None}
    assert forced == {route.name for route in ROUTES}


def test_every_kind_of_service_level_has_an_entry():
    assert {entry.model.service for entry in ENTRIES.values()} == {None, *get_args(Kind)}


def test_every_multistage_method_has_an_entry_with_integers_and_one_without():
    with pytest.raises(pyscpb.ModelError, match="one of") as refusal:
        case_of("SDDP", "deadline").program.solve(method=None)
    methods = set(re.findall(r"'(\w+)'", str(refusal.value))) - {"auto"}
    entries = [ENTRIES[name] for name in MANY_STAGES]
    assert {(entry.keywords["method"], entry.model.whole_recourse) for entry in entries} == {
        (method, whole) for method in methods for whole in (False, True)
    }


def lacks_the_call(case, call):
    assert not hasattr(case.program, call)


def lacks_the_keyword(keyword, case, call):
    if hasattr(case.program, call):
        parameters = inspect.signature(getattr(case.program, call)).parameters
        assert keyword not in parameters
        assert all(each.kind != each.VAR_KEYWORD for each in parameters.values())


def does_not_apply(case, call):
    [route] = [each for each in ROUTES if each.name == case.route]
    assert route.applies(case_of(case.route, "deadline").program._compile(), 64)
    assert not route.applies(case.program._compile(), 64)


def is_refused(case, call):
    with pytest.raises(pyscpb.ModelError, match="must be whole numbers"):
        case.solve()


PROOFS = {
    "decide": lacks_the_call,
    "certify": lacks_the_call,
    "method": partial(lacks_the_keyword, "method"),
    "time_limit": partial(lacks_the_keyword, "time_limit"),
    "L-shaped": does_not_apply,
    "SCPB": is_refused,
}


@pytest.mark.parametrize("name", ABSENT)
def test_the_product_lacks_each_absent_cell(name):
    absent = ABSENT[name]
    assert set(absent.calls) <= set(CALLS) and set(absent.hazards) <= set(HAZARDS)
    for route in absent.routes:
        for hazard in absent.hazards:
            for call in absent.calls:
                PROOFS[name](case_of(route, hazard), call)

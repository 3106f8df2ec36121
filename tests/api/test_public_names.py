"""The public names are a contract: a change here is a change for users."""

import inspect
import re

import pytest

import pyscpb
from tests.support import ROOT

ERRORS = {
    *("Error", "DataError", "InfeasibleError", "LimitError"),
    *("ModelError", "SolverError", "UnboundedError"),
}
NAMES = ERRORS | {
    *("TwoStageProgram", "read_smps", "minimize", "load_result"),
    *("Empirical", "GaussianCopula", "CVaR", "WorstCase", "ChiSquared"),
    *("MultistageProgram", "MarkovChain", "Autoregressive", "NestedCVaR"),
    *("Auto", "SCPB", "RSA", "SDA", "SAA"),
    *("Box", "Simplex", "Ball", "L1"),
    *("Result", "Estimate", "Minimum", "Recourse", "ValueOfInformation", "FutureCost"),
}
CALLS = {
    *("from_model", "from_scenarios", "random", "solve", "certify", "evaluate", "compare"),
    *("value_of_information", "simulate", "recourse", "describe", "write_smps"),
    *("expectation_constraint", "cvar_constraint", "chance_constraint", "frontier"),
}
STAGED_CALLS = {
    *("from_model", "from_scenarios", "random", "solve", "decide", "evaluate", "compare"),
    *("simulate", "describe", "initial_state", "repeat", "cost_to_go", "cost_to_go_table"),
    "value_of_information",
}


def public(thing):
    return {name for name in dir(thing) if name[0] != "_"}


def test_only_the_intended_names_are_public():
    assert sorted(pyscpb.__all__) == sorted(NAMES)
    assert {name for name in public(pyscpb) if not inspect.ismodule(vars(pyscpb)[name])} == NAMES
    assert public(pyscpb.TwoStageProgram) == CALLS
    assert public(pyscpb.MultistageProgram) == STAGED_CALLS


def test_solve_keeps_its_arguments_in_order():
    parameters = list(inspect.signature(pyscpb.TwoStageProgram.solve).parameters.values())[1:]
    assert ", ".join(f"{each.name}={each.default}" for each in parameters) == (
        "method=auto, gap=0.001, absolute_gap=None, confidence=0.95, max_samples=None, "
        "time_limit=None, seed=0, start=None, risk=None, workers=None, executor=None, "
        "checkpoint=None, progress=None, indicators=None, log=False, cross_validate=True, "
        "regularize=None"
    )


def test_every_error_has_the_one_base():
    assert all(issubclass(getattr(pyscpb, name), pyscpb.Error) for name in ERRORS)


@pytest.mark.parametrize(
    ("page", "names"), [("api.md", NAMES | CALLS | STAGED_CALLS), ("errors.md", ERRORS)]
)
def test_the_manual_has_every_name(page, names):
    code = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    assert names - set(re.findall(r"\w+", " ".join(code))) == set()

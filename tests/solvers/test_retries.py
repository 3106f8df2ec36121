"""A failed solve is tried again, and then saved."""

import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from models import newsvendor
from pyscpb.core.errors import SolverError
from pyscpb.solvers.linear import highs
from pyscpb.solvers.nonlinear import clarabel_oracle, piqp_oracle
from pyscpb.solvers.nonlinear import ipopt as interface
from pyscpb.solvers.nonlinear.ipopt_oracle import NonlinearOracle
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for
from tests.solvers.stages import Instance

X, FEATURES = np.array([0.1, 0.2]), np.array([0.3, -0.4])


def check(kind, make=oracle_for):
    instance = Instance(kind, 0)
    found = make(instance.stage()).solve(X, FEATURES)
    assert found.value == approx(instance.value(X, FEATURES), abs=1e-6)


def failing(monkeypatch, module, name, count, spoil):
    real, calls = getattr(module, name), []

    def call(*arguments):
        calls.append(1)
        return spoil(real(*arguments)) if len(calls) <= count else real(*arguments)

    monkeypatch.setattr(module, name, call)
    return calls


@pytest.mark.parametrize("count", [1, 2, 3])
def test_highs(monkeypatch, count):
    calls = failing(monkeypatch, highs, "_run", count, lambda _: highs.Status.kSolveError)
    check("linear")
    assert len(calls) == count + 1


def test_piqp_hands_over_to_clarabel(monkeypatch):
    monkeypatch.setitem(piqp_oracle._SETTINGS, "max_iter", 1)
    check("quadratic")


def test_clarabel(monkeypatch):
    monkeypatch.setitem(clarabel_oracle._TIGHT, "max_iter", 1)
    check("conic")


@pytest.mark.parametrize("count", [1, 2, 3])
def test_ipopt(monkeypatch, ipopt, count):
    failing(monkeypatch, interface, "run", count, lambda found: replace(found, status=-3))
    check("nonlinear", NonlinearOracle)


def test_a_failure_of_ipopt_is_not_called_infeasible(monkeypatch, ipopt):
    failing(monkeypatch, interface, "run", 99, lambda found: replace(found, status=-3))
    with pytest.raises(Failure):
        check("nonlinear", NonlinearOracle)


def test_the_last_failure_is_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    failing(monkeypatch, highs, "_run", 99, lambda _: highs.Status.kSolveError)
    with pytest.raises(SolverError, match="when demand = 80") as caught:
        newsvendor.build().recourse({"order": 90}, {"demand": 80})
    path = Path(re.search(r"saved in (.*?);", str(caught.value))[1])
    saved = json.loads(path.read_text())
    assert (saved["decision"], saved["scenario"]) == ({"order": 90}, {"demand": 80})
    assert "COLUMNS" in path.with_suffix(".mps").read_text()

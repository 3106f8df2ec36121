"""A program that was written against a release keeps working."""

import pytest
from pytest import approx

import pyscpb
from pyscpb.api.cli import main
from tests.programs import newsvendor, profit
from tests.support import ROOT


@pytest.mark.parametrize("method", ["auto", "saa", "scpb1", "scpb2", "rsa", "sda", "AUTO"])
def test_solve_takes_every_argument_by_position(tmp_path, method):
    limits, start, checkpoint = (0.5, 400, 0.9, 200, 60, 3), {"order": 100}, tmp_path / "work"
    result = newsvendor().program.solve(method, *limits, start, None, 1, None, checkpoint, False)
    assert (result.method, result.seed, result.objective.confidence) == (method.lower(), 3, 0.9)
    assert result.objective.mean == approx(profit(result.decision["order"]), rel=0.02)


def test_the_command_line_takes_every_flag(tmp_path, capsys):
    model, saved = str(ROOT / "models" / "newsvendor.py"), tmp_path / "decision.json"
    shared = ["--confidence", "0.9", "--cvar", "0.8", "1", "--seed", "2", "--workers", "1"]
    limits = ["--gap", "5%", "--absolute-gap", "9", "--max-samples", "1e4", "--time-limit", "60"]
    files = ["--checkpoint", str(tmp_path / "work"), "--output", str(saved)]
    assert main(["solve", model, "--method", "saa", *shared, *limits, *files]) == 0
    assert pyscpb.load_result(saved).settings["risk"]["level"] == 0.8
    assert main(["evaluate", model, str(saved), *shared, "--samples", "64", "--conditional"]) == 0
    assert "Objective:" in capsys.readouterr().out

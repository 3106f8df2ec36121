from typing import get_args

import pytest

from pyscpb.results.record import Estimate, Status
from tests.results.builders import awkward, result, unusual

CERTIFIED = "254,312 ± 9, within 0.1% of optimal with 95% confidence"
EXACT = {"status": "optimal", "objective": Estimate(-108390, -108390, -108390)}


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({}, f"Expected cost {CERTIFIED}"),
        ({"sense": "maximize"}, f"Expected profit {CERTIFIED}"),
        ({"settings": {"risk": {"level": 0.9, "weight": 1}}}, f"Risk-adjusted cost {CERTIFIED}"),
        ({**EXACT, "gap": 0.0}, "Expected cost -108,390, the exact optimum"),
        (
            {**EXACT, "gap": 0.002},
            "Expected cost -108,390, within 0.2% of optimal with 95% confidence",
        ),
        (
            {"objective": Estimate(0.0, -0.25, 0.25, 0.99), "gap": None, "absolute_gap": 0.0301},
            "Expected cost 0 ± 0.25, within 0.031 of optimal with 99% confidence",
        ),
        (
            {"gap": None, "absolute_gap": None},
            "Expected cost 254,312 ± 9 with 95% confidence; "
            "the distance to the optimum is not known",
        ),
    ],
)
def test_first_line(changes, line):
    assert str(result(**changes)).splitlines()[0] == line


def test_each_status_has_its_own_words_and_only_optimal_is_exact():
    texts = {status: str(result(status=status, gap=0.0)) for status in get_args(Status)}
    assert len({text.splitlines()[1] for text in texts.values()}) == len(texts)
    assert [status for status, text in texts.items() if "exact" in text] == ["optimal"]


def test_conditions_risk_and_notes_are_spelled_out():
    risky = str(unusual()["risky"])
    assert "where feasible" in risky.splitlines()[0]
    assert "infeasible is at most 0.2%" in risky
    assert "plus 0.5 times the average profit in the worst 10%" in risky
    assert "infeasible in 3%" in str(result(objective=Estimate(2, 1, 3, infeasible=0.03)))
    assert str(result(notes=("Draws are independent.",))).endswith("Note: Draws are independent.")


def test_a_long_decision_is_shortened_to_values_that_are_not_zero():
    long = result(decision={f"x[{k}]": float(k % 100 == 99) for k in range(10_000)})
    lines = str(long).splitlines()
    assert len(lines) == 23
    assert lines[2].split() == ["x[99]", "1"]
    assert "9,980 not shown, 9,900 of them zero" in lines[-1]
    assert repr(long) == f"<Result gap_reached: Expected cost {CERTIFIED}>"
    assert long._repr_html_().count("<tr>") == 20


@pytest.mark.parametrize("name", ["no estimate", "no interval", "no bound"])
def test_a_run_cut_short_claims_nothing(name):
    line = str(unusual()[name]).splitlines()[name == "no estimate"]
    assert line.endswith("is not known")
    assert not {"nan", "inf", "within"} & set(line.replace(";", "").split())


def test_names_cannot_steer_a_terminal():
    assert all(line.isprintable() for line in str(awkward()).split("\n"))


def test_estimate():
    assert str(Estimate(10.0, 9.75, 10.25, 0.9)) == "10.00 ± 0.25 (90% confidence)"
    assert str(Estimate(30.94, 30.94, 30.94)) == "30.94"
    assert "1.5% of infeasible" in str(Estimate(10.0, 9.0, 11.0, infeasible=0.015))

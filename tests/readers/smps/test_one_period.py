"""Chance-constrained programs whose time file names one period."""

import pytest

import pyscpb
from tests.readers.smps.samples import write

# Stock costs 2, and covers a demand and a reserve.
CORE = """\
NAME STORE
ROWS
 N COST
 L ROOM
 G DEMAND
 G RESERVE
COLUMNS
 STOCK COST 2 ROOM 1
 STOCK DEMAND 1 RESERVE 1
RHS
 RHS ROOM 100 DEMAND 25
ENDATA
"""
IMPLICIT = "TIME STORE\nPERIODS\n STOCK ROOM ONLY\nENDATA\n"
EXPLICIT = (
    "TIME STORE\nPERIODS EXPLICIT\n ONLY\nROWS\n ROOM ONLY\n DEMAND ONLY\n RESERVE ONLY\n"
    "COLUMNS\n STOCK ONLY\nENDATA\n"
)
DEMAND = "INDEP DISCRETE\n" + "".join(f" RHS DEMAND {d} ONLY 0.25\n" for d in (10, 20, 30, 40))
CHANCE = "CHANCE\n G CC DEMAND 0.75\n"
RESERVE = "BLOCKS DISCRETE\n BL B ONLY 0.9\n RHS RESERVE 5\n BL B ONLY 0.1\n RHS RESERVE 35\n"


def program(folder, sections, time=IMPLICIT):
    return pyscpb.read_smps(write(folder, CORE, time, f"STOCH STORE\n{sections}ENDATA\n"))


@pytest.mark.parametrize(
    ("sections", "time", "stock"),
    [
        (CHANCE + DEMAND, IMPLICIT, 30),
        (DEMAND + CHANCE, EXPLICIT, 30),
        ("ICC\n L CC DEMAND 5\n" + DEMAND, IMPLICIT, 25),  # (5 + 15) / 4 short
        (CHANCE + DEMAND + RESERVE, IMPLICIT, 35),  # a row that is not listed always holds
        ("CHANCE\n JG CC BOTH 0.67\n DEMAND\n RESERVE\n" + DEMAND + RESERVE, IMPLICIT, 30),
    ],
)
def test_the_decision_comes_before_the_draw(tmp_path, sections, time, stock):
    result = program(tmp_path, sections, time).solve(workers=1)
    assert result.decision == pytest.approx({"STOCK": stock}, rel=1e-4)
    assert result.objective.mean == pytest.approx(2 * stock, rel=1e-4)


def test_a_random_cost_counts_at_its_mean(tmp_path):
    cost = " STOCK COST 1 ONLY 0.5\n STOCK COST 5 ONLY 0.5\n"
    result = program(tmp_path, CHANCE + DEMAND + cost).solve(workers=1)
    assert result.objective.mean == pytest.approx(3 * 30, rel=1e-4)


def test_one_period_needs_a_chance_constraint(tmp_path):
    with pytest.raises(pyscpb.DataError, match=r"at least two periods.*CHANCE"):
        program(tmp_path, DEMAND)

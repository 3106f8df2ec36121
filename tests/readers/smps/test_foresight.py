"""No decision sees a number before the period in which the file tells its outcomes apart."""

import numpy as np
import pytest
import scipy.optimize

import pyscpb
from tests.readers.smps.samples import stoch_of, write

# Buy 20 in all, and 10 by the second period: X at 1 (at most 10), then Y at 2, then Z at 5.
CORE = """\
NAME P
ROWS
 N COST
 L R1
 G R2
 G R3
COLUMNS
 X COST 1 R1 1
 X R2 1 R3 1
 Y COST 2 R2 1
 Y R3 1
 Z COST 5 R3 1
RHS
 RHS R1 10 R2 10
 RHS R3 20
ENDATA
"""
TWO = "TIME P\nPERIODS\n X R1 T1\n Y R2 T2\nENDATA\n"
THREE = TWO.replace("ENDATA", " Z R3 T3\nENDATA")


def solved(folder, time, lines):
    return pyscpb.read_smps(write(folder, CORE, time, stoch_of(*lines))).solve(gap=1e-6, workers=1)


def sections(entry, low, high, period):
    """One number with two outcomes that are told apart in this period, in each kind of section."""
    first, second = f"{entry} {low}", f"{entry} {high}"
    return {
        "child": ["SCENARIOS", "SC A ROOT 0.5 T1", first, f"SC B A 0.5 {period}", second],
        "siblings": [
            *("SCENARIOS", f"SC A ROOT 0.5 {period}", first),
            *(f"SC B ROOT 0.5 {period}", second),
        ],
        "indep": ["INDEP DISCRETE", f"{first} {period} 0.5", f"{second} {period} 0.5"],
        "block": ["BLOCKS DISCRETE", f"BL K {period} 0.5", first, f"BL K {period} 0.5", second],
    }


@pytest.mark.parametrize("section", ["child", "siblings", "indep", "block"])
@pytest.mark.parametrize(
    ("time", "entry", "low", "high", "period", "optimum"),
    [
        (TWO, "X COST", 0.5, 4.5, "T2", 40),  # X costs 2.5 on average, so Y is all 20
        (THREE, "X COST", 0.5, 4.5, "T2", 40),
        (THREE, "X COST", 0.5, 4.5, "T3", 40),
        (THREE, "Y COST", 1, 7, "T3", 10 + 4 * 10),
        (THREE, "Y COST", 1, 7, "T2", 10 + (1 + 5) / 2 * 10),  # known in time: Y or Z
        (THREE, "RHS R2", 10, 30, "T3", 10 + 2 * 20),  # it must hold for both
        (THREE, "RHS R2", 10, 30, "T2", 10 + 2 * (10 + 20) / 2),
        (THREE, "RHS R1", 4, 10, "T2", 4 + 2 * 16),
        (THREE, "X R2", 0, 1, "T3", 10 + 2 * 10),
    ],
)
def test_a_number_of_an_earlier_period(tmp_path, section, time, entry, low, high, period, optimum):
    result = solved(tmp_path, time, sections(entry, low, high, period)[section])
    assert result.objective.mean == pytest.approx(optimum)


def test_a_continuous_cost_that_is_revealed_late(tmp_path):
    program = pyscpb.read_smps(
        write(tmp_path, CORE, THREE, stoch_of("INDEP UNIFORM", "Y COST 1 T3 7"))
    )
    assert program.solve(workers=1).objective.mean == pytest.approx(50, rel=0.01)  # or 46.7


def test_the_objectives_constant_tells_nothing(tmp_path):
    lines = ["SCENARIOS", "SC A ROOT 0.5 T1", "RHS COST -2", "Y COST 0.5"]
    lines += ["SC B ROOT 0.5 T1", "RHS COST -4", "Y COST 3.5"]
    assert solved(tmp_path, THREE, lines).objective.mean == pytest.approx(10 + 2 * 10 + 3)


def test_a_first_period_that_branches_keeps_what_it_knows(tmp_path):
    """X costs 1 on average in the node of A and B, and 4 in that of C."""
    lines = ["SCENARIOS", "SC A ROOT 0.25 T1", "X COST 0.5", "SC B A 0.25 T2", "X COST 1.5"]
    lines += ["SC C ROOT 0.5 T1", "X COST 4"]
    assert solved(tmp_path, THREE, lines).objective.mean == pytest.approx((30 + 40) / 2)


@pytest.mark.parametrize("section", ["child", "siblings", "indep", "block"])
def test_a_bound_that_is_revealed_late_is_refused(tmp_path, section):
    with pytest.raises(pyscpb.DataError, match=r"line \d: UP\[Y\] bounds a column of T2.*Name T2"):
        solved(tmp_path, THREE, sections("UP BND Y", 4, 10, "T3")[section])
    cured = solved(tmp_path, THREE, sections("UP BND Y", 4, 10, "T2")[section])
    assert cured.objective.mean == pytest.approx(10 + (2 * 4 + 5 * 6 + 2 * 10) / 2)


def test_outcomes_that_name_two_periods_are_refused(tmp_path):
    with pytest.raises(pyscpb.DataError, match=r"line 4: Y\[COST\] is revealed in T2 here.* T3"):
        solved(tmp_path, THREE, ["INDEP DISCRETE", "Y COST 1 T3 0.5", "Y COST 7 T2 0.5"])


@pytest.mark.parametrize("seed", range(12))
def test_trees_that_change_any_number(tmp_path, seed):
    """The extensive form has a column for each node, and each scenario's own rows and costs."""
    rng, count = np.random.default_rng(seed), 6
    names = ["X COST", "Y COST", "Z COST", "RHS R2", "RHS R3"]
    numbers, nodes = [np.array([1.0, 2, 5, 10, 20])], [[0, 0, 0]]
    lines = ["SCENARIOS", f"SC S0 ROOT {1 / count} T1"]
    for scenario in range(1, count):
        parent, period = rng.integers(scenario), rng.integers(1, 3)
        nodes.append(nodes[parent][:period] + [scenario] * (3 - period))
        numbers.append(numbers[parent].copy())
        lines.append(f"SC S{scenario} S{parent} {1 / count} T{period + 1}")
        for place in rng.choice(len(names), 2, replace=False):
            numbers[-1][place] = rng.integers(1, 8 if place < 3 else 30)
            lines.append(f"{names[place]} {numbers[-1][place]}")
    cost, rows, sides = np.zeros(3 * count), [], []
    for own, path in zip(numbers, nodes, strict=True):
        columns = count * np.arange(3) + path
        cost[columns] += own[:3] / count
        for used, sign, side in ((1, 1, 10), (2, -1, own[3]), (3, -1, own[4])):
            rows.append(sign * np.isin(np.arange(len(cost)), columns[:used]))
            sides.append(sign * side)
    right = scipy.optimize.linprog(cost, rows, sides).fun
    assert solved(tmp_path, THREE, lines).objective.mean == pytest.approx(right)

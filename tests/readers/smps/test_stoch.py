from math import exp, inf

import numpy as np
import pytest

from pyscpb.core.errors import DataError
from tests.readers.smps.extensive import optimum
from tests.readers.smps.samples import CORE, OPTIMUM, STOCH, TIME, core_with, read, stoch_of

pytestmark = pytest.mark.filterwarnings("error")


def problem_of(folder, text, core=CORE):
    return read(folder, core, stoch=stoch_of(*text.split("; ")))


@pytest.mark.parametrize(
    ("family", "fields", "mean", "variance"),
    [
        ("NORMAL", "5 LATER 4", 5, 4),
        ("NORMAL", "5 0", 5, 0),
        ("NORMAL ADD", "1 4", 6, 4),
        ("UNIFORM", "2 8", 5, 3),
        ("UNIFORM MULTIPLY", "2 8", 25, 75),
        ("GAMMA", "2 3", 6, 12),
        ("BETA", "2 3", 0.4, 0.04),
        ("LOGNORM", "1 0.25", exp(1.125), (exp(0.25) - 1) * exp(2.25)),
    ],
)
def test_continuous_moments(tmp_path, family, fields, mean, variance):
    problem = problem_of(tmp_path, f"INDEP {family}; RHS DEMAND {fields}")
    demand = problem.second.row_upper.at(problem.sampler.draw(np.random.default_rng(0), 2**14))
    assert (demand[:, 1].mean(), demand[:, 1].var()) == pytest.approx((mean, variance), rel=0.02)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("INDEP DISCRETE ADD; RHS DEMAND -1 .5; RHS DEMAND 3 .5", OPTIMUM),
        ("BLOCKS DISCRETE MULTIPLY; BL B .5; RHS DEMAND .8; BL B .5; RHS DEMAND 1.6", OPTIMUM),
        ("SCENARIOS ADD; SC A ROOT .5 NOW; SC B A .5 LATER; rhs DEMAND 3", 8 - 3 * 6.5),
        ("INDEP DISCRETE; RIGHT DEMAND 4 .4999; RIGHT DEMAND 8 .4999", OPTIMUM),
        ("INDEP DISCRETE; SELL COST -2 .5; SELL COST -6 .5", 5 - 4 * 5),
        ("INDEP DISCRETE; ORDER COST 1 .5; ORDER COST 3 .5", 2 * 5 - 3 * 5),
        ("INDEP DISCRETE; RHS COST 2 .5; RHS COST 4 .5", 5 - 15 - 3),
        ("INDEP DISCRETE; ORDER STOCK -1 .5; ORDER STOCK -.5 .5", 5 - 3 * 3.75),
        ("INDEP DISCRETE; ORDER DEMAND 0 .5; ORDER DEMAND -1 .5", 10 - 3 * (5 + 10) / 2),
        ("INDEP DISCRETE; ORDER DEMAND -1 .5; ORDER DEMAND -2 .5", 10 - 30),
        ("INDEP DISCRETE; UP BND SELL 2 LATER .5; UP SELL 4 .5", 4 - 3 * 3),
        ("INDEP DISCRETE; FX BND SELL 0 .9; FX BND SELL 4 .1", 4 - 3 * 0.4),
        ("SCENARIOS; SC A ROOT .5 NOW; RHS BUDGET 3; ORDER COST 2; SC B A .5 LATER", 6 - 9),
    ],
)
def test_optimum(tmp_path, text, value):
    assert optimum(problem_of(tmp_path, text))[0] == pytest.approx(value)


def test_scenarios_inherit_from_their_parent_even_if_it_never_happens(tmp_path):
    sampler = problem_of(
        tmp_path,
        "SCENARIOS DISCRETE; SC A 'ROOT' 0 NOW; RHS DEMAND 1 STOCK 2; SC B A .2 LATER; "
        "SELL COST -4; SC C B .3 LATER; RHS DEMAND 7; SC D ROOT .5 LATER",
    ).sampler
    assert sampler.names == ("RHS[DEMAND]", "RHS[STOCK]", "SELL[COST]")
    scenarios, weights = sampler.enumerate()
    assert scenarios.tolist() == [[1, 2, -4], [7, 2, -4], [5, 0, -3]]
    assert weights == pytest.approx([0.2, 0.3, 0.5])


def test_outcomes_of_a_block_inherit_from_its_first(tmp_path):
    text = (
        "BLOCKS DISCRETE; BL B LATER .2; RHS DEMAND 1 STOCK 2; BL B LATER .3; RHS STOCK 3; "
        "BL B LATER .5; RHS DEMAND 4"
    )
    assert problem_of(tmp_path, text).sampler.enumerate()[0].tolist() == [[1, 2], [1, 3], [4, 2]]


def test_names_follow_their_values_across_kinds_of_source(tmp_path):
    text = "INDEP UNIFORM; LO BND SELL 1 2; INDEP DISCRETE; RHS DEMAND 7 1"
    problem = problem_of(tmp_path, text)
    scenario = problem.sampler.draw(np.random.default_rng(0), 1)[0]
    values = dict(zip(problem.sampler.names, scenario, strict=True))
    assert 1 < values["LO[SELL]"] == problem.second.lower.at(scenario)[0] < 2
    assert values["RHS[DEMAND]"] == problem.second.row_upper.at(scenario)[1] == 7


@pytest.mark.parametrize(
    ("kind", "size", "sides"),
    [("L", 2, (5, 7)), ("L", -2, (5, 7)), ("G", -2, (7, 9)), ("E", 2, (7, 9)), ("E", -2, (5, 7))],
)
def test_random_range_and_right_hand_side(tmp_path, kind, size, sides):
    core = core_with("RANGES\n WIDTH DEMAND 1").replace("L  DEMAND", f"{kind}  DEMAND")
    problem = problem_of(tmp_path, f"BLOCKS; BL B 1; RHS DEMAND 7; WIDTH DEMAND {size}", core)
    scenario, second = problem.sampler.enumerate()[0][0], problem.second
    assert second.row_lower.at(scenario).tolist() == [-inf, sides[0]]
    assert second.row_upper.at(scenario).tolist() == [0, sides[1]]


@pytest.mark.parametrize("name", ["SC", "UP", "BL"])
def test_columns_named_like_codes(tmp_path, name):
    opener = "BLOCKS; BL B 1" if name == "BL" else "SCENARIOS; SC A ROOT 1 LATER"
    stoch = stoch_of(*opener.split("; "), "SELL COST -4")
    problem = read(tmp_path, *(text.replace("SELL", name) for text in (CORE, TIME, stoch)))
    assert optimum(problem)[0] == pytest.approx(5 - 20)


def test_unsupported_section_after_good_ones(tmp_path):
    with pytest.raises(DataError, match=r"shop\.sto, line 5: the section SIMPLE"):
        read(tmp_path, stoch=STOCH.replace("ENDATA", "SIMPLE\nENDATA"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("INDEP WEIBULL", "2: INDEP WEIBULL is not supported"),
        ("BLOCKS MVNORMAL", "2: BLOCKS MVNORMAL is not supported"),
        ("BLOCKS LINTR", "2: BLOCKS LINTR is not supported"),
        ("INDEP DISCRETE; RHS DEMAND 4 .5; RHS DEMAND 8 .49", r"3: .*RHS\[DEMAND\] sum to 0.99,"),
        ("INDEP DISCRETE; RHS DEMAND 4 1.5; RHS DEMAND 8 -.5", "4: .*negative"),
        ("INDEP DISCRETE; SEL DEMAND 4 1", "3: .*no column or set 'SEL'"),
        ("INDEP DISCRETE; RHS DEMAN 4 1", "3: .*no row 'DEMAN'"),
        ("INDEP DISCRETE; RHS DEMAND 4 STOCK 1", "3: .*place of a period"),
        ("INDEP DISCRETE; RHS DEMAND 1e30 1", "3: .*infinite"),
        ("INDEP NORMAL; RHS DEMAND 4 -1", "3: NORMAL takes"),
        ("INDEP UNIFORM; RHS DEMAND 4 3", "3: UNIFORM takes"),
        ("INDEP GAMMA; RHS DEMAND 0 3", "3: GAMMA takes"),
        ("INDEP LOGNORM; RHS DEMAND 1000 3", "3: LOGNORM takes"),
        ("INDEP NORMAL; RHS DEMAND 4 1; RHS DEMAND 4 1", "4: .*already has a distribution"),
        ("INDEP DISCRETE; RHS DEMAND 4 1; BLOCKS; BL B 1; RHS DEMAND 4", "6: .*from line 3"),
        ("INDEP DISCRETE; UP B SELL 4 1; FX B SELL 4 1", "4: .*already has a distribution"),
        ("INDEP NORMAL; RHS BUDGET 4 1", "3: .*belongs to the first stage"),
        ("INDEP NORMAL; ORDER BUDGET 4 1", "3: .*belongs to the first stage"),
        ("INDEP NORMAL; UP BND ORDER 4 1", "3: .*belongs to the first stage"),
        ("INDEP NORMAL; RHS DEMAND 4 NOW 1", "3: .*random in the first period"),
        ("INDEP NORMAL; RANGE DEMAND 4 1", "3: .*both signs"),
        ("INDEP NORMAL ADD; UP BND SELL 4 1", "3: ADD needs a finite value"),
        ("BLOCKS; RHS DEMAND 4", "3: expected a line that starts with BL"),
        ("BLOCKS; BL B 1; RHS DEMAND 4 DEMAND 5", "4: .*two values"),
        ("SCENARIOS; SC A B 1 LATER", "3: the parent B"),
        ("SCENARIOS; SC A ROOT .5 LATER; SC A ROOT .5 LATER", "4: .*declared twice"),
        ("SCENARIOS; SC A ROOT .5 NOW; SC B A .5 LATER; UP B SELL 1", "5: .*without a finite"),
    ],
)
def test_refused(tmp_path, text, message):
    with pytest.raises(DataError, match=f"shop.sto, line {message}"):
        problem_of(tmp_path, text)

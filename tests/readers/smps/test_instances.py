"""The public instances, against the figures published with them."""

import pickle

import numpy as np
import pytest

from pyscpb.core.errors import DataError
from pyscpb.readers.smps.reader import read_problem
from pyscpb.readers.smps.writer import write_problem
from tests.readers.smps.extensive import optimum
from tests.readers.smps.published import EXACT, FIELDS, OPTIMA


@pytest.mark.parametrize(
    ("name", "first", "second", "values", "scenarios"),
    [
        ("lands", (2, 4), (7, 12), 3, 1e6),
        ("gbd", (4, 17), (5, 10), 5, 6.5e5),
        ("20term", (3, 63), (124, 764), 40, 1.1e12),
        ("ssn", (1, 89), (175, 706), 86, 1e70),
        ("storm", (185, 121), (528, 1259), 117, 6e81),
    ],
)
def test_benchmark_sizes(smps, name, first, second, values, scenarios):
    problem = pickle.loads(pickle.dumps(read_problem(smps / name)))
    assert (problem.first.rows, problem.first.variables) == first
    assert (problem.second.rows, problem.second.variables) == second
    assert problem.sampler.draw(np.random.default_rng(0), 4).shape == (4, values)
    assert float(problem.sampler.scenario_count) == pytest.approx(scenarios, rel=0.05)


@pytest.mark.parametrize(FIELDS, [row for row in OPTIMA if row[2] != "stormg2-1000"])  # too slow
def test_finite_optimum(smps, core, time, stoch, value, tolerance):
    folder = smps / "finite"
    problem = read_problem(folder / f"{core}.cor", folder / f"{time}.tim", folder / f"{stoch}.sto")
    assert optimum(problem)[0] == pytest.approx(value, rel=tolerance)


def test_nothing_random_gives_the_optimum_of_the_core(smps):
    folder = smps / "finite"
    problem = read_problem(folder / "fxm.cor", folder / "fxm-2.tim", folder / "fxmev.sto")
    assert problem.sampler.size == 0
    assert optimum(problem)[0] == pytest.approx(18_416.759028, rel=EXACT)  # Netlib's SCFXM1


def test_stormg2_has_its_thousand_scenarios(smps):
    scenarios, weights = read_problem(smps / "finite" / "stormg2-1000.sto").sampler.enumerate()
    assert len(np.unique(scenarios, axis=0)) == 1000
    assert weights == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("core", "stoch", "cause"),
    [
        ("finite/airl", "randgen", r"randgen.sto, line 3: .*probabilities .* sum to 0.988"),
    ],
)
def test_refused(smps, core, stoch, cause):
    with pytest.raises(DataError, match=cause):
        read_problem(smps / f"{core}.cor", smps / f"{core}.tim", smps / f"refused/{stoch}.sto")


@pytest.mark.parametrize(
    ("name", "value"),
    [("chem", -13_009.166667), ("bl42", 30.94), ("airl-first.sto", 249_101.672072)],
)
def test_written_instance_keeps_its_optimum(smps, tmp_path, name, value):
    problem = read_problem(smps / "finite" / name)
    write_problem(problem, tmp_path, *problem.sampler.enumerate())
    assert optimum(read_problem(tmp_path))[0] == pytest.approx(value, rel=EXACT)

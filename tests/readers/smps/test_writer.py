from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

from pyscpb.core.arrays import indices
from pyscpb.core.errors import DataError, LimitError, ModelError
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.labels import Element, Labels
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.readers.smps import limits
from pyscpb.readers.smps.reader import read_problem
from pyscpb.readers.smps.writer import column_names, row_names, write_problem
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.features import Features
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite
from tests.readers.smps.extensive import optimum
from tests.readers.smps.samples import OPTIMUM, read

pytestmark = pytest.mark.filterwarnings("error")
NAMES = [
    "x[1]",
    "x['a b']",
    "x[a_b]",
    "é",
    "e",
    "RHS",
    "OBJ",
    "*",
    "1",
    "",
    "SC",
    "日本",
    "y" * 300,
]


def random_problem(seed):
    """Random data everywhere. The point 0 is feasible, and every variable is held in a box."""
    rng = np.random.default_rng(seed)

    def vector(base, width):
        slope = rng.uniform(-0.2, 0.2, (len(base), width)) * (rng.random((len(base), 1)) < 0.5)
        return Affine(base, sp.csr_array(slope * np.isfinite(base)[:, None]))

    def stage(inputs, variables, rows, width):
        row, column = np.nonzero(rng.random((rows, inputs + variables)) < 0.7)
        sides = [rng.choice([1.0, 2.0, np.inf], rows) * sign for sign in (-1, 1)]
        equal = rng.random(rows) < 0.2
        lower, upper = (vector(side, width) for side in sides)
        zero = np.where(equal, rows, np.arange(rows))
        return Stage(
            inputs,
            cost=vector(rng.normal(size=inputs + variables), width),
            constant=vector(rng.normal(size=1), width),
            lower=vector(-rng.uniform(1, 3, variables), width),
            upper=vector(rng.uniform(1, 3, variables), width),
            matrix=Entries(row, column, vector(rng.normal(size=len(row)), width)),
            row_lower=Affine.join(lower, [0.0])[zero],
            row_upper=Affine.join(upper, [0.0])[zero],
        )

    def labels(stage):
        variables, rows = (rng.choice(NAMES, n).tolist() for n in (stage.variables, stage.rows))
        return Labels(tuple(Element(name, name) for name in variables), tuple(rows))

    first = replace(stage(0, 3, rng.integers(3), 0), integers=np.flatnonzero(rng.random(3) < 0.3))
    second = stage(3, rng.integers(5), rng.integers(4), 3)
    sampler = Sampler((Finite(rng.uniform(-1, 1, (4, 2)), rng.dirichlet(np.ones(4))),), ("a", "b"))
    product = Features(1, Graph((("random", 0), ("random", 1), ("product", 0, 1)), (2,)), (2,))
    sign = rng.choice([-1.0, 1.0])
    return Problem(first, second, sampler, labels(first), labels(second), sign, product)


def written(problem, folder):
    write_problem(problem, folder, *problem.sampler.enumerate())
    return read_problem(folder)


@pytest.mark.parametrize("seed", range(40))
def test_round_trip(tmp_path, seed):
    problem = random_problem(seed)
    copy = written(problem, tmp_path / "new" / "folder")
    assert copy.sign == problem.sign
    assert copy.first.integers.tolist() == problem.first.integers.tolist()
    assert optimum(copy)[0] == pytest.approx(optimum(problem)[0], abs=1e-7)


@pytest.mark.parametrize("seed", range(15))
def test_highs_reads_the_core_of_one_scenario(tmp_path, seed):
    problem = random_problem(seed)
    scenario = problem.sampler.enumerate()[0][:1], np.ones(1)
    write_problem(problem, tmp_path, *scenario)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str((tmp_path / "problem.cor").rename(tmp_path / "core.mps")))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum(problem, *scenario)[0], abs=1e-7)


def test_numbers_and_plain_names_are_kept_exactly(tmp_path):
    problem, scenarios = read(tmp_path), np.array([[np.pi], [1e-300], [1e15 / 3]])
    write_problem(problem, tmp_path / "out", scenarios, np.array([1.0, 1.0, 2.0]))
    copy = read_problem(tmp_path / "out")
    values, weights = copy.sampler.enumerate()
    assert (values.tolist(), weights.tolist()) == (scenarios.tolist(), [0.25, 0.25, 0.5])
    assert (copy.first_labels, copy.second_labels) == (problem.first_labels, problem.second_labels)


@pytest.mark.parametrize(
    "bounds", [(0, np.inf), (-np.inf, np.inf), (-np.inf, -1), (0, -1), (2, 2), (2, np.inf)]
)
@pytest.mark.parametrize("integers", [(), (0,)])
def test_bounds_are_kept(tmp_path, bounds, integers):
    problem, (lower, upper) = read(tmp_path), map(Affine.fixed, bounds)
    first = replace(problem.first, lower=lower, upper=upper, integers=indices(integers))
    first = written(replace(problem, first=first), tmp_path / "out").first
    assert (*first.lower.base, *first.upper.base, *first.integers) == (*bounds, *integers)


def test_nothing_random(tmp_path):
    copy = written(read(tmp_path, stoch="STOCH\nENDATA\n"), tmp_path / "out")
    assert optimum(copy)[0] == pytest.approx(5 - 15)


def test_plain_names_win_over_cleaned_ones():
    names = ["x['a b']", "x[a_b]", "x[a_b]_2", "café", "RHS", "y", "y"]
    assert row_names(names) == ["x[a_b]_3", "x[a_b]", "x[a_b]_2", "cafe", "RHS_", "y", "y_2"]


def test_no_name_looks_like_the_objective_or_the_right_hand_side():
    assert row_names(["link_obj", "MINIMUM", "rhs1"]) == ["link_Obj", "MiniMUM", "rhs1"]
    assert column_names(["link_obj", "RIGHT", "rhs1"]) == ["link_obj", "Right", "Rhs1"]


def test_each_period_is_marked_by_a_row_of_its_own(tmp_path):
    problem = read(tmp_path)
    first = replace(problem.first, row_upper=Affine.fixed(np.inf))
    copy = written(replace(problem, first=first), tmp_path / "out")
    assert copy.first_labels.rows == ("first_stage",)
    assert optimum(copy)[0] == pytest.approx(OPTIMUM)


def test_refusals_leave_earlier_files_whole(tmp_path, monkeypatch):
    problem, out = read(tmp_path), tmp_path / "out"
    scenarios, weights = problem.sampler.enumerate()
    written(problem, out)
    square = Squares(Entries.fixed([0], [0], [1.0]), Affine.fixed([0.0]), indices([OBJECTIVE]))
    with pytest.raises(ModelError, match="first stage is quadratic"):
        written(replace(problem, first=replace(problem.first, squares=square)), out)
    with pytest.raises(ModelError, match="RHS in the row DEMAND"):
        write_problem(problem, out, scenarios * 1e30, weights)
    with pytest.raises(ModelError, match="weights must be"):
        write_problem(problem, out, scenarios, -weights)
    with pytest.raises(ModelError, match="shape"):
        write_problem(problem, out, scenarios, weights[:1])
    with pytest.raises(DataError, match="Cannot create the folder"):
        written(problem, tmp_path / "shop.cor")
    with monkeypatch.context() as patch, pytest.raises(LimitError, match="fewer scenarios"):
        patch.setattr(limits, "FILE_BYTES", 100)
        written(problem, out)
    assert optimum(read_problem(out))[0] == pytest.approx(OPTIMUM)

"""The quick ways to a batch's optimum, against an extensive form built by the tests."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from pyscpb.common.deadline import NEVER
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa import warm_start
from pyscpb.saa.lshaped import solve_by_lshaped
from pyscpb.saa.sample_average import SampleAverage
from pyscpb.saa.select import suits_warm_start
from pyscpb.saa.solution import StoppingRule
from pyscpb.solvers.linear import highs
from pyscpb.solvers.linear.highs_oracle import LinearOracle, codes_of
from pyscpb.stage.affine import Affine
from pyscpb.statistics.replications import replicate
from tests.programs import depots, tuned
from tests.smps.extensive import optimum

COUNT = 12


@pytest.fixture(params=range(3))
def batch(request):
    """A sample after one evaluation at a fair decision, and the sample's optimum."""
    problem = tuned(depots(60)._compile(), dual_sharing=True)
    sample = SampleAverage(problem, problem.sample((request.param,), COUNT), NEVER)
    point = np.linspace(8, 12, 60) * (np.arange(60) != 5)  # one entry at its bound
    sample.at(point)
    least = optimum(problem, sample.features, sample.weights)[0]
    return sample, FeasibleSet(problem, FeasibilityCuts()), point, least


def test_freeing_the_decision_reaches_the_optimum(batch):
    sample, feasible_set, point, least = batch
    assert not suits_warm_start(sample, feasible_set.stage)
    sample.problem = tuned(sample.problem, warm_start_pivots=1000, lshaped_variables=59)
    assert suits_warm_start(sample, feasible_set.stage)
    solution = warm_start.solve_warm_started(sample, feasible_set, point)
    assert [solution.value, solution.bound] == approx([least, least], rel=1e-9)
    assert solution.totals == approx(sample.at(solution.point).totals, rel=1e-9)


@pytest.mark.parametrize("kernel_work", [0, 10**9], ids=["kernel", "HiGHS"])
def test_boxed_variables_and_ranges_start_where_they_stand(kernel_work):
    problem = tuned(depots(60)._compile(), kernel_work=kernel_work)
    second, rng = problem.second, np.random.default_rng(0)
    capped = np.where(second.cost.base[60:] < 9, rng.uniform(2, 9, second.variables), np.inf)
    floors = np.where(np.isinf(second.row_lower.base), -8.0, second.row_lower.base)
    second = replace(
        second, upper=Affine.fixed(capped), row_lower=replace(second.row_lower, base=floors)
    )
    problem = replace(problem, second=second)
    sample = SampleAverage(problem, problem.sample((0,), COUNT), NEVER)
    least, point = optimum(problem, sample.features, sample.weights)
    sample.at(point)
    codes = LinearOracle(second).statuses(point, sample.features, sample.starts)
    assert (codes[0] == highs.AT_UPPER).any()
    own = [list(s) if isinstance(s, bytes) else codes_of(s).tolist() for s in sample.starts]
    assert codes[0].tolist() == [statuses[: second.variables] for statuses in own]
    solution = warm_start.solve_warm_started(sample, FeasibleSet(problem, FeasibilityCuts()), point)
    assert solution.bound == approx(least, rel=1e-9)


def test_pivots_that_give_up_claim_nothing(batch):
    sample, feasible_set, point, _ = batch
    sample.problem = tuned(sample.problem, warm_start_pivots=-9)  # which leaves 12 in all
    assert warm_start.solve_warm_started(sample, feasible_set, point) is None


def test_shared_duals_keep_the_bound_true(batch):
    sample, feasible_set, point, least = batch
    assert sample.dual_pool is not None
    assert (
        solve_by_lshaped(sample, feasible_set, point, StoppingRule(budget=0)).bound <= least + 1e-6
    )
    solution = solve_by_lshaped(sample, feasible_set, point, StoppingRule())
    assert [solution.value, solution.bound] == approx([least, least], rel=1e-7)


@pytest.mark.parametrize("target", [1e-3, 1e6])
@pytest.mark.parametrize("widest_for_cuts", [59, 60])
def test_a_replication_never_understates_the_gap(target, widest_for_cuts):
    problem = tuned(depots(60)._compile(), lshaped_variables=widest_for_cuts)
    point = np.full(60, 10.0)
    sample = SampleAverage(problem, problem.sample((0,), COUNT), NEVER)
    gap = sample.at(point).value - optimum(problem, sample.features, sample.weights)[0]
    (found,) = replicate(problem, NEVER, point, FeasibilityCuts(), [(0,)], COUNT, target, 0.0)
    assert gap - 1e-6 <= found.gap <= 1.5 * gap + target

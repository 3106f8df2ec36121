"""All tests of a multistage gap together are wrong no more often than the confidence allows."""

import inspect
import math
from unittest.mock import Mock

import pytest

from models import inventory
from pyscpb.multistage import certificate
from pyscpb.multistage.training import Training
from pyscpb.statistics.gap_test import error_share
from tests.programs import tuned


def test_the_shares_of_any_number_of_tests_sum_to_1():
    assert 0.9999 < sum(map(error_share, range(1, 10_000))) <= 1


@pytest.mark.parametrize(
    ("owner", "bound", "features", "tests"),
    [(certificate, "sampled_bound", 0, 2), (Training, "sampling_margin", 6, 1)],
)
def test_a_run_shares_its_error_probability_among_its_tests(
    monkeypatch, owner, bound, features, tests
):
    spent = {"_simulated": set(), bound: set()}

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(*given, **named):
            spent[name].add(inspect.signature(function).bind(*given, **named).arguments["alpha"])
            return function(*given, **named)

        monkeypatch.setattr(owner, name, watched)

    watch(certificate.Certificate, "_simulated")
    watch(owner, bound)
    program = tuned(inventory.build(2), large_sample_features=features)
    program.solve(gap=1e-3, confidence=0.9, max_samples=50_000, workers=1)
    assert all(len(each) >= tests for each in spent.values())
    assert sum(map(sum, spent.values())) <= 0.1


@pytest.mark.parametrize(("seconds", "sizes"), [(math.inf, [4096]), (30, [2048]), (15, [])])
def test_a_larger_simulation_is_begun_only_if_it_can_end_in_time(seconds, sizes):
    near_miss = Mock(gap=10.9, target=10.0, _paths_per_second=100.0)
    near_miss.best = near_miss.latest = Mock(tested=Mock(samples=1024, margin=1, exhaustive=False))
    near_miss.gap_test.gap_to_bound.return_value = near_miss.gap
    certificate.Certificate.sharpen(near_miss, Mock(remaining=seconds))
    assert [call.args[1] for call in near_miss._simulated.call_args_list] == sizes

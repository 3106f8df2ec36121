import numpy as np
import pytest

from pyscpb.twostage.sa.paper import Average


def test_last_half_is_exact_after_every_point():
    points = np.random.default_rng(0).normal(size=(300, 3))
    average = Average(3, planned=1000, last_half=True)
    for count, point in enumerate(points, start=1):
        average.add(point)
        np.testing.assert_allclose(average.mean(), points[count // 2 : count].mean(axis=0))


@pytest.mark.parametrize("planned", [1, 2, 35, 998, 999])
def test_long_vectors_are_exact_at_the_planned_end_and_close_before(planned):
    average = Average(10**6, planned, last_half=True)
    for count in range(1, planned + 1):
        average.add(np.array([float(count)]))
        assert abs(average.skipped - count // 2) <= 0.035 * count
        assert average.mean()[0] == (average.skipped + 1 + count) / 2
    assert average.skipped == planned // 2


def test_mean_of_all():
    average = Average(1, planned=4, last_half=False)
    for value in range(1, 10):
        average.add(np.array([float(value)]))
    assert average.mean()[0] == 5

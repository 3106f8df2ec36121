import math

import numpy as np
import pytest

from pyscpb.core.errors import ModelError
from pyscpb.solvers.projection.closed_form import L1, Ball, Box, Simplex


@pytest.mark.parametrize(
    ("prox", "point", "expected"),
    [
        (Box(0, [1, 2, math.inf]), [-1, 3, 9], [0, 2, 9]),
        (Simplex(), [1, 0.5, -1], [0.75, 0.25, 0]),
        (Simplex(3), [0, 0, 0], [1, 1, 1]),
        (Simplex(), [1e18, 1e18, 0], [0.5, 0.5, 0]),
        (Simplex(0), [1, 2], [0, 0]),
        (Ball([1, 1], 5), [7, 9], [4, 5]),
        (Ball(1, 5), [2, 2], [2, 2]),
        (Ball(1, 0), [1, 1], [1, 1]),
        (L1([1, 1, 0]), [3, -1, -1], [1, 0, -1]),
    ],
)
def test_known_answers(prox, point, expected):
    given = np.array(point, dtype=float)
    assert prox(given, 2.0) == pytest.approx(expected)
    assert list(given) == point


@pytest.mark.parametrize("size", [1, 7, 100_000])
@pytest.mark.parametrize("spread", [0, 1e-6, 1e-3, 1, 1e6])
def test_simplex_meets_the_optimality_conditions(size, spread):
    point = spread * np.random.default_rng(size).normal(size=size)
    nearest = Simplex(2)(point)
    assert nearest.min() >= 0
    assert nearest.sum() == pytest.approx(2, abs=1e-10)
    pull = point - nearest  # largest, and level, wherever the answer is positive
    assert pull.max() - pull[nearest > 0].min() <= 1e-12 * (1 + spread)


def test_diameters_and_values():
    assert Box(0, 2).diameter(9) == 6
    assert Box([0, 0], [3, 4]).diameter(2) == 5
    assert Box(lower=0).diameter(2) == L1().diameter(2) == math.inf
    assert (Simplex(3).diameter(5), Simplex().diameter(1)) == (3 * math.sqrt(2), 0)
    assert Ball(0, 4).diameter(3) == 8
    assert L1(2).value(np.array([1.0, -3.0])) == 8
    for feasible_set in (Box(0, 1), Simplex(), Ball()):
        assert feasible_set.value(np.full(10, 0.1)) == 0
        assert feasible_set.value(np.full(10, -1.0)) == math.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box([0, 2], 1), "empty"),
        (lambda: Box([0, 0], [1, 1, 1]), "2 lower bounds"),
        (lambda: Box(0, None), "inf for no bound"),
        (lambda: Box(0, [1, 1]).diameter(3), "2 entries"),
        (lambda: Simplex(-1), "total"),
        (lambda: Ball([[0, 0]], 1), "shape"),
        (lambda: Ball(0, math.inf), "finite"),
        (lambda: L1(-1), "negative"),
        (lambda: L1("one"), "number"),
    ],
)
def test_wrong_arguments(make, message):
    with pytest.raises(ModelError, match=message):
        make()

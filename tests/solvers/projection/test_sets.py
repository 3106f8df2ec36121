"""A point p is the projection of v when it is in the set and maximises (v − p)·u over it."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from pytest import approx

from pyscpb.core.arrays import indices
from pyscpb.core.deadline import NEVER
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Squares
from pyscpb.solvers.projection.closed_form import Ball, Box, Simplex
from pyscpb.solvers.projection.feasible_set import (
    ConvexSet,
    Empty,
    Extent,
    Polyhedron,
    nearest_integer_point,
    projection_for,
)
from tests.solvers.stages import INF, entries, stage, term


def ellipse(weights, centre, side, bound=INF):
    count = len(weights)
    plain = stage(np.zeros(count), [-bound] * count, [bound] * count, None, [-INF], [side])
    offset = Affine.fixed(-np.multiply(weights, centre))
    return replace(plain, squares=Squares(entries(np.diag(weights)), offset, indices([0] * count)))


@pytest.mark.parametrize("method", [Polyhedron, ConvexSet])
@pytest.mark.parametrize("seed", range(8))
def test_polyhedra_with_dependent_equalities(method, seed):
    rng = np.random.default_rng(seed)
    matrix, inside = rng.integers(-2, 3, (9, 7)) * 1.0, rng.integers(0, 4, 7)
    matrix[2] = matrix[0] - 2 * matrix[1]
    upper = matrix @ inside + np.append(np.zeros(3), rng.integers(0, 3, 6))
    lower = np.append(upper[:3], np.full(6, -INF))
    project = method(stage(np.zeros(7), np.zeros(7), np.full(7, 6), matrix, lower, upper))
    for reach in (0.1, 3, 3, 100, 1e5):
        point = inside + reach * rng.normal(size=7)
        nearest = project(point)
        assert np.maximum(matrix @ nearest - upper, lower - matrix @ nearest).max() <= 1e-9
        assert 0 <= nearest.min() <= nearest.max() <= 6
        way = (point - nearest) / max(reach, 1)
        best = scipy.optimize.linprog(-way, matrix[3:], upper[3:], matrix[:3], upper[:3], (0, 6))
        assert way @ nearest == approx(-best.fun, abs=1e-8)


@pytest.mark.parametrize(
    "empty",
    [
        stage([0], [2], [1]),
        stage([0, 0], [0, 0], [1, 1], [[1, 1]], [3], [3]),
        stage([0, 0], [0, 0], [INF, INF], [[1, 1]], [-1], [-1]),
        stage([0, 0], [-INF] * 2, [INF] * 2, [[1, 1], [2, 2]], [1, 3], [1, 3]),
        stage([0, 0], [-INF] * 2, [INF] * 2, [[0, 0]], [1], [2]),
        ellipse([1, 1], [0, 0], -1),
        ellipse([1, 2], [5, 5], 1, bound=1),
    ],
)
@pytest.mark.parametrize("reach", [0.0, 1e6])
def test_empty_sets(empty, reach):
    with pytest.raises(Empty):
        projection_for(empty)(np.full(empty.variables, reach))


@pytest.mark.parametrize(
    ("posed", "kind"),
    [
        (stage([1, 2], [0, 0], [1, INF]), Box),
        (stage([1, 2], [0, 0], [INF, INF], [[2, 2]], [6], [6]), Simplex),
        (stage([1, 2], [0, 0], [INF, 1], [[2, 2]], [6], [6]), Polyhedron),
        (stage([1, 2], [0, 0], [INF, INF], [[2, 1]], [6], [6]), Polyhedron),
        (ellipse([2, 2], [1, -3], 16), Ball),
        (ellipse([2, 2], [1, -3], 16, bound=4), ConvexSet),
    ],
)
def test_a_closed_form_is_chosen_only_where_it_is_the_same_set(posed, kind):
    project = projection_for(posed)
    assert type(project) is kind
    for point in 5 * np.random.default_rng(0).normal(size=(4, 2)):
        assert project(point) == approx(ConvexSet(posed)(point), abs=1e-5)


@pytest.mark.parametrize("reach", [3, 1e3, 1e6])
def test_an_ellipse(reach):
    weights, point = np.array([1.0, 2.0, 5.0]), reach * np.array([1.0, -2.0, 0.5])
    nearest = projection_for(ellipse(weights, np.zeros(3), 4))(point)

    def excess(rate):
        return np.linalg.norm(weights * point / (1 + rate * weights**2)) - 2

    assert nearest == approx(
        point / (1 + scipy.optimize.brentq(excess, 0, 1e9) * weights**2), abs=1e-5
    )
    assert np.linalg.norm(weights * nearest) <= 2 + 1e-9


@pytest.mark.parametrize("reach", [3, 1e3, 1e6])
def test_a_smooth_set(ipopt, reach):
    plain = stage([0, 0], [-INF] * 2, [INF] * 2, None, [-INF], [2 * math.e])
    project = projection_for(replace(plain, smooth=tuple(term("exp", j, owner=0) for j in (0, 1))))
    assert project(np.full(2, 1.0 * reach)) == approx([1, 1], abs=1e-8)
    assert project(np.array([0.5, -reach])) == approx([0.5, -reach], abs=1e-8, rel=1e-9)


def test_ten_thousand_variables_need_no_dense_matrix():
    count, point = 10_000, np.random.default_rng(0).normal(size=10_000)
    pairs, ones = sp.kron(sp.eye_array(count // 2), np.ones((1, 2))), np.ones(count // 2)
    posed = stage(np.zeros(count), np.zeros(count), np.full(count, INF))
    tracemalloc.start()
    nearest = projection_for(posed.with_rows(Entries.of(pairs.tocoo()), ones, ones))(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    share = ((1 + point[::2] - point[1::2]) / 2).clip(0, 1)
    exact = np.column_stack([share, 1 - share]).ravel()
    assert np.linalg.norm(nearest - point) == approx(np.linalg.norm(exact - point), abs=1e-9)
    assert pairs @ nearest == approx(ones, abs=1e-9)


def test_the_nearest_whole_point():
    posed = replace(stage([0, 0], [0, 0], [9, 9], [[2, 3]], [12], [12]), integers=indices([0, 1]))
    assert nearest_integer_point(posed, np.array([2.4, 2.4]), NEVER).point[:2].tolist() == [3, 2]


def test_the_extent_of_a_triangle_and_of_a_wedge():
    def diameter(row):
        project = projection_for(stage([0, 0], [0, 0], [INF, INF], [row], [-INF], [12]))
        return Extent(project, np.array([0.0, 3.0]), np.random.default_rng(0)).diameter()

    assert diameter([3, 4]) == approx(5)
    assert diameter([3, -4]) == approx(2 * 3)

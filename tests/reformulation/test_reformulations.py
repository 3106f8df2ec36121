"""A shrunk big-M keeps the optimum, and a moved origin keeps every value."""

import numpy as np
import pytest
from pytest import approx

from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import OBJECTIVE, Squares, Stage
from pyscpb.reformulation.big_m import implied_bounds, shrunk
from pyscpb.reformulation.origin import moved_to


def supply(cost):
    """Columns x, y, u and rows y <= 1e9 x and y + u >= 10 + 5 ξ, where y costs `cost`."""
    demand = Affine(np.array([-np.inf, 10.0]), Entries.fixed(1, 0, 5.0).at(np.zeros(0), (2, 1)))
    return Stage(
        inputs=0,
        cost=Affine.fixed([7, cost, 9]),
        constant=Affine.fixed(0.0),
        lower=Affine.fixed([0, 0, 0]),
        upper=Affine.fixed([1, np.inf, np.inf]),
        matrix=Entries.of([[-1e9, 1, 0], [0, 1, 1]]),
        row_lower=demand,
        row_upper=Affine.fixed([0, np.inf]),
        integers=np.array([0]),
    )


@pytest.mark.parametrize(
    ("cost", "largest", "needed"), [(2, 8, 50), (0, 8, 50), (-1, 8, 1e9), (2, np.inf, 1e9)]
)
def test_an_m_shrinks_only_to_what_is_proved(cost, largest, needed):
    stage, features = supply(cost), (np.zeros(1), np.full(1, largest))
    big = -shrunk(
        stage, stage.integers, implied_bounds(stage, features), features
    ).matrix.value.base[0]
    assert needed <= big <= min(1.1 * needed, 1e9)


@pytest.mark.parametrize("seed", range(5))
def test_a_moved_stage_has_the_same_values_at_the_same_points(seed):
    rng = np.random.default_rng(seed)

    def random(count):
        return Affine(
            rng.normal(size=count),
            Entries.of(rng.normal(size=(count, 2))).at(np.zeros(0), (count, 2)),
        )

    places = np.divmod(np.arange(8), 4)
    squares = Squares(Entries.of(rng.normal(size=(3, 4))), random(3), np.array([OBJECTIVE, 0, 0]))
    stage = Stage(
        inputs=1,
        cost=random(4),
        constant=random(1),
        lower=Affine.fixed([-99] * 3),
        upper=Affine.fixed([99] * 3),
        matrix=Entries(*places, random(8)),
        row_lower=Affine.join(-np.inf, random(1)),
        row_upper=random(2),
        squares=squares,
    )
    origin, point, features = rng.normal(0, 9, 4), rng.normal(size=4), rng.normal(size=2)
    before = Check(stage).at(point[1:], point[:1], features)
    after = Check(moved_to(stage, origin)).at((point - origin)[1:], (point - origin)[:1], features)
    assert after.value == approx(before.value)
    assert after.below_upper == approx(before.below_upper)
    assert after.above_lower == approx(before.above_lower)

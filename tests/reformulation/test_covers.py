"""Cover inequalities, against every choice of the binaries."""

import itertools

import numpy as np
import pytest

from pyscpb.core.stage.affine import NO_FEATURES, Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.valid_inequalities import with_covers


def stage_of(matrix, lower, upper, row_lower, row_upper, integers=()):
    vectors = [Affine.fixed(v) for v in (np.zeros(len(lower)), 0.0, lower, upper)]
    sides = Affine.fixed(row_lower), Affine.fixed(row_upper)
    return Stage(0, *vectors, Entries.of(matrix), *sides, integers=np.array(integers, dtype=int))


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("seed", range(5))
def test_the_covers_allow_just_what_the_largest_capacity_does(seed, way):
    sizes = np.random.default_rng(seed).integers(1, 9, 4)
    first = stage_of([[2.0]], [0], [np.inf], [-np.inf], [2 * 7])
    row = way * np.append(-1.0, sizes)
    sides = ([-np.inf, -np.inf], [14, 1]) if way > 0 else ([-np.inf, -1], [14, np.inf])
    form = stage_of([[2.0, 0, 0, 0, 0], row], [0] * 5, [np.inf, 1, 1, 1, 1], *sides, [1, 2, 3, 4])
    covered = with_covers(form, first)
    cuts = covered.matrix.at(NO_FEATURES, (covered.rows, 5)).toarray()[2:, 1:]
    for choice in itertools.product([0, 1], repeat=4):
        assert (cuts @ choice <= covered.row_upper.base[2:]).all() == (sizes @ choice <= 7 + 1)

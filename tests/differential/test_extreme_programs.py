import math

import pytest

from tests.differential.extreme_programs import case_of, verdict_of
from tests.differential.extreme_recipes import STAND_INS

# After the first forty: a ray beside a penalty that is paid, a stray tiny coefficient on a binary
# and on a row at 0, a cut with a slope of 1e10, a stand-in as a variable upper bound,
# and a way to a stand-in whose cost vanishes beside a penalty.
SEEDS = [*range(40), 147, 256, 820, 1112, 100463, 101069]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_program_with_extreme_numbers_agrees_with_its_enumeration(seed):
    assert verdict_of(seed) == ("agrees", [])


def test_the_programs_are_of_every_kind():
    recipes, optima = zip(*map(case_of, SEEDS), strict=True)
    assert {math.inf, -math.inf} < set(optima)
    switched = {recipe.stage_of(row) for recipe in recipes for row in recipe.rows if row.switch}
    assert switched == {1, 2}
    assert any(recipe.scenarios.max() >= STAND_INS[-2] for recipe in recipes)
    assert max(recipe.penalty for recipe in recipes) == 1e20
    assert max(len(recipe.weights) for recipe in recipes) == 200
    for mark in ("constant", "references", "risk"):
        assert any(getattr(recipe, mark) for recipe in recipes)

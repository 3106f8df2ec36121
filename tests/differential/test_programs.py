import math

import pytest

from tests.differential.programs import check_cuts, check_exact, check_interior, check_sampled
from tests.differential.recipes import Recipe


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_is_that_of_the_extensive_form(seed):
    recipe = Recipe(seed)
    optimum = recipe.optimum()
    check_exact(recipe, optimum)
    check_cuts(recipe, optimum)
    check_interior(recipe, optimum)


@pytest.mark.parametrize("seed", [*range(0, 120, 10), 1325])  # the last runs out to 1e9
def test_a_sampled_bound_covers_the_true_gap(seed):
    recipe = Recipe(seed)
    check_sampled(recipe, recipe.optimum())


def test_the_programs_are_of_every_kind():
    recipes = [Recipe(seed) for seed in range(30)]
    optima = {recipe.optimum() for recipe in recipes}
    assert {math.inf, -math.inf} < optima
    assert {recipe.sign for recipe in recipes} == {1, -1}
    assert any(recipe.risk for recipe in recipes)
    assert any(recipe.first.integers for recipe in recipes)

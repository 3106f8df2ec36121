import pytest

from tests.differential.switched_programs import LINES, Recipe, check

SEEDS = range(10, 30)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_path_keeps_its_rows_and_every_bound_is_valid(seed):
    assert check(seed)["bounds"] >= 1


def test_the_programs_are_of_every_kind():
    recipes = list(map(Recipe, SEEDS))
    assert {recipe.line for recipe in recipes} == set(LINES)
    assert {recipe.waiver for recipe in recipes} == {-1, 0, 1}
    assert max(recipe.big_m for recipe in recipes) == 1e9
    for mark in ("suppliers", "curve", "is_chain", "can_fail"):
        assert any(getattr(recipe, mark) for recipe in recipes)


@pytest.mark.parametrize("seed", [133, 158, 286])
def test_a_policy_does_not_depend_on_the_paths_that_are_simulated_with_it(seed):
    """In these programs, a node of branch and bound is misled by a big-M after some warm starts."""
    assert check(seed)["bounds"] == 2

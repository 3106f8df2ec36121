import numpy as np
import pytest
from scipy import stats

from pyscpb.core.errors import ModelError
from pyscpb.uncertainty.designs import SOBOL_DIMENSIONS
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Drawn, Finite, Marginals

COIN = Finite(np.array([[1.0], [0.0]]), np.array([0.25, 0.75]))


def test_stratified_draws_hit_finite_probabilities_exactly():
    values = Sampler((COIN, COIN), ("a", "b")).draw(np.random.default_rng(0), 64)
    assert values.sum(axis=0).tolist() == [16, 16]
    assert values.prod(axis=1).sum() == 4


def test_enumeration_multiplies_probabilities():
    values, weights = Sampler((COIN, COIN), ("a", "b")).enumerate()
    found = dict(zip(map(tuple, values), 16 * weights, strict=True))
    assert found == {(0, 0): 9, (0, 1): 3, (1, 0): 3, (1, 1): 1}


def test_notes_say_where_the_design_does_not_apply():
    sources = (COIN, Drawn(lambda rng, size: rng.random(size), 1))
    (note,) = Sampler(sources, ("coin", "wind"), "lhs").notes()
    assert note.startswith("wind is drawn independently, not by the lhs design")
    assert Sampler(sources, ("coin", "wind"), "independent").notes() == []
    width = SOBOL_DIMENSIONS + 1
    (note,) = Sampler((Marginals([stats.norm(0, 1)] * width),), ("x",) * width).notes()
    assert "past Sobol's 21,201" in note


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, size: 1 / 0, "wind raised ZeroDivisionError"),
        (lambda rng, size: np.full(size, np.inf), "wind gave inf"),
        (lambda rng, size: np.ones(size + 1), "wind gave an array of shape"),
    ],
)
def test_a_failing_source_is_named(function, message):
    with pytest.raises(ModelError, match=message):
        Sampler((COIN, Drawn(function, 1)), ("coin", "wind")).draw(np.random.default_rng(0), 4)


def test_small_tables_drawn_together_keep_their_own_frequencies():
    die = Finite(np.array([[5.0], [3.0], [4.0]]), np.array([0.5, 0.125, 0.375]))
    sure = Finite(np.array([[7.0]]), np.ones(1))
    sources = (COIN, die, sure, Marginals([stats.uniform()]), die, COIN)
    drawn = Sampler(sources, tuple("abcdef")).draw(np.random.default_rng(0), 64)
    for column, source in zip(drawn.T, sources, strict=True):
        if isinstance(source, Finite):  # a Sobol design holds each eighth exactly
            assert ((column == source.values).mean(axis=1) == source.probabilities).all()

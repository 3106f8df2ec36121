"""A checkpoint must not vouch for a distribution that has changed where no draw shows it."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from pyscpb.core.seeds import Purpose, generator
from pyscpb.runtime.checkpoints import file
from tests.programs import must_serve, newsvendor, numbers


def histogram(peak):
    return stats.rv_histogram(([9999, 0, 1], [50, 150, peak, peak + 10]), density=False)


def mixture(peak):
    parts = [stats.Uniform(a=50, b=150), stats.Uniform(a=peak, b=peak + 10)]
    return stats.Mixture(parts, weights=[1 - 1e-6, 1e-6])


def truncated(peak):
    return stats.truncate(stats.Normal(mu=100, sigma=10), lb=0, ub=peak)


class Changing:
    """A sampler that changes unseen: the draws for the fingerprint and the units stay the same."""

    def __init__(self, high):
        self.high = high

    def __call__(self, rng, size):
        probes = np.random.default_rng(0), generator((0, Purpose.SCALE))
        is_probe = any(rng.bit_generator.state == each.bit_generator.state for each in probes)
        return rng.uniform(50, 150 if is_probe else self.high, size)


@pytest.mark.parametrize("distribution", [histogram, mixture, truncated])
def test_a_changed_tail_is_refused(tmp_path, distribution):
    settings = {"gap": None, "max_samples": 50, "checkpoint": tmp_path / "work"}
    first = newsvendor(distribution(200)).program.solve(**settings)
    assert numbers(newsvendor(distribution(200)).program.solve(**settings)) == numbers(first)
    with pytest.raises(pyscpb.DataError, match="another model"):
        newsvendor(distribution(400)).program.solve(**settings)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "saa"}, {"method": "rsa", "max_samples": 1100}]
)
def test_the_figures_of_a_changed_sampler_are_computed_anew(tmp_path, settings):
    settings = {"gap": 0.02, "checkpoint": tmp_path / "work", **settings}
    newsvendor(Changing(150)).program.solve(**settings)
    result = newsvendor(Changing(350)).program.solve(**settings)

    def profit(order):
        return 15 * order - 25 * (order - 50) ** 2 / 600

    order, objective = result.decision["order"], result.objective
    assert objective.mean == approx(profit(order), abs=objective.high - objective.low)
    assert profit(230) - profit(order) <= result.absolute_gap
    assert any("computed anew" in note for note in result.notes)


@pytest.mark.parametrize("upgraded", [False, True])
def test_the_cuts_of_a_changed_sampler_are_dropped(tmp_path, monkeypatch, upgraded):
    settings = {"gap": 0.01, "checkpoint": tmp_path / "work"}
    assert must_serve(Changing(150)).program.solve(**settings).decision["order"] > 149
    assert json.loads(settings["checkpoint"].read_text())["best"]["feasibility_cuts"]
    program = must_serve(Changing(100)).program
    if upgraded:
        monkeypatch.setattr(file, "source_digest", lambda: "later")
        with pytest.warns(UserWarning, match="Another release"):
            result = program.solve(**settings)
    else:
        result = program.solve(**settings)
    assert result.decision["order"] == approx(100, abs=1)

"""Rare events inside samplers are found and weighted, against closed forms."""

import numpy as np
import pytest
import scipy.stats
from pytest import approx

import pyscpb
from pyscpb.recourse.rare_events import outliers
from pyscpb.uncertainty import survey
from pyscpb.uncertainty.proposal import Proposal, RareEvent
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Drawn
from pyscpb.uncertainty.strata import Score, Stratum
from tests.programs import numbers
from tests.recourse.rare_events.test_search import exposed
from tests.statistics import known, rare


def shocked(chance, shock):
    """A sampler of values between 0 and 1, to which `shock` is added with this chance."""

    def sampler(rng, size):
        draws = rng.random((size, len(shock)))
        draws[rng.choice(size, rng.binomial(size, chance), replace=False)] += shock
        return draws

    return sampler


def two_shocks(rng, size):
    draws = rng.random(size)
    return np.where(draws < 1e-5, 101.0, np.where(draws < 1e-3 + 1e-5, 2.0, draws))


def beside_a_long_tail(rng, size):
    return np.column_stack([rng.lognormal(0, 1.5, size), shocked(1e-5, [2])(rng, size)])


# The sampler, its size, the losses, the decision, and the expected loss.
CASES = {
    "one in a million": (shocked(1e-6, [50]), 1, lambda v: v, 1, 49.5e-6),
    "a fall": (shocked(1e-5, [-50]), 1, lambda v: [-v[0]], 0, 49.5e-5),
    "a flag": (lambda rng, n: rng.random(n) < 1e-5, 1, lambda v: v, 0, 1e-5),
    "two sizes": (two_shocks, 1, lambda v: v, 1, 1e-3 + 100e-5),
    "beside a long tail": (beside_a_long_tail, 2, lambda v: [v[1]], 1, 1.5e-5),
    "one value of 24": (shocked(1e-4, 9 * np.eye(24)[13]), 24, lambda v: [v[13]], 1, 8.5e-4),
    "a little in each of 24": (shocked(1e-4, [1] * 24), 24, lambda v: [sum(v)], 24, 12e-4),
    "a tail of SciPy's Dirichlet": (
        scipy.stats.dirichlet([1, 3]),
        2,
        lambda v: [v[0]],
        0.96,
        0.04**4 / 4,
    ),
}


@pytest.mark.filterwarnings("ignore:Some elements of the random parameter")
@pytest.mark.parametrize("name", CASES)
def test_an_event_of_a_sampler_that_doubles_the_cost_is_found(name):
    sampler, size, losses, cover, expected_loss = CASES[name]
    program = exposed(sampler, size, losses, price=100 / expected_loss)
    estimate = program.evaluate({"cover": cover}, 32_768, confidence=0.99)
    assert 105 < estimate.low <= 200 <= estimate.high


def test_each_of_several_samplers_has_its_own_event():
    program = exposed([shocked(1e-4, [11])] * 4, 4, lambda v: v, price=100 / (4 * 10.5e-4))
    estimate = program.evaluate({"cover": 1}, confidence=0.99)
    assert 170 < estimate.low <= 200 <= estimate.high


def test_the_weights_are_unbiased_whatever_the_stratum_is_said_to_hold():
    source = Drawn(lambda rng, size: rng.random(size), 1)
    score = Score([0], np.zeros(1), np.ones(1))
    strata = [Stratum("a", score, 0.999, 0.3e-3, 8.0), Stratum("a", score, 0.9, 0.5, 8.0)]
    proposal = Proposal([RareEvent((), 1.0, each) for each in strata])
    sampler, rng, means = Sampler((source, source), ("a", "b")), np.random.default_rng(0), []
    for _ in range(2000):
        drawn = sampler.sample(rng, 64, proposal)
        a, b = drawn.features.T
        means.append(drawn.ratios @ np.column_stack([b, a > 0.999, a > 0.95, a < 0.5]) / 64)
        assert drawn.ratios.max() <= 2 + 1e-12
    errors = (np.mean(means, axis=0) - [0.5, 1e-3, 0.05, 0.5]) / scipy.stats.sem(means)
    assert np.abs(errors).max() < 4


def test_a_shock_that_makes_a_decision_infeasible_is_reported():
    program = exposed(shocked(1e-5, [50]), 1, lambda v: v, price=1, most_lost=0)
    with pytest.raises(pyscpb.InfeasibleError, match=r"value\[0\] = 50"):
        program.evaluate({"cover": 10})


def test_an_ordinary_sampler_is_drawn_as_it_is():
    model, program = known.stocking([1], [4])
    program.random(model.demand, lambda rng, size: rng.lognormal(4.6, 0.3, size))
    assert program.solve(gap=0.01).details["rare_events"]["found"] == 0


def test_a_slow_sampler_gets_a_smaller_survey_and_the_result_says_so(monkeypatch):
    seconds = [0.0]

    def slow(rng, size):
        seconds[0] += 1e-5 * size
        return rng.uniform(90, 110, size)

    monkeypatch.setattr(survey, "now", lambda: seconds[0])
    model, program = known.stocking([1], [4])
    program.random(model.demand, slow)
    result = program.solve(gap=0.05)
    assert result.details["rare_events"]["may_have_missed_below"] == approx(3 / 2**18, rel=0.01)
    assert "among 262,144 draws" in str(result)


def test_a_sample_too_small_to_meet_a_known_stratum_has_no_interval(monkeypatch):
    monkeypatch.setattr(outliers, "_SCENARIOS", 2**40)
    monkeypatch.setattr("pyscpb.twostage.decision.guard_scenarios", lambda problem: 1024)
    estimate = rare.sampled_shock().program.evaluate({"stock": {0: 110}}, 1024)
    assert (estimate.low, estimate.high) == (-np.inf, np.inf)


def test_a_run_with_strata_is_the_same_with_any_workers():
    program = exposed(shocked(1e-3, [50]), 1, lambda v: v, price=100, cover_price=1)
    alone = program.solve(gap=0.01, workers=1)
    assert alone.details["rare_events"]["found"]
    assert numbers(program.solve(gap=0.01, workers=2)) == numbers(alone)


def test_a_sampler_is_asked_for_no_more_rows_than_at_its_check():
    rows = np.linspace(0, 1, 20_000)
    program = exposed(lambda rng, size: rng.choice(rows, size, replace=False), 1, lambda v: v, 2)
    estimate = program.evaluate({"cover": 0}, 1024, confidence=0.999)
    assert estimate.low <= 101 <= estimate.high


def test_a_pause_of_the_machine_does_not_shorten_a_survey(monkeypatch):
    seconds, rng = [0.0], np.random.default_rng(0)

    def draw(rows):
        seconds[0] += 1e-8 * rows + 10 * (rows == 3072)  # the second call is held up
        return rng.random((rows, 1))

    monkeypatch.setattr(survey, "now", lambda: seconds[0])
    assert survey.survey_of(draw, 1, 2**16, 5.0, np.inf).draws == 2**16 and seconds[0] > 10

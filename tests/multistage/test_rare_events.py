"""With many stages, rare events are found."""

import pytest
import scipy.stats
from pytest import approx

import pyscpb
from tests.multistage import reserves

QUIET = {"workers": 1, "progress": False}


def holds(estimate, truth):
    """Twice the margin of a 95% interval fails once in 10,000 times."""
    return abs(estimate.mean - truth) <= estimate.high - estimate.low + 1e-6 * abs(truth)


@pytest.mark.parametrize("name", reserves.PROBLEMS)
def test_the_policy_and_both_estimates_count_a_rare_event(name):
    known = reserves.PROBLEMS[name]()
    result = known.program.solve(gap=0.01, **QUIET)
    truth = known.cost(result["reserve"])
    assert result.status == "gap_reached" and truth <= 1.01 * known.optimum
    assert holds(result.objective, truth)
    again = known.program.evaluate(result, samples=1024, workers=1)
    assert holds(again, truth) and again.high - again.low < 0.05 * truth


def test_an_indicator_counts_an_event_that_costs_nothing():
    model, program = reserves.reserve_against(
        scipy.stats.poisson(1e-5), 1e-3, lambda m, t: 1e5 * m.shock[t, 0]
    )
    result = program.solve(indicators=[model.lost], **QUIET)
    lost = result.indicators["lost[2]"]
    assert holds(lost, 1.0) and lost.high < 10


def test_a_rare_state_of_a_chain_is_counted():
    chance = 1e-5
    chain = pyscpb.MarkovChain([0, 100], [[1 - chance, chance]] * 2, [1 - chance, chance])
    _, program = reserves.reserve_against(chain, 2e4)
    result = program.solve(gap=0.01, **QUIET)
    truth = reserves.ORDINARY + reserves.PERIODS * 2e4 * chance * 100
    assert result["reserve"] == approx(0, abs=1e-6) and holds(result.objective, truth)
    assert holds(program.evaluate(result, samples=1024, workers=1), truth)


def test_a_resumed_run_draws_the_events_of_its_checkpoint(tmp_path):
    known = reserves.poisson_count()
    known.program.solve(checkpoint=tmp_path / "work", **QUIET)
    result = known.program.solve(checkpoint=tmp_path / "work", **QUIET)
    assert result["reserve"] == approx(80) and holds(result.objective, known.cost(80))

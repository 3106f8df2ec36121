"""Intervals for the sampling of rows, against Clopper and Pearson's and on known distributions."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal, stats

import pyscpb
from pyscpb.statistics.row_intervals import autocorrelation_time, influence_of, row_margins
from pyscpb.uncertainty.folds import RowScenarios

HISTORIES = 400
LEAST = stats.binom.ppf(0.005, HISTORIES, 0.95)


def single_rows(count):
    numbers = np.arange(count)
    return RowScenarios(
        np.zeros((count, 0)), np.full(count, 1 / count), numbers[:, None], 0 * numbers
    )


def interval(values, **keywords):
    below, above = row_margins(values, single_rows(len(values)), 0.95, **keywords)
    return values.mean() - below, values.mean() + above


def autoregression(rng, count, correlation):
    return signal.lfilter([1], [1, -correlation], rng.normal(size=count + 100))[100:]


@pytest.mark.parametrize("every", [3, 10, 100])
def test_a_share_gets_the_interval_of_clopper_and_pearson(every):
    failures = 1.0 * (np.arange(1, 61) % every == 0)
    if every == 10:
        failures[[9, 19]], failures[[8, 21]] = 0, 1  # a strict period would be a long memory
    exact = stats.binomtest(int(failures.sum()), 60).proportion_ci()
    assert interval(failures, support=(0, 1)) == approx(tuple(exact), abs=1e-9)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng: rng.normal(size=10), 0),
        (lambda rng: rng.lognormal(size=40), np.exp(0.5)),
        (lambda rng: autoregression(rng, 40, 0.5), 0),
        (lambda rng: autoregression(rng, 200, 0.85), 0),
        (lambda rng: rng.normal(size=1000) + autoregression(rng, 1000, 0.95) / 4, 0),
    ],
    ids=["few", "skewed", "alike", "very alike", "a slow drift under noise"],
)
def test_the_interval_holds_the_mean(draw, mean):
    rng = np.random.default_rng(0)
    ends = np.array([interval(draw(rng)) for _ in range(HISTORIES)])
    assert np.sum((ends[:, 0] <= mean) & (mean <= ends[:, 1])) >= LEAST


def test_many_independent_rows_get_about_students_interval():
    values = np.random.default_rng(0).normal(size=5000)
    assert np.ptp(interval(values)) == approx(2 * 1.96 * stats.sem(values), rel=0.1)


def test_the_autocorrelation_time_of_an_autoregression():
    values = autoregression(np.random.default_rng(0), 50_000, 0.8)
    assert autocorrelation_time(values - values.mean()) == approx(1.8 / 0.2, rel=0.1)


def test_the_influence_of_a_measure_without_a_formula():
    """A small radius gives the mean plus its root times the standard deviation."""
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    found = influence_of(pyscpb.ChiSquared(0.04), z, np.full(4000, 1 / 4000))
    inside = np.abs(z) < 2
    assert found[inside] == approx((z + 0.2 * (z**2 + 1) / 2)[inside], abs=0.02)
